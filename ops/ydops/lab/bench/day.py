"""What size costs: a big day beside its first minute, and a cluster beside one ten times as big."""

import asyncio
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import NoReturn

from ydcluster.config import SERVER_NAMES
from ydops.cluster import status
from ydops.cluster.local import EXCHANGE
from ydops.lab.bench import bulk_client, failovers, measure
from ydops.lab.bench.cluster import Pair, running, standby_of, trading
from ydops.lab.bench.measure import PATIENCE, RATE, latency_of, within
from ydops.lab.bench.results import FULL_WORKING, CatchUp, Day, Memory, Moment, Settings, Size
from ydops.lab.processes import children_of
from ydops.lab.scratch import ScratchCluster, memory_of, output_of
from ydproto.errors import SetupError

Say = Callable[[str], None]

_RESTING, _BUYER, _SELLER = 2, 3, 4
_INSTRUMENTS = range(1, 10)
"""The instruments that fill the day. Number 0 is left to the orders that are timed."""
_DISK_AN_ORDER = 2000
_SLOWEST_REPLAY = 2000
"""In orders a second. This bounds the wait for whatever reads the day."""
_SAY_EVERY = 15
_SAMPLE_SECONDS = 0.25

_ORDERS_AN_ACCOUNT = 100
_ORDERS_AN_INSTRUMENT = 20
_ORDERS_A_PAIR = 20_000
_WORKING_SHARE = 10


async def measure_day(day: Day, settings: Settings, say: Say, release: Path | None = None) -> None:
    """Fills `day` in. The cluster runs this release, or the one whose Python is `release`."""
    folder, needed = tempfile.gettempdir(), settings.orders * _DISK_AN_ORDER
    if shutil.disk_usage(folder).free < needed:
        raise SetupError(
            f"That day needs {needed / 1e9:.1f} GB in {folder}.\nLower --orders, or set TMPDIR."
        )
    patience = PATIENCE + settings.orders / _SLOWEST_REPLAY
    async with (
        running(accounts=5, release=release) as cluster,
        trading(cluster, settings.traded_percent) as pair,
    ):
        day.first = await _moment(cluster, pair, settings, patience)
        say(f"  first minute: {_words(day.first)}")
        with _watching_memory(cluster, day.memory):
            await _fill(cluster, day, settings, (await pair.place()).local_id, say)
        await cluster.settle(patience)
        async with within(patience, "the checkpoints"):
            day.checkpointing = await _meanwhile(pair, _until_no_checkpoint(cluster))
        day.last = await _moment(cluster, pair, settings, patience)
        _note_memory(cluster, day.memory)
        say(f"  at the end: {_words(day.last)}")
        await cluster.settle(patience)
        day.client_catching_up = await _meanwhile(pair, _read_the_day(cluster, patience))
        say(f"  a client caught up: {_caught_up(day.client_catching_up)}")
        standby = standby_of(await cluster.settle(patience))
        await cluster.kill(standby)
        output_of(cluster.ydctl("rebuild", standby))
        cluster.start(standby)
        day.node_catching_up = await _meanwhile(pair, _until_whole(cluster, day, patience))
        say(f"  a blank node caught up: {_caught_up(day.node_catching_up)}")


async def _moment(
    cluster: ScratchCluster, pair: Pair, settings: Settings, patience: float
) -> Moment:
    await cluster.settle(patience)
    samples = await measure.paced(pair.order, RATE, settings.rounds * settings.seconds / 2)
    moment = Moment(latency_of(samples), [], await failovers.restart_seconds(cluster, patience))
    for _ in range(settings.failovers):
        moment.killed_ms.append(await failovers.gap_ms(cluster, pair, "killed", patience))
    return moment


