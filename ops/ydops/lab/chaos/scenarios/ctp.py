"""What only a CTP broker does: its front misbehaves, and its sessions do not end each other."""

import asyncio
import os
import signal
from contextlib import suppress

from ydapi import NewOrder
from ydops.cluster.local import EXCHANGE
from ydops.lab.chaos.network import BACKUP, Link
from ydops.lab.chaos.scenario import CTP, ScratchRun, require, scenario
from ydops.lab.ctp_cluster import front_of
from ydops.lab.load import Trader
from ydops.lab.processes import children_of

FRONT_FAULTS = ("drop", "clear", "half-awake", "deaf", "child", "restart")


async def break_the_front(run: ScratchRun, way: str) -> None:
    """Causes one of FRONT_FAULTS, and ends it once the seat has noticed."""
    front = front_of(run.config)
    logins = front.calls()["ReqAuthenticate"]

    async def tries_again() -> None:
        await run.wait("the seat tries again", lambda: front.calls()["ReqAuthenticate"] > logins)

    if way == "drop":
        run.begin("the front closes every connection")
        front.drop()
    elif way == "clear":
        run.begin("the front clears its streams")
        front.clear_streams()
    elif way == "child":
        run.begin(f"SIGKILL of the CTP libraries of {run.describe(run.primary)}")
        for pid in (pid for it in run.cluster.pids(run.primary)[1:] for pid in children_of(it)):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    elif way == "restart":
        await run.kill(EXCHANGE)
        return
    else:
        is_deaf = way == "deaf"
        run.begin("the front ignores requests" if is_deaf else "the front says to try later")
        front.set(deaf=is_deaf, hours="open" if is_deaf else "error_7")
        try:
            await tries_again()
        finally:
            front.set(deaf=False, hours="open")
    await tries_again()


@scenario("ctp-front-flaky", seats=(CTP,))
async def ctp_front_flaky(run: ScratchRun) -> None:
    """The front drops, forgets, sleeps, goes deaf and restarts, and the library dies."""
    for way in FRONT_FAULTS:
        await break_the_front(run, way)
        await run.heal()


@scenario(
    "ctp-late-order", seats=(CTP,), cuts_links=True, trader=Trader, timing={"max_resend_age": 600}
)
async def ctp_late_order(run: ScratchRun) -> None:
    """A primary's orders are still on their way when the next one logs in: each is placed once."""
    front, traders = front_of(run.config), run.load.regulars
    async with run.load.paused(run.patience):
        old = {it["SessionID"] for it in front.sessions()}
        await run.cut(f"cut {run.primary} to the exchange", {Link(run.primary, EXCHANGE, BACKUP)})
        placing = asyncio.gather(*(it.place(NewOrder("SR505", price=5800)) for it in traders))
        # It cannot reach the front, so it hands over.
        await run.wait("the orders are answered", placing.done)
        require(all(placing.result()), "an order was refused")
        await run.cut("what the network had held back arrives", set())
        await run.wait(
            "the old sessions end", lambda: not old & {it["SessionID"] for it in front.sessions()}
        )
