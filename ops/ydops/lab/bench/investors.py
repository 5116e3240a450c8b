"""The part named investors: what a cluster costs when each account has a CTP seat of its own."""

import asyncio
import secrets
import time
from collections.abc import Iterable
from statistics import median

from ydapi import Direction, Offset, OrderType
from ydops.cluster.status import Status
from ydops.lab.bench.cluster import PRICE, inputs_of, standby_of
from ydops.lab.bench.results import Settings
from ydops.lab.ctp_cluster import add_ctp_seats, require_ctp
from ydops.lab.processes import children_of
from ydops.lab.scratch import ScratchCluster, cpu_seconds, memory_of, scratch_folder
from ydproto.errors import SetupError

MOST_SEATS = 64

_PATIENCE = 600
_ORDERS = 200


async def measure(found: dict[int, dict[str, float]], settings: Settings) -> None:
    require_ctp()
    if settings.accounts > MOST_SEATS:
        raise SetupError(f"A cluster has at most {MOST_SEATS} seats.\nGive fewer --accounts.")
    for seats in sorted({2, settings.accounts}):
        password = secrets.token_hex(8)
        inputs = inputs_of(seats, 10, password)
        with scratch_folder(keep=set()) as folder, ScratchCluster(folder, inputs) as cluster:
            cluster.passwords = [password] * seats
            cluster.config = add_ctp_seats(
                cluster.config,
                inputs,
                own_logins=[row.id for row in inputs.accounts[1:]],
                options={"answer_timeout": 60},  # the relays take long to start
            )
            found[seats] = await _measure(cluster, settings)


async def _measure(cluster: ScratchCluster, settings: Settings) -> dict[str, float]:
    began = time.monotonic()
    cluster.start_all()
    now = await _until_all_open(cluster)
    figures = {"from the start until all are open (s)": time.monotonic() - began}
    await _until_ready(cluster)
    primary, standby = (cluster.pids(name)[1] for name in (now.primary or "", standby_of(now)))
    groups = {
        "the primary": [primary],
        "the primary's children": children_of(primary),
        "the standby": [standby],
        "the standby's children": children_of(standby),
    }
    seconds = settings.seconds * settings.rounds
    before = {name: _cpu(pids) for name, pids in groups.items()}
    await asyncio.sleep(seconds)
    for name, pids in groups.items():
        figures[f"idle, {name} (% of a core)"] = (_cpu(pids) - before[name]) / seconds * 100
    for name, pids in groups.items():
        figures[f"memory, {name} (MB)"] = sum(map(memory_of, pids)) / 1e6
    figures |= await _order_cost(cluster, primary)
    gaps = [await _failover(cluster) for _ in range(settings.failovers)]
    figures["from a kill until all are open (s)"] = median(gaps)
    return {name: round(figure, 2) for name, figure in figures.items()}


def _cpu(pids: Iterable[int]) -> float:
    return sum(map(cpu_seconds, pids))


async def _until_all_open(cluster: ScratchCluster, after_epoch: int = 0) -> Status:
    def is_open(now: Status) -> bool:
        if not (now.trading and now.epoch > after_epoch):
            return False
        return all(it.startswith("open") for it in (now.server(now.primary).seat or "").split("; "))

    return await cluster.until(is_open, _PATIENCE)


async def _until_ready(cluster: ScratchCluster) -> Status:
    """Waits until each of the standby's seats has reached the front."""

    def is_ready(now: Status) -> bool:
        return now.is_whole and "down" not in (now.server(standby_of(now)).seat or "down")

    return await cluster.until(is_ready, _PATIENCE)


async def _order_cost(cluster: ScratchCluster, primary: int) -> dict[str, float]:
    """One FAK at a time, so that no order shares the cost of a commit with another."""
    terms = cluster.inputs.instruments[0].id, Direction.BUY, Offset.OPEN, PRICE
    async with cluster.connect(1) as client:
        await client.insert_order(*terms, type=OrderType.FAK)
        before, waits = cpu_seconds(primary), []
        for _ in range(_ORDERS):
            sent = time.monotonic()
            await client.insert_order(*terms, type=OrderType.FAK)
            waits.append(time.monotonic() - sent)
        used = cpu_seconds(primary) - before
    return {
        "a lone order, the primary's processor time (ms)": used / _ORDERS * 1000,
        "a lone order, the median wait (ms)": median(waits) * 1000,
    }


async def _failover(cluster: ScratchCluster) -> float:
    """Kills the whole host: a restarted ydServer's children would take this machine's time."""
    before = await _until_ready(cluster)
    began = time.monotonic()
    await cluster.kill(before.primary or "")
    await _until_all_open(cluster, before.epoch)
    seconds = time.monotonic() - began
    cluster.start(before.primary or "")
    return seconds
