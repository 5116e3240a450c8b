"""`random`: the other scenarios' faults in an order drawn from the seed."""

import asyncio
import signal
import time
from itertools import permutations
from random import Random

from ydcluster.config import DEFAULT_SEAT
from ydops.cluster.commands import NoSwitchover, switch_over
from ydops.cluster.local import EXCHANGE
from ydops.lab.chaos.failpoints import Effect, Point
from ydops.lab.chaos.network import ARBITRATION, BACKUP, Link
from ydops.lab.chaos.scenario import ScratchRun, scenario
from ydops.lab.chaos.scenarios.crashes import ORDER_STEPS
from ydops.lab.chaos.scenarios.ctp import FRONT_FAULTS, break_the_front
from ydops.lab.chaos.scenarios.links import PARTITIONS, among_hosts, cut_between
from ydops.lab.chaos.scenarios.stalls import freeze_in_logon

_OVERLAP = 0.35
_PATIENCE = 180.0
"""The seconds for any wait. Late in a long run, a ydServer that starts has a long log to read."""

_ANY_HOST = (
    (Point.WRITE, Effect.SLOW),
    (Point.WRITE, Effect.HANG),
    (Point.WRITE, Effect.DISK_FULL),
    (Point.WRITE, Effect.SYNC_FAILS),
    (Point.CLOCK, Effect.AHEAD),
    (Point.CLOCK, Effect.BEHIND),
)
_PRIMARY_ONLY = (
    *((step, effect) for step in ORDER_STEPS for effect in (Effect.KILL, Effect.FREEZE)),
    (Point.REPORTS, Effect.DISCONNECT),
    (Point.FIRING, Effect.KILL),
    (Point.LOOP, Effect.HANG),
)
_SEND_FIRST_ONLY = ((Point.SENT_FIRST, Effect.KILL), (Point.SENT_FIRST, Effect.FREEZE))
_SIMULATED_SEAT_ONLY = ((Point.REPORTS, Effect.REPEAT), (Point.REPORTS, Effect.TRADE_FIRST))


@scenario("random", cuts_links=True, backup_path=True, is_long=True, pause=0.12, duration=10)
async def mixed(run: ScratchRun) -> None:
    """Kills, freezes, cuts and disk faults, drawn from --seed and sometimes overlapping."""
    run.patience = _PATIENCE
    end = time.monotonic() + run.duration
    while time.monotonic() < end:
        # Its own generator, so that a round's timing cannot change the next round's faults.
        rng = Random(run.random.getrandbits(64))
        victim = rng.choice([run.primary, run.primary, run.standby, "arb"])
        kinds = [_stop, _stop, _failpoint, _failpoint, _failpoint, _cut, _cut, _other]
        first = rng.choice(kinds + [_front, _front] * run.is_on_ctp)
        leaves_two = await first(run, rng, victim)
        await asyncio.sleep(rng.uniform(0, 0.8))
        if rng.random() < _OVERLAP:
            await _overlap(run, rng, victim)
            await asyncio.sleep(rng.uniform(0, 0.8))
        elif leaves_two:
            await run.trades(1)
        await run.heal()


async def _stop(run: ScratchRun, rng: Random, victim: str) -> bool:
    """Stops a host. Like the three below, it returns whether trading must go on meanwhile."""
    way = rng.choice(["host", "freeze", "freeze", "server", "guard"])
    if way == "freeze":
        run.freeze(victim)
    elif way == "host" or victim == "arb":
        await run.kill(victim)
    elif way == "server":
        await run.kill_server(victim)
    else:
        await run.signal_guard(victim, rng.choice([signal.SIGKILL, signal.SIGTERM]))
    return True


async def _failpoint(run: ScratchRun, rng: Random, victim: str) -> bool:
    failpoints = list(_ANY_HOST)
    if victim == run.primary:
        failpoints += _PRIMARY_ONLY
        failpoints += _SEND_FIRST_ONLY if run.sends_first else ()
        failpoints += _SIMULATED_SEAT_ONLY if run.config.seats[0].name == DEFAULT_SEAT else ()
    point, effect = rng.choice(failpoints)
    await run.inject(victim, point, effect)
    if victim == "arb" and point is Point.WRITE and effect is not Effect.SLOW:
        await run.stops(victim)
    return True


async def _cut(run: ScratchRun, rng: Random, victim: str) -> bool:
    if rng.random() < 0.2:
        path, name = rng.choice([(ARBITRATION, "arbitration network"), (BACKUP, "backup path")])
        links = {Link(one, other, path) for one, other in permutations(run.config.hosts, 2)}
        await run.cut(f"the {name} is down", links)
        return True
    pairs = among_hosts(run, rng.choice(PARTITIONS))
    await cut_between(run, pairs)
    return len({frozenset(pair) for pair in pairs}) < 3


async def _other(run: ScratchRun, rng: Random, victim: str) -> bool:
    way = rng.choice(["switchover", "logon", "exchange", "power", "damage"])
    if way == "switchover":
        run.begin(f"switchover from {run.primary}")
        try:
            await switch_over(run.config)
        except NoSwitchover as refusal:  # as it should be while a busy machine starves a host
            run.notes.append(str(refusal).splitlines()[0])
    elif way == "logon":
        await freeze_in_logon(run, rng.choice([Point.LOGGING_ON, Point.LOGGED_ON]))
    elif way == "exchange":
        link = Link(run.primary, EXCHANGE, BACKUP)
        await run.cut(f"cut {run.primary} to the exchange", {link})
        await run.takes_over()
    elif way == "power":
        await run.kill(*run.config.hosts)
    else:
        await run.kill(victim)
        run.flip_a_bit(victim)
    return way != "power"


async def _front(run: ScratchRun, rng: Random, victim: str) -> bool:
    way = rng.choice(FRONT_FAULTS)
    await break_the_front(run, way)
    return way != "restart"


async def _overlap(run: ScratchRun, rng: Random, spared: str) -> None:
    name = rng.choice([n for n in (run.primary, run.standby, "arb") if n != spared])
    if not run.cluster.is_running(name):
        return
    if rng.random() < 0.5:
        run.freeze(name)
    else:
        await run.kill(name)
