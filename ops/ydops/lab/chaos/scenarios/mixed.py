"""`random`: the other scenarios' faults in an order drawn from the seed."""

import asyncio
import signal
import time
from itertools import permutations
from random import Random

from ydcluster.config import DEFAULT_SEAT
from ydops.cluster.commands import NoSwitchover, switch_over
from ydops.cluster.local import EXCHANGE
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.network import ARBITRATION, BACKUP, Link
from ydops.lab.chaos.scenario import scenario
from ydops.lab.chaos.scenarios.crashes import ORDER_STEPS
from ydops.lab.chaos.scenarios.links import PARTITIONS, among_hosts, cut_between
from ydops.lab.chaos.scenarios.stalls import freeze_in_logon
from ydops.lab.chaos.traps import Effect, Point

_OVERLAP = 0.35
_PATIENCE = 180.0
"""Late in a long run, a ydServer that starts has a long log to read."""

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
async def mixed(trial: ScratchTrial) -> None:
    """Kills, freezes, cuts and disk faults, drawn from --seed and sometimes overlapping."""
    trial.patience = _PATIENCE
    end = time.monotonic() + trial.duration
    while time.monotonic() < end:
        # Its own generator, so that a round's timing cannot change the next round's faults.
        dice = Random(trial.random.getrandbits(64))
        victim = dice.choice([trial.primary, trial.primary, trial.standby, "arb"])
        first = dice.choice([_stop, _stop, _trap, _trap, _trap, _cut, _cut, _other])
        leaves_two = await first(trial, dice, victim)
        await asyncio.sleep(dice.uniform(0, 0.8))
        if dice.random() < _OVERLAP:
            await _overlap(trial, dice, victim)
            await asyncio.sleep(dice.uniform(0, 0.8))
        elif leaves_two:
            await trial.trades(1)
        await trial.heal()


async def _stop(trial: ScratchTrial, dice: Random, victim: str) -> bool:
    """Like the three below, it returns whether trading must go on before the repair."""
    way = dice.choice(["host", "freeze", "freeze", "server", "guard"])
    if way == "freeze":
        trial.freeze(victim)
    elif way == "host" or victim == "arb":
        await trial.kill(victim)
    elif way == "server":
        await trial.kill_server(victim)
    else:
        await trial.signal_guard(victim, dice.choice([signal.SIGKILL, signal.SIGTERM]))
    return True


async def _trap(trial: ScratchTrial, dice: Random, victim: str) -> bool:
    traps = list(_ANY_HOST)
    if victim == trial.primary:
        traps += _PRIMARY_ONLY
        traps += _SEND_FIRST_ONLY if trial.sends_first else ()
        traps += _SIMULATED_SEAT_ONLY if trial.config.seats[0].name == DEFAULT_SEAT else ()
    point, effect = dice.choice(traps)
    await trial.trap(victim, point, effect)
    if victim == "arb" and point is Point.WRITE and effect is not Effect.SLOW:
        await trial.stops(victim)
    return True


async def _cut(trial: ScratchTrial, dice: Random, victim: str) -> bool:
    if dice.random() < 0.2:
        path, name = dice.choice([(ARBITRATION, "arbitration network"), (BACKUP, "backup path")])
        links = {Link(one, other, path) for one, other in permutations(trial.config.hosts, 2)}
        await trial.cut(f"the {name} is down", links)
        return True
    pairs = among_hosts(trial, dice.choice(PARTITIONS))
    await cut_between(trial, pairs)
    return len({frozenset(pair) for pair in pairs}) < 3


async def _other(trial: ScratchTrial, dice: Random, victim: str) -> bool:
    way = dice.choice(["switchover", "logon", "exchange", "power", "damage"])
    if way == "switchover":
        trial.begin(f"switchover from {trial.primary}")
        try:
            await switch_over(trial.config)
        except NoSwitchover as refusal:  # as it should be while a busy machine starves a host
            trial.notes.append(str(refusal).splitlines()[0])
    elif way == "logon":
        await freeze_in_logon(trial, dice.choice([Point.LOGGING_ON, Point.LOGGED_ON]))
    elif way == "exchange":
        link = Link(trial.primary, EXCHANGE, BACKUP)
        await trial.cut(f"cut {trial.primary} to the exchange", {link})
        await trial.takes_over()
    elif way == "power":
        await trial.kill(*trial.config.hosts)
    else:
        await trial.kill(victim)
        trial.flip_a_bit(victim)
    return way != "power"


async def _overlap(trial: ScratchTrial, dice: Random, spared: str) -> None:
    name = dice.choice([n for n in (trial.primary, trial.standby, "arb") if n != spared])
    if not trial.rig.is_running(name):
        return
    if dice.random() < 0.5:
        trial.freeze(name)
    else:
        await trial.kill(name)
