"""A big day: the same measurements in its first minute and at its end, and memory throughout."""

import asyncio
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from ydops.cluster import recovery, status
from ydops.lab.bench import failovers, filler, measure, memory
from ydops.lab.bench.measure import PATIENCE, RATE, latency_of, within
from ydops.lab.bench.results import FULL_WORKING, CatchUp, Day, Moment, Settings
from ydops.lab.bench.rig import Pair, Rig, running, standby_of, trading
from ydproto.errors import SetupError

Say = Callable[[str], None]

_RESTING, _BUYER, _SELLER = 2, 3, 4
_INSTRUMENTS = range(1, 10)
"""The first is left to the orders that are timed."""
_DISK_AN_ORDER = 2000
_SLOWEST_REPLAY = 2000
"""Orders a second. It bounds the wait for whatever reads the day."""
_SAY_EVERY = 15


async def measure_day(day: Day, settings: Settings, say: Say) -> None:
    folder, needed = tempfile.gettempdir(), settings.orders * _DISK_AN_ORDER
    if shutil.disk_usage(folder).free < needed:
        raise SetupError(
            f"That day needs {needed / 1e9:.1f} GB in {folder}.\nLower --orders, or set TMPDIR."
        )
    patience = PATIENCE + settings.orders / _SLOWEST_REPLAY
    async with running(accounts=5) as rig, trading(rig, settings.traded_percent) as pair:
        day.first = await _moment(rig, pair, settings, patience)
        say(f"  first minute: {_words(day.first)}")
        with memory.watching(rig, day.memory):
            await _fill(rig, day, settings, (await pair.place()).local_id, say)
        await rig.settle(patience)
        async with within(patience, "the checkpoints"):
            day.checkpointing = await _meanwhile(pair, memory.until_no_checkpoint(rig))
        day.last = await _moment(rig, pair, settings, patience)
        memory.note(rig, day.memory)
        say(f"  at the end: {_words(day.last)}")
        await rig.settle(patience)
        day.client_catching_up = await _meanwhile(pair, _read_the_day(rig, patience))
        say(f"  a client caught up: {_caught_up(day.client_catching_up)}")
        standby = standby_of(await rig.settle(patience))
        await rig.kill(standby)
        recovery.rebuild(rig.config, standby)
        rig.start(standby)
        day.node_catching_up = await _meanwhile(pair, _until_whole(rig, day, patience))
        say(f"  a blank node caught up: {_caught_up(day.node_catching_up)}")


async def _moment(rig: Rig, pair: Pair, settings: Settings, patience: float) -> Moment:
    await rig.settle(patience)
    samples = await measure.paced(pair.order, RATE, settings.rounds * settings.seconds / 2)
    moment = Moment(latency_of(samples), [], await rig.restart_seconds(patience))
    for _ in range(settings.failovers):
        moment.killed_ms.append(await failovers.gap_ms(rig, pair, "killed", patience))
    return moment


async def _fill(rig: Rig, day: Day, settings: Settings, placed: int, say: Say) -> None:
    async with AsyncExitStack() as stack:
        resting, *sides = [
            await stack.enter_async_context(
                filler.logged_in(rig.client_ini, rig.inputs.accounts[account].id, rig.password)
            )
            for account in (_RESTING, _BUYER, _SELLER)
        ]
        epoch, working = resting.talk.login.epoch, min(FULL_WORKING, settings.orders // 2)
        started = said_at = time.monotonic()
        await resting.send(filler.resting(working, _INSTRUMENTS))
        day.orders, day.working, said = placed + working, working, 0
        rest = settings.orders - day.orders
        async for orders in filler.trade(sides, rest, _INSTRUMENTS, settings.traded_percent):
            now = time.monotonic()
            day.orders += orders
            day.per_second = round(day.orders / (now - started))
            if sides[0].talk.login.epoch > epoch:
                now_led = await rig.until(lambda it: it.primary)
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
    """In ever rarer bursts, since a full day has room for only a few thousand more orders."""
    started, task, waits = time.monotonic(), asyncio.ensure_future(work), list[float]()
    try:
        while not task.done():
            waits += (s.answered - s.due for s in await measure.paced(pair.order, RATE, 0.5))
            await asyncio.wait([task], timeout=(time.monotonic() - started) / 2)
        await task
    finally:
        task.cancel()
    return CatchUp(round(time.monotonic() - started, 1), measure.spread(waits))


async def _read_the_day(rig: Rig, patience: float) -> None:
    """In a process of its own, or its work would be charged to the orders that are timed."""
    account = rig.inputs.accounts[_BUYER].id
    command = [sys.executable, "-P", "-m", filler.__name__, str(rig.client_ini), account]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as reader:
        try:
            async with within(patience, "a client to catch up"):
                await asyncio.to_thread(reader.communicate, rig.password.encode())
        finally:
            reader.kill()
    if reader.returncode:
        raise SetupError(f"The client that caught up ended with status {reader.returncode}.")


async def _until_whole(rig: Rig, day: Day, patience: float) -> None:
    async with within(patience, "a blank node to catch up"):
        # Seldom, since each look costs three TLS handshakes.
        while not (await status.read(rig.config)).is_whole:
            memory.note(rig, day.memory)
            await asyncio.sleep(1)


def _words(moment: Moment) -> str:
    latency = moment.latency
    return (
        f"median {latency.median_ms} ms, p99 {latency.p99_ms} ms, "
        f"gaps {moment.killed_ms} ms, restart {moment.restart_s} s"
    )


def _caught_up(it: CatchUp) -> str:
    return f"{it.seconds} s; meanwhile median {it.latency.median_ms} ms, p99 {it.latency.p99_ms} ms"
