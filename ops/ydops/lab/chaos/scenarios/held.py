"""Held orders whose moment comes while the primary dies."""

import ydapi
from ydapi import Direction, HeldState, Offset, OrderType, Protection, Trigger
from ydops.exchange import audit, control
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.market import SPARE_ACCOUNT
from ydops.lab.chaos.scenario import scenario
from ydops.lab.chaos.traps import Effect, Point
from ydops.lab.chaos.trial import require
from ydops.lab.load import Trader
from ydproto.enums import TradingStatus

# The load trades neither.
_WATCHED, _PARKED_IN = "SR505", "IF2506"
_USUAL, _LEVEL, _FAR_BID = 5900, 5880, 5700

_FIRING_STEPS = (Point.FIRING, Point.FIRED, Point.FIRED_AND_SENT)


@scenario("killed-mid-firing", trader=Trader, timing={"max_resend_age": 600})
async def killed_mid_firing(trial: ScratchTrial) -> None:
    """The primary dies as held orders fire, and then is absent at the time: each fires once."""
    async with trial.rig.connect(SPARE_ACCOUNT) as client:
        for step in _FIRING_STEPS:
            await _hold_one_of_each(trial, client)
            trap = trial.set_trap(trial.primary, step, Effect.KILL)
            await _give_each_its_moment(trial)
            await trial.springs(trap)
            await trial.takes_over()
            await _each_has_fired_once(trial, client)
        # By now the day's low is below the level, so only the missed ticks can show the crossing.
        await _hold_one_of_each(trial, client)
        await trial.kill("a", "b")
        await _give_each_its_moment(trial)
        await _each_has_fired_once(trial, client)


async def _hold_one_of_each(trial: ScratchTrial, client: ydapi.Client) -> None:
    closed = TradingStatus.NO_TRADING
    await control.set_status(trial.config.exchange.address, closed, instrument=_PARKED_IN)
    await trial.place_outside(_WATCHED, Direction.BUY, _FAR_BID)
    await trial.place_outside(_WATCHED, Direction.SELL, _USUAL)
    # The server has heard of the status by the time that it answers this.
    bought = await client.insert_order(_WATCHED, Direction.BUY, Offset.OPEN, _USUAL)
    await client.protect(bought, Protection(stop_loss=_LEVEL))
    buy, falls = (Direction.BUY, Offset.OPEN), Trigger("last", "<=", _LEVEL)
    await client.insert_conditional_order(
        _WATCHED, *buy, _FAR_BID, trigger=falls, type=OrderType.FAK
    )
    floor = client.instruments[_PARKED_IN].lower_limit or 0
    await client.park_order(_PARKED_IN, *buy, floor, type=OrderType.FAK)
    waiting = [held for held in client.held_orders if held.state == HeldState.WAITING]
    require(len(waiting) == 3, "a held order fired before its moment")


async def _give_each_its_moment(trial: ScratchTrial) -> None:
    trial.say("the price crosses and comes back, and a market opens")
    for price in (_LEVEL, _USUAL):
        # The offer comes first, so that a stop-loss never finds this bid.
        await trial.place_outside(_WATCHED, Direction.SELL, price)
        await trial.place_outside(_WATCHED, Direction.BUY, price)
    is_open = TradingStatus.CONTINUOUS
    await control.set_status(trial.config.exchange.address, is_open, instrument=_PARKED_IN)


async def _each_has_fired_once(trial: ScratchTrial, client: ydapi.Client) -> None:
    def have_finished() -> bool:
        finished = {order.order_ref for order in client.orders if order.finished}
        return all(held.order_ref in finished for held in client.held_orders)

    await trial.heal()
    await trial.wait("every held order has fired", have_finished)
    lines = (event for event in audit.read(trial.rig.audit) if isinstance(event, audit.Order))
    reached = sorted(line.local_id for line in lines if line.account == client.account.id)
    opening = [held.protects for held in client.held_orders if held.protects]
    expected = sorted([*opening, *(held.local_id for held in client.held_orders)])
    require(reached == expected, f"the exchange has orders {reached}, and not {expected}")
    require(not client.positions, "the stop-loss has not closed its position")
