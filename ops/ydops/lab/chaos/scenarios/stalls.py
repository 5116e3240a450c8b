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
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.network import on_both_paths
from ydops.lab.chaos.scenario import scenario
from ydops.lab.chaos.traps import Effect, Point
from ydops.lab.chaos.trial import require

_RUSH_ORDERS = 1000
_SPARE_BYTES = 12 * 2**20
_INDEX_BYTES = 250
"""For each order: the primary keeps an index by which to cancel it."""

_MAX_SPINNERS = 16
_SPIN = "import time\nend = time.monotonic() + 2\nwhile time.monotonic() < end: pass"


async def freeze_in_logon(trial: ScratchTrial, point: Point) -> None:
    trap = trial.set_trap(trial.primary, point, Effect.FREEZE)
    await trial.trap(trial.primary, Point.REPORTS, Effect.DISCONNECT)
    await trial.springs(trap)


@scenario("primary-frozen", cuts_links=True)
async def primary_frozen(trial: ScratchTrial) -> None:
    """The primary freezes, also in mid-logon, and wakes up deposed: it places nothing."""
    await trial.trap(trial.primary, Point.LEAVING, Effect.FREEZE)
    await wakes_unaware(trial, logons_under_way=0)
    await trial.heal()
    await freeze_in_logon(trial, Point.LOGGING_ON)
    await wakes_unaware(trial, logons_under_way=1)
    await trial.heal()
    await freeze_in_logon(trial, Point.LOGGED_ON)
    await wakes_unaware(trial, logons_under_way=0)


async def isolate(trial: ScratchTrial, name: str) -> None:
    peers = [peer for peer in trial.config.hosts if peer != name]
    pairs = {pair for peer in peers for pair in ((name, peer), (peer, name))}
    await trial.cut(f"{name} is cut off from its peers", on_both_paths(pairs))


async def wakes_unaware(trial: ScratchTrial, logons_under_way: int) -> None:
    """It can reach the exchange, but not the peers that would tell it of the new epoch."""
    name, epoch = trial.primary, trial.epoch
    await isolate(trial, name)
    await trial.takes_over()
    trial.rig.signal(name, signal.SIGCONT)
    await trial.outlast_timeout(3)
    await trial.trades()
    logons = [e.epoch for e in audit.read(trial.rig.audit) if isinstance(e, audit.Logon)]
    late = list(dropwhile(lambda earlier: earlier <= epoch, logons)).count(epoch)
    require(late <= logons_under_way, f"{name} logged on {late} times after it was deposed")


@scenario("primary-hung", timing={"hang_timeout": 1})
async def primary_hung(trial: ScratchTrial) -> None:
    """The primary's event loop hangs, and then a disk: the lack of progress is noticed."""
    for point in (Point.LOOP, Point.WRITE):
        await _hang(trial, point)
        await trial.heal()


async def _hang(trial: ScratchTrial, point: Point) -> None:
    name = trial.primary
    server = trial.rig.pids(name)[1]
    await trial.trap(name, point, Effect.HANG)
    await trial.takes_over()
    await trial.wait("the hung ydServer is gone", lambda: server not in trial.rig.pids(name))


@scenario("standby-lost")
async def standby_lost(trial: ScratchTrial) -> None:
    """The standby is slow, frozen and killed: trading goes on, and memory stays bounded."""
    await trial.trap(trial.standby, Point.WRITE, Effect.SLOW)
    await trial.load.rush(_RUSH_ORDERS)
    before = {name: trial.rig.memory(name) for name in (trial.primary, "arb")}
    answered, end = trial.load.answered, time.monotonic() + trial.duration
    trial.freeze(trial.standby)
    await trial.misses(trial.primary, trial.standby)
    await trial.load.rush(_RUSH_ORDERS)
    while time.monotonic() < end:
        await trial.load.rush(_RUSH_ORDERS)
    orders = trial.load.answered - answered
    for name, was in before.items():
        grown = trial.rig.memory(name) - was
        note = f"{trial.describe(name)} grew by {grown / 2**20:.1f} MiB in {orders:,} orders"
        require(grown < _SPARE_BYTES + (name != "arb") * _INDEX_BYTES * orders, note)
        trial.notes.append(note)
    await trial.kill(trial.standby)
    await trial.carries_on()
    await trial.heal_without_promotion()


@scenario("clock-jumps")
async def clock_jumps(trial: ScratchTrial) -> None:
    """The hosts' wall clocks jump a day apart, both ways: there is no failover."""
    for effects in ((Effect.AHEAD, Effect.BEHIND), (Effect.BEHIND, Effect.AHEAD)):
        for name in trial.config.hosts:
            await trial.trap(name, Point.CLOCK, effects[name != trial.primary])
        await trial.carries_on()
    await trial.heal_without_promotion()


@scenario("cpu-starved")
async def cpu_starved(trial: ScratchTrial) -> None:
    """Busy programs crowd the processors, then every host stalls at once: no failover."""
    count = min(2 * len(os.sched_getaffinity(0)), _MAX_SPINNERS)
    trial.begin(f"{count} programs spin")
    with ExitStack() as stack:
        spinners = []
        for _ in range(count):
            command = [sys.executable, "-S", "-c", _SPIN]
            spinners.append(stack.enter_context(subprocess.Popen(command, start_new_session=True)))
            stack.callback(spinners[-1].kill)
        await trial.wait("they end", lambda: all(s.poll() is not None for s in spinners))
    require(not any(spinner.returncode for spinner in spinners), "the busy programs did not run")
    await trial.heal_without_promotion()
    pids = [pid for name in trial.config.hosts for pid in trial.rig.pids(name)]
    trial.begin("every host stalls")
    for number in (signal.SIGSTOP, signal.SIGCONT):
        for pid in pids:
            os.kill(pid, number)
        await asyncio.sleep(2 * trial.config.timing.timeout / 1000)
    await trial.heal_without_promotion()
