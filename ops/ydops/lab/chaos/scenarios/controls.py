"""The broker's two controls, the funds check and the stop, while the exchange is out of reach."""

import asyncio
import subprocess
import sys

from ydapi import Direction, ErrorNo, NewOrder, OrderStatus, OrderType
from ydcluster import daemon
from ydops.backoffice import administration
from ydops.cluster.local import EXCHANGE
from ydops.exchange import audit
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.market import TRADERS
from ydops.lab.chaos.network import BACKUP, Link
from ydops.lab.chaos.scenario import scenario
from ydops.lab.chaos.traps import Effect
from ydops.lab.chaos.trial import require
from ydops.lab.load import Trader

_SUGAR = "SR505"
"""The load does not trade it."""
_USUAL, _FALLEN = 5900, 5400
_LOTS, _DEPOSIT, _WITHDRAWAL = 200, 1_500_000, 10_000
"""The lots need 1,180,000 of margin, and the fall loses 1,000,000."""

_NEVER_TOO_OLD = {"max_resend_age": 600}


@scenario("funds-without-prices", cuts_links=True, trader=Trader, timing=_NEVER_TOO_OLD)
async def funds_without_prices(trial: ScratchTrial) -> None:
    """A new primary has yet to hear a price: an account with a floating loss stays refused."""
    trader, operator = trial.operator.speculators[0], trial.operator
    name = trader.client.account.id

    async def is_refused_both() -> None:
        order, withdrawal = await asyncio.gather(
            trader.place(NewOrder(_SUGAR, price=_FALLEN)), operator.withdraw(name, _WITHDRAWAL)
        )
        require(order is None, "an order was placed in spite of the floating loss")
        require(withdrawal.error_no, "a withdrawal was paid in spite of the floating loss")

    async with trial.load.resting(trial.patience):
        await operator.deposit(name, _DEPOSIT)
        await trial.place_outside(_SUGAR, Direction.SELL, _USUAL, _LOTS)
        bought = await trader.place(NewOrder(_SUGAR, price=_USUAL, volume=_LOTS))
        require(bought and bought.traded == _LOTS, f"{name} could not buy")
        trial.say(f"{name} has a floating loss that its available money does not cover")
        for direction in Direction:
            await trial.place_outside(_SUGAR, direction, _FALLEN, 1)
        # Once this is answered, the primary has heard of the fall.
        await trial.load.regulars[0].place(NewOrder(_SUGAR, price=_FALLEN, type=OrderType.FAK))
        await is_refused_both()
        require(trader.calls[-1].error_no == ErrorNo.NO_MONEY_TO_OPEN, "it was not for the money")

        await _cut_from_the_exchange(trial, trial.standby)
        await trial.kill(trial.primary)
        await trial.until("there is a new primary", lambda now: now.primary == trial.standby)
        asked = asyncio.ensure_future(is_refused_both())
        await trial.outlast_timeout(3)
        await trial.cut("the exchange is within reach again", set())
        await trial.wait("both are answered", asked.done)
        await asked


@scenario("stop-while-seat-down", cuts_links=True, trader=Trader, timing=_NEVER_TOO_OLD)
async def stop_while_seat_down(trial: ScratchTrial) -> None:
    """An account is stopped while its order waits for the seat: the order never leaves."""
    trader = trial.load.regulars[0]
    name = trader.client.account.id
    async with trial.load.resting(trial.patience):
        await trial.place_outside(_SUGAR, Direction.SELL, _USUAL, 1)
        await trader.cancel_the_rest()
        await _cut_from_the_exchange(trial, "a", "b")
        await trial.until("the seat is down", lambda now: now.primary and not now.trading)
        order = asyncio.ensure_future(trader.place(NewOrder(_SUGAR, price=_USUAL)))
        now = await administration.survey_until(
            trial.config, lambda now: now.accounts[0].working > 0, trial.patience, name
        )
        require(now.accounts[0].working == 1, "the order is not waiting for the seat")
        trial.begin(f"{name} is stopped")
        require((await trial.operator.stop(name)).is_done, "the stop was refused")
        await trial.cut("the exchange is within reach again", set())
        await trial.until("the seat is back", lambda now: now.trading)
        await trial.wait("the order is answered", order.done)
        await trial.operator.lift(name)
        require(await order is None, "the order was placed after the stop")


@scenario("stop-while-in-doubt", cuts_links=True, trader=Trader, timing={"max_resend_age": 1})
async def stop_while_in_doubt(trial: ScratchTrial) -> None:
    """A stop cannot reach an order in doubt: it claims no success, and cancels it once found."""
    trader = trial.load.regulars[0]
    name = trader.client.account.id
    async with trial.load.resting(trial.patience):
        await trader.cancel_the_rest()
        await _cut_from_the_exchange(trial, trial.standby)
        trap = trial.set_trap(trial.primary, trial.just_sent, Effect.KILL_HOST)
        placing = asyncio.ensure_future(trader.place(NewOrder(_SUGAR, price=_FALLEN)))
        await trial.springs(trap)
        await trial.wait("the exchange has the order", lambda: _has_sugar_order(trial))
        await trial.until(
            "the other traders and the operator are let in",
            lambda now: (
                now.primary == trial.standby
                and now.server(trial.standby).clients in (TRADERS, TRADERS + 1)
            ),
        )
        trial.begin(f"{name} is stopped")
        require((await trial.operator.stop(name)).is_done, "the stop was refused")
        status = await asyncio.to_thread(_ydctl_stop, trial, name)
        await trial.cut("the exchange is within reach again", set())
        try:
            require(status == 1, f"ydctl stop exited with {status} while an order was working")
            await trial.wait("the order is answered", placing.done)
            order = await placing
            require(order, "the order was called never placed")
            await trial.wait(
                "it is cancelled", lambda: order and order.status == OrderStatus.CANCELED
            )
        finally:
            await trial.operator.lift(name)


def _ydctl_stop(trial: ScratchTrial, account: str) -> int:
    ydctl = [sys.executable, "-P", "-m", "ydops", "-c", str(trial.config.path)]
    command = [*ydctl, "stop", account, "--wait", "0.2"]
    return subprocess.run(command, env=daemon.child_environment(), capture_output=True).returncode


def _has_sugar_order(trial: ScratchTrial) -> bool:
    lines = audit.read(trial.rig.audit)
    return any(isinstance(line, audit.Order) and line.instrument == _SUGAR for line in lines)


async def _cut_from_the_exchange(trial: ScratchTrial, *names: str) -> None:
    links = {Link(name, EXCHANGE, BACKUP) for name in names}
    await trial.cut(f"cut {' and '.join(names)} to the exchange", links)
