"""What a failover costs a client, and 500 of them."""

import asyncio
import os
import signal
import time
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from ydapi import Direction, Offset, OrderType
from ydcluster import daemon
from ydops.cluster.commands import switch_over
from ydops.lab.bench import etcd, measure
from ydops.lab.bench.measure import PATIENCE, within
from ydops.lab.bench.results import Resumed, Settings
from ydops.lab.bench.rig import PRICE, Pair, Rig, running, standby_of

_LOOK_SECONDS, _MOST_LOOKS, _IDLE_SHARE = 0.25, 20, 0.2


async def _until_idle(pid: int | None) -> None:
    """A standby that has just restarted is called ready with some of its replay still to do."""

    def processor_seconds() -> float:
        user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    for _ in range(_MOST_LOOKS):
        before = processor_seconds()
        await asyncio.sleep(_LOOK_SECONDS)
        if processor_seconds() - before < _IDLE_SHARE * _LOOK_SECONDS:
            return


async def gap_ms(rig: Rig, pair: Pair, fault: str, patience: float = PATIENCE) -> float:
    before = await rig.settle(patience)
    await _until_idle(before.server(standby_of(before)).server_pid)
    primary = before.primary or ""
    inject: dict[str, measure.Request] = {
        "killed": partial(rig.kill_server, primary),
        "switchover": partial(switch_over, rig.config),
        "frozen": partial(rig.freeze, primary),
    }
    gap = await measure.gap_ms(pair.place, inject[fault])
    if fault == "frozen":
        rig.thaw(primary)
    await rig.until_back(primary, before.server(primary).server_pid, patience)
    return gap


async def gaps_ms(rig: Rig, pair: Pair, failovers: int) -> dict[str, list[float]]:
    return {
        fault: [await gap_ms(rig, pair, fault) for _ in range(failovers)]
        for fault in ("killed", "switchover", "frozen")
    }


async def etcd_gaps_ms() -> dict[str, list[float]]:
    """One of each, since they take seconds."""
    gaps = {}
    async with etcd.running() as peer:
        for fault, number in (("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP)):
            await peer.talk_to_a_follower()
            inject = partial(peer.signal_leader, number)
            gaps[fault] = [await measure.gap_ms(peer.put_until_it_works, inject)]
    return gaps


async def resume(settings: Settings) -> Resumed:
    """From the kill until every client has the answer to an order that it sent after it."""
    daemon.allow_many_connections()
    resumed = Resumed(settings.clients, [])
    async with running(accounts=settings.clients) as rig, AsyncExitStack() as stack:
        async with within(PATIENCE + settings.clients, "the logins"):
            logins = (stack.enter_async_context(rig.connect(n)) for n in range(settings.clients))
            clients = [await login for login in logins]
        terms = rig.inputs.instruments[0].id, Direction.BUY, Offset.OPEN, PRICE
        for _ in range(settings.failovers):
            before = await rig.settle()
            primary = before.primary or ""
            await rig.kill_server(primary)
            killed = time.monotonic()
            async with within(PATIENCE, "the clients to resume"):
                await asyncio.gather(*(c.insert_order(*terms, type=OrderType.FAK) for c in clients))
            resumed.seconds.append(round(time.monotonic() - killed, 3))
            await rig.until_back(primary, before.server(primary).server_pid, PATIENCE)
    return resumed
