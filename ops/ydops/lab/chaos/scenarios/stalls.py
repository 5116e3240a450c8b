"""Processes that live, but freeze, hang, lag or are told the wrong time."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import dropwhile

from ydops.exchange import audit
from ydops.lab.chaos.failpoints import Effect, Point
from ydops.lab.chaos.network import on_both_paths
from ydops.lab.chaos.scenario import ScratchRun, require, scenario

_RUSH_ORDERS = 1000
_SPARE_BYTES = 12 * 2**20
_INDEX_BYTES = 250
"""The memory allowed for each order, as the primary keeps an index by which to cancel it."""

_MAX_SPINNERS = 16
_SPIN = "import time\nend = time.monotonic() + 2\nwhile time.monotonic() < end: pass"


async def freeze_in_logon(run: ScratchRun, point: Point) -> None:
    failpoint = run.arm(run.primary, point, Effect.FREEZE)
    await run.inject(run.primary, Point.REPORTS, Effect.DISCONNECT)
    await run.until_triggered(failpoint)


@scenario("primary-frozen", cuts_links=True)
async def primary_frozen(run: ScratchRun) -> None:
    """The primary freezes, also in mid-logon, and wakes up deposed: it places nothing."""
    await run.inject(run.primary, Point.LEAVING, Effect.FREEZE)
    await wakes_unaware(run, logons_under_way=0)
    await run.heal()
    await freeze_in_logon(run, Point.LOGGING_ON)
    await wakes_unaware(run, logons_under_way=1)
    await run.heal()
    await freeze_in_logon(run, Point.LOGGED_ON)
    await wakes_unaware(run, logons_under_way=0)


async def isolate(run: ScratchRun, name: str) -> None:
    peers = [peer for peer in run.config.hosts if peer != name]
    pairs = {pair for peer in peers for pair in ((name, peer), (peer, name))}
    await run.cut(f"{name} is cut off from its peers", on_both_paths(pairs))


async def wakes_unaware(run: ScratchRun, logons_under_way: int) -> None:
    """Wakes the old primary in reach of the exchange, but not of peers that know the new epoch."""
    name, epoch = run.primary, run.epoch
    await isolate(run, name)
    await run.takes_over()
    run.cluster.signal(name, signal.SIGCONT)
    await run.outlast_timeout(3)
    await run.trades()
    logons = [e.epoch for e in audit.read(run.cluster.audit) if isinstance(e, audit.Logon)]
    late = list(dropwhile(lambda earlier: earlier <= epoch, logons)).count(epoch)
    require(late <= logons_under_way, f"{name} logged on {late} times after it was deposed")


@scenario("primary-hung", timing={"hang_timeout": 1})
async def primary_hung(run: ScratchRun) -> None:
    """The primary's event loop hangs, and then a disk: the lack of progress is noticed."""
    for point in (Point.LOOP, Point.WRITE):
        await _hang(run, point)
        await run.heal()


async def _hang(run: ScratchRun, point: Point) -> None:
    name = run.primary
    server = run.cluster.pids(name)[1]
    await run.inject(name, point, Effect.HANG)
    await run.takes_over()
    await run.wait("the hung ydServer is gone", lambda: server not in run.cluster.pids(name))


@scenario("standby-lost")
async def standby_lost(run: ScratchRun) -> None:
    """The standby is slow, frozen and killed: trading goes on, and memory stays bounded."""
    await run.inject(run.standby, Point.WRITE, Effect.SLOW)
    await run.load.rush(_RUSH_ORDERS)
    before = {name: run.cluster.memory(name) for name in (run.primary, "arb")}
    answered, end = run.load.answered, time.monotonic() + run.duration
    run.freeze(run.standby)
    await run.misses(run.primary, run.standby)
    await run.load.rush(_RUSH_ORDERS)
    while time.monotonic() < end:
        await run.load.rush(_RUSH_ORDERS)
    orders = run.load.answered - answered
    for name, was in before.items():
        grown = run.cluster.memory(name) - was
        note = f"{run.describe(name)} grew by {grown / 2**20:.1f} MiB in {orders:,} orders"
        require(grown < _SPARE_BYTES + (name != "arb") * _INDEX_BYTES * orders, note)
        run.notes.append(note)
    await run.kill(run.standby)
    await run.carries_on()
    await run.heal_without_promotion()


@scenario("clock-jumps")
async def clock_jumps(run: ScratchRun) -> None:
    """The hosts' wall clocks jump a day apart, both ways: there is no failover."""
    for effects in ((Effect.AHEAD, Effect.BEHIND), (Effect.BEHIND, Effect.AHEAD)):
        for name in run.config.hosts:
            await run.inject(name, Point.CLOCK, effects[name != run.primary])
        await run.carries_on()
    await run.heal_without_promotion()


@scenario("cpu-starved")
async def cpu_starved(run: ScratchRun) -> None:
    """Busy programs crowd the processors, then every host stalls at once: no failover."""
    count = min(2 * len(os.sched_getaffinity(0)), _MAX_SPINNERS)
    run.begin(f"{count} programs spin")
    with ExitStack() as stack:
        spinners = []
        for _ in range(count):
            command = [sys.executable, "-S", "-c", _SPIN]
            spinners.append(stack.enter_context(subprocess.Popen(command, start_new_session=True)))
            stack.callback(spinners[-1].kill)
        await run.wait("they end", lambda: all(s.poll() is not None for s in spinners))
    require(not any(spinner.returncode for spinner in spinners), "the busy programs did not run")
    await run.heal_without_promotion()
    pids = [pid for name in run.config.hosts for pid in run.cluster.pids(name)]
    run.begin("every host stalls")
    for number in (signal.SIGSTOP, signal.SIGCONT):
        for pid in pids:
            os.kill(pid, number)
        await asyncio.sleep(2 * run.config.timing.timeout / 1000)
    await run.heal_without_promotion()
