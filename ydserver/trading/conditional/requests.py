"""Deciding to hold an order, and to modify, pause, resume or remove one."""

from ydproto.enums import Direction, Hedge, Offset, OrderFlag, OrderType
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.request_pb2 import (
    NO_PRICE,
    ChangeHeld,
    HeldOrder,
    Protection,
    Trigger,
    Watched,
)
from ydproto.units import MAX_PRICE
from ydserver.trading import mass_cancel
from ydserver.trading.conditional import rules
from ydserver.trading.conditional.index import MAX_COST, copy_of
from ydserver.trading.decision import Decision, Refused
from ydserver.trading.live import Order

MAX_HELD = 200_000
"""At any one time, for all accounts together; and half of that for one account."""

MAX_TICKS = 10_000
_LATEST = 32_503_680_000_000
"""The year 3000. Every client of the account must be able to show it as a date."""
_MAX_PROTECTIONS = 16
"""Of one order."""

_DIRECTIONS, _OFFSETS, _HEDGES, _TYPES = map(frozenset, (Direction, Offset, Hedge, OrderType))


def hold(decision: Decision) -> None:
    decision.require_own_account()
    day, account, asked = decision.day, decision.account, decision.request.hold
    if day.is_ending:
        raise Refused(ErrorNo.NOT_PROPER_TIME)
    if day.stopped or decision.trader.ledger.stopped:
        raise Refused(ErrorNo.NO_TRADING_RIGHT)
    if (
        len(day.conditional.by_id) >= MAX_HELD
        or len(day.conditional.of_account[account]) >= MAX_HELD // 2
    ):
        raise Refused(ErrorNo.TOO_MANY_HELD_ORDERS)
    held = HeldOrder(
        instrument=asked.instrument,
        direction=asked.direction,
        offset=asked.offset,
        hedge=asked.hedge,
        type=asked.type,
        price=asked.price,
        volume=asked.volume,
        order_ref=asked.order_ref,
        cancels=asked.cancels,
        id=day.conditional.last_id + 1,
        client=decision.key[1] if decision.key else 0,
    )
    if asked.HasField("protection"):
        _protect(decision, held, asked.protection)
    else:
        held.trigger.CopyFrom(asked.trigger)
        if asked.cancels:
            _describe(held, _own_order(decision, asked.cancels))
    _keep(decision, held)


def change(decision: Decision) -> None:
    account, wanted, index = (
        decision.account,
        decision.request.change_held,
        decision.day.conditional,
    )
    if wanted.action not in (ChangeHeld.PAUSE, ChangeHeld.REMOVE):
        decision.require_own_account()
    owner, old = index.by_id.get(wanted.id, (None, None))
    if old is None and 0 < wanted.id <= index.last_id:
        raise Refused(ErrorNo.HELD_ORDER_FINISHED)
    if old is None or owner != account:
        raise Refused(ErrorNo.HELD_ORDER_NOT_FOUND)
    if mass_cancel.ended(decision.day, account, old):
        raise Refused(ErrorNo.HELD_ORDER_FINISHED)
    held = copy_of(old)
    if wanted.action == ChangeHeld.REMOVE:
        held.state = HeldOrder.REMOVED
    elif wanted.action == ChangeHeld.PAUSE:
        held.state = HeldOrder.PAUSED
    elif wanted.action == ChangeHeld.RESUME:
        held.state = HeldOrder.WAITING
    elif wanted.action == ChangeHeld.MODIFY:
        _modify(held, old.protection, wanted)
    else:
        raise Refused(ErrorNo.FIELD_ERROR)
    _keep(decision, held)


def _modify(held: HeldOrder, was: Protection, wanted: ChangeHeld) -> None:
    if held.HasField("protection"):
        terms = ["protection"]
    else:
        terms = ["trigger"] if held.cancels else ["price", "volume", "trigger"]
    for name in ("price", "volume", "trigger", "protection"):
        if wanted.HasField(name) and name not in terms:
            reason = f"it has no {name} to change, only its {', '.join(terms)}"
            raise Refused(ErrorNo.FIELD_ERROR, reason)
    if wanted.HasField("price"):
        held.price = wanted.price
    if wanted.HasField("volume"):
        held.volume = wanted.volume
    if wanted.HasField("trigger"):
        held.trigger.CopyFrom(wanted.trigger)
        held.ticks_seen = 0
    if wanted.HasField("protection"):
        it = held.protection
        it.CopyFrom(wanted.protection)
        it.order, it.filled, it.cost = was.order, was.filled, was.cost
        it.closed, it.fired, held.ticks_seen = was.closed, "", 0
        it.ClearField("best")
        if was.HasField("best"):
            it.best = was.best


def _keep(decision: Decision, held: HeldOrder) -> None:
    held.DiscardUnknownFields()
    _check_order(decision, held)
    if held.HasField("protection"):
        _check_protection(held.protection, held.direction)
        _check_prices(
            held.protection, held.direction, decision.day.catalog.instruments[held.instrument]
        )
    else:
        _check_trigger(decision, held.trigger)
    if held.state == HeldOrder.WAITING:
        held, _ = rules.arm(
            decision.day, decision.routing, held, decision.wall_time
        )  # the watcher fires it
    decision.decided.held.account = decision.account
    decision.decided.held.held.CopyFrom(held)
    decision.decided.answer.held = held.id


