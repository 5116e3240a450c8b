"""The time that a failover costs one client or 500, and the time of a restart."""

import asyncio
import signal
import time
from contextlib import AsyncExitStack
from functools import partial

from ydapi import Direction, Offset, OrderType
from ydcluster import daemon
from ydops.cluster.commands import switch_over
from ydops.cluster.status import Status
from ydops.lab.bench import etcd, measure
from ydops.lab.bench.cluster import PRICE, Pair, running, standby_of
from ydops.lab.bench.measure import PATIENCE, within
from ydops.lab.bench.results import Resumed, Settings
from ydops.lab.scratch import ScratchCluster, cpu_seconds

_LOOK_SECONDS, _MOST_LOOKS, _IDLE_SHARE = 0.25, 20, 0.2


async def _until_idle(pid: int) -> None:
    """Waits for a restarted standby, which is called ready with some of its replay still to do."""
    for _ in range(_MOST_LOOKS):
        before = cpu_seconds(pid)
        await asyncio.sleep(_LOOK_SECONDS)
        if cpu_seconds(pid) - before < _IDLE_SHARE * _LOOK_SECONDS:
            return


async def until_ready(cluster: ScratchCluster, patience: float = PATIENCE) -> Status:
    """Waits until a failover would find the standby with nothing to catch up on."""
    now = await cluster.settle(patience)
    await _until_idle(cluster.pids(standby_of(now))[1])
    return now


async def gap_ms(
    cluster: ScratchCluster, pair: Pair, fault: str, patience: float = PATIENCE
) -> float:
    before = await until_ready(cluster, patience)
    primary = before.primary or ""
    inject: dict[str, measure.Request] = {
        "killed": partial(cluster.kill_server, primary),
        "switchover": partial(switch_over, cluster.config),
        "frozen": partial(cluster.freeze, primary),
    }
    gap = await measure.gap_ms(pair.place, inject[fault])
    if fault == "frozen":
        cluster.thaw(primary)
    await cluster.until_back(primary, before.server(primary).server_pid, patience)
    return gap


async def gaps_ms(cluster: ScratchCluster, pair: Pair, failovers: int) -> dict[str, list[float]]:
    return {
        fault: [await gap_ms(cluster, pair, fault) for _ in range(failovers)]
        for fault in ("killed", "switchover", "frozen")
    }


async def restart_seconds(cluster: ScratchCluster, patience: float) -> float:
    """Times from the death of the standby's ydServer until it could take over again."""
    now = await cluster.settle(patience)
    name = standby_of(now)
    await cluster.kill_server(name)
    killed = time.monotonic()
    await cluster.until_back(name, now.server(name).server_pid, patience)
    return round(time.monotonic() - killed, 2)


async def etcd_gaps_ms() -> dict[str, list[float]]:
    """Measures one gap of each kind, since etcd's take seconds."""
    gaps = {}
    async with etcd.running() as peer:
        for fault, number in (("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP)):
            await peer.talk_to_a_follower()
            inject = partial(peer.signal_leader, number)
            gaps[fault] = [await measure.gap_ms(peer.put_until_it_works, inject)]
    return gaps


async def resume(settings: Settings) -> Resumed:
    """Times from the primary's death until every client has the answer to a new order."""
    daemon.allow_many_connections()
    resumed = Resumed(settings.clients, [])
    async with running(accounts=settings.clients) as cluster, AsyncExitStack() as stack:
        async with within(PATIENCE + settings.clients, "the logins"):
            logins = (
                stack.enter_async_context(cluster.connect(n)) for n in range(settings.clients)
            )
            clients = [await login for login in logins]
        terms = cluster.inputs.instruments[0].id, Direction.BUY, Offset.OPEN, PRICE
        for _ in range(settings.failovers):
            before = await cluster.settle()
            primary = before.primary or ""
            await cluster.kill_server(primary)
            killed = time.monotonic()
            async with within(PATIENCE, "the clients to resume"):
                await asyncio.gather(*(c.insert_order(*terms, type=OrderType.FAK) for c in clients))
            resumed.seconds.append(round(time.monotonic() - killed, 3))
            await cluster.until_back(primary, before.server(primary).server_pid, PATIENCE)
    return resumed