async def _fill(
    cluster: ScratchCluster, day: Day, settings: Settings, placed: int, say: Say
) -> None:
    async with AsyncExitStack() as stack:
        resting, *sides = [
            await stack.enter_async_context(bulk_client.of_account(cluster, account))
            for account in (_RESTING, _BUYER, _SELLER)
        ]
        epoch, working = resting.state.login.epoch, min(FULL_WORKING, settings.orders // 2)
        started = said_at = time.monotonic()
        await resting.send(bulk_client.resting(working, _INSTRUMENTS))
        day.orders, day.working, said = placed + working, working, 0
        rest = settings.orders - day.orders
        async for orders in bulk_client.trade(sides, rest, _INSTRUMENTS, settings.traded_percent):
            now = time.monotonic()
            day.orders += orders
            day.longest_pause_ms = round(max(it.longest_wait for it in (resting, *sides)) * 1000, 1)
            day.per_second = round(day.orders / (now - started))
            if sides[0].state.login.epoch > epoch:
                now_led = await cluster.until(lambda it: it.primary)
                for promotion in (it for it in now_led.promotions if it.epoch > epoch):
                    day.failovers.append(promotion.reason)
                    say(f"  {promotion.node} took over, unasked: {promotion.reason}")
                    epoch = promotion.epoch
            if now - said_at > _SAY_EVERY or day.orders >= settings.orders:
                say(
                    f"  {day.orders:,} orders, {(day.orders - said) / (now - said_at):,.0f}/s; "
                    f"ydServer {day.memory.server_mb:.0f} MB, checkpoint child "
                    f"{day.memory.checkpoint_child_mb:.0f} MB"
                )
                said, said_at = day.orders, now


async def _meanwhile(pair: Pair, work: Awaitable[None]) -> CatchUp:
    """Measures latency during `work`, in ever rarer bursts: a full day has little room left."""
    started, task, waits = time.monotonic(), asyncio.ensure_future(work), list[float]()
    try:
        while not task.done():
            waits += (s.answered - s.due for s in await measure.paced(pair.order, RATE, 0.5))
            await asyncio.wait([task], timeout=(time.monotonic() - started) / 2)
        await task
    finally:
        task.cancel()
    return CatchUp(round(time.monotonic() - started, 1), measure.spread(waits))


async def _read_the_day(cluster: ScratchCluster, patience: float) -> None:
    """Reads an account's day in another process, so that it does not delay the timed orders."""
    account = cluster.inputs.accounts[_BUYER].id
    command = [sys.executable, "-P", "-m", bulk_client.__name__, str(cluster.client_ini), account]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as reader:
        try:
            async with within(patience, "a client to catch up"):
                await asyncio.to_thread(reader.communicate, cluster.passwords[_BUYER].encode())
        finally:
            reader.kill()
    if reader.returncode:
        raise SetupError(f"The client that caught up ended with status {reader.returncode}.")


async def _until_whole(cluster: ScratchCluster, day: Day, patience: float) -> None:
    async with within(patience, "a blank node to catch up"):
        # Seldom, since each look costs three TLS handshakes.
        while not (await status.read(cluster.config)).is_whole:
            _note_memory(cluster, day.memory)
            await asyncio.sleep(1)


def _words(moment: Moment) -> str:
    latency = moment.latency
    return (
        f"median {latency.median_ms} ms, p99 {latency.p99_ms} ms, "
        f"gaps {moment.killed_ms} ms, restart {moment.restart_s} s"
    )


def _caught_up(it: CatchUp) -> str:
    return f"{it.seconds} s; meanwhile median {it.latency.median_ms} ms, p99 {it.latency.p99_ms} ms"


async def measure_size(orders: int, settings: Settings) -> Size:
    """Measures a cluster whose accounts, instruments and working orders grow with `orders`."""
    pairs = max(orders // _ORDERS_A_PAIR, 1)
    accounts = max(orders // _ORDERS_AN_ACCOUNT, 2 * pairs + 1)
    instruments, working = range(orders // _ORDERS_AN_INSTRUMENT), orders // _WORKING_SHARE
    costs, most, started = {}, Memory(), time.monotonic()

    def lap(name: str) -> None:
        nonlocal started
        costs[name], started = round(time.monotonic() - started, 3), time.monotonic()

    async with running(accounts, len(instruments)) as cluster, AsyncExitStack() as stack:

        async def log_in(account: int) -> bulk_client.BulkClient:
            return await stack.enter_async_context(bulk_client.of_account(cluster, account))

        lap("init and start (s)")
        resting = await log_in(0)
        lap("a login (s)")
        senders = [await log_in(1 + n) for n in range(2 * pairs)]
        started = time.monotonic()
        with _watching_memory(cluster, most):
            await resting.send(bulk_client.resting(working, instruments))
            for pair in range(pairs):
                sides, share = senders[2 * pair : 2 * pair + 2], (orders - working) // pairs
                its = instruments[pair::pairs]
                async for _ in bulk_client.trade(sides, share, its, settings.traded_percent):
                    pass
        lap("the orders (s)")
        costs["restart (s)"] = await failovers.restart_seconds(cluster, PATIENCE + orders / 1000)
    return Size(accounts, len(instruments), orders, costs | {"ydServer (MB)": most.server_mb})


def _note_memory(cluster: ScratchCluster, most: Memory) -> None:
    most.exchange_mb = max(most.exchange_mb, _mb(cluster.memory(EXCHANGE)))
    for server in _servers(cluster):
        most.server_mb = max(most.server_mb, _mb(memory_of(server)))
        for child in children_of(server):
            # It was forked, so only the pages that either has changed since are extra.
            own = _mb(memory_of(child, "smaps_rollup", "Private_Dirty"))
            most.checkpoint_child_mb = max(most.checkpoint_child_mb, own)


@contextmanager
def _watching_memory(cluster: ScratchCluster, most: Memory) -> Iterator[None]:
    async def watch() -> NoReturn:
        while True:
            _note_memory(cluster, most)
            await asyncio.sleep(_SAMPLE_SECONDS)

    task = asyncio.create_task(watch())
    try:
        yield
    finally:
        task.cancel()
    _note_memory(cluster, most)


async def _until_no_checkpoint(cluster: ScratchCluster) -> None:
    quiet = 0
    while quiet < 2:  # the next may follow at once
        await asyncio.sleep(_SAMPLE_SECONDS)
        quiet = 0 if any(map(children_of, _servers(cluster))) else quiet + 1


def _servers(cluster: ScratchCluster) -> list[int]:
    return [pid for name in SERVER_NAMES for pid in cluster.pids(name)[1:]]


def _mb(size: int) -> float:
    return round(size / 1e6, 1)