def _own_order(decision: Decision, local_id: int) -> Order:
    if order := decision.trader.live.get(local_id):
        return order
    is_past = 0 < local_id <= decision.day.last_local_id and local_id not in decision.day.live
    raise Refused(ErrorNo.ORDER_FINISHED if is_past else ErrorNo.ORDER_NOT_FOUND)


def _describe(held: HeldOrder, order: Order) -> None:
    if order.flag not in (OrderFlag.NORMAL, OrderFlag.QUOTE_DERIVED):
        raise Refused(ErrorNo.ORDER_FLAG_NOT_SUPPORTED)
    held.instrument, held.direction, held.offset = (
        order.instrument,
        order.direction,
        order.offset,
    )
    held.hedge, held.type, held.price = order.hedge, order.type, order.price
    held.volume = order.volume


def _protect(decision: Decision, held: HeldOrder, asked: Protection) -> None:
    it = held.protection
    it.CopyFrom(asked)
    held.cancels, it.closed, it.fired = 0, 0, ""
    it.ClearField("best")
    # A finished order is not in memory, so the client says what filled. Its close is checked.
    if asked.filled <= 0 or asked.order in decision.day.live:
        order = _own_order(decision, asked.order)
        _describe(held, order)
        it.filled, it.cost = order.filled, min(order.cost, MAX_COST)
    elif (
        not 0 < asked.order <= decision.day.last_local_id
        or not 0 <= it.cost <= it.filled * MAX_PRICE
    ):
        raise Refused(ErrorNo.ORDER_NOT_FOUND)
    if len(decision.day.conditional.protections(decision.account, it.order)) >= _MAX_PROTECTIONS:
        raise Refused(ErrorNo.TOO_MANY_HELD_ORDERS)


def _check_order(decision: Decision, held: HeldOrder) -> None:
    """Only its form. The account's money and limits are checked when it fires."""
    instruments = decision.day.catalog.instruments
    if not 0 <= held.instrument < len(instruments):
        raise Refused(ErrorNo.INVALID_INSTRUMENT)
    if instruments[held.instrument].kind == Instrument.UNDERLYING:
        raise Refused(ErrorNo.INSTRUMENT_CANNOT_TRADE)
    if held.volume <= 0:
        raise Refused(ErrorNo.INVALID_ORDER_VOLUME)
    if not (
        held.direction in _DIRECTIONS
        and held.offset in _OFFSETS
        and held.hedge in _HEDGES
        and held.type in _TYPES
        and abs(held.price) <= MAX_PRICE
    ):
        raise Refused(ErrorNo.ORDER_FIELD_ERROR)
    is_outright_open = held.offset == Offset.OPEN and not instruments[held.instrument].legs
    if held.HasField("protection") and not is_outright_open:
        raise Refused(ErrorNo.FIELD_ERROR, "only an opening order, and no spread, can be protected")


def _check_trigger(decision: Decision, trigger: Trigger) -> None:
    if not 0 <= trigger.instrument < len(decision.day.catalog.instruments):
        raise Refused(ErrorNo.INVALID_INSTRUMENT)
    if trigger.watched == NO_PRICE and not (trigger.on_open or trigger.HasField("not_before")):
        raise Refused(ErrorNo.FIELD_ERROR, "a trigger needs a price, a time or the market's open")
    if trigger.HasField("not_after") and trigger.not_after <= trigger.not_before:
        raise Refused(ErrorNo.FIELD_ERROR, "the trigger ends before it begins")
    if not (
        trigger.watched in Watched.values()
        and trigger.comparison in Trigger.Comparison.values()
        and abs(trigger.price) <= MAX_PRICE
        and 0 <= trigger.ticks <= MAX_TICKS
        and 0 <= trigger.not_before <= _LATEST
        and 0 <= trigger.not_after <= _LATEST
    ):
        raise Refused(ErrorNo.FIELD_ERROR, "a field of the trigger is out of range")


def _check_protection(it: Protection, direction: int) -> None:
    given = [
        getattr(it, name) for name in ("stop_loss", "take_profit", "trailing") if it.HasField(name)
    ]
    if not given or not all(0 < amount <= MAX_PRICE for amount in given):
        raise Refused(
            ErrorNo.FIELD_ERROR, "it needs a stop-loss, take-profit or trailing distance above 0"
        )
    if not 0 <= it.slip <= MAX_PRICE or it.close not in Protection.Close.values():
        raise Refused(ErrorNo.FIELD_ERROR, "the way to close is out of range")
    if (
        it.HasField("stop_loss")
        and it.HasField("take_profit")
        and not it.by_distance
        and ((it.stop_loss < it.take_profit) != (direction == Direction.BUY))
    ):
        raise Refused(ErrorNo.FIELD_ERROR, "the stop-loss is on the wrong side of the take-profit")


def _check_prices(it: Protection, direction: int, instrument: Instrument) -> None:
    """Slips of the pen that would otherwise show only when the position is at stake."""
    if instrument.tick and it.slip % instrument.tick:
        raise Refused(ErrorNo.FIELD_ERROR, "the slip is not a whole number of ticks")
    upward = it.take_profit if direction == Direction.BUY else it.stop_loss
    if not it.by_distance and 0 < upward < instrument.lower_limit:
        reason = "a level below the day's lower limit would close it at once; is it a distance?"
        raise Refused(ErrorNo.FIELD_ERROR, reason)
