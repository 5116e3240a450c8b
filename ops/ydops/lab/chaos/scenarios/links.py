"""Links that fail: between the hosts, and to the exchange."""

import asyncio
import time
from collections.abc import Iterable, Set
from itertools import combinations, permutations

from ydops.cluster.local import EXCHANGE
from ydops.exchange import audit
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.network import ARBITRATION, BACKUP, Link, on_both_paths
from ydops.lab.chaos.scenario import scenario
from ydops.lab.chaos.traps import Effect, Point
from ydops.lab.chaos.trial import other_than, require
from ydproto.enums import Direction, OrderType
from ydproto.framing import frame
from ydproto.generated.exchange_pb2 import SeatLogon, SeatRequests, ToExchange
from ydproto.generated.seat_pb2 import SeatOrder, SeatRequest

Pair = tuple[str, str]

_ROLES = ("primary", "standby", "arb")
PARTITIONS = [
    frozenset(pairs)
    for size in range(1, 7)
    for pairs in combinations([(one, other) for one, other in permutations(_ROLES, 2)], size)
]
"""Every set of the six one-way links, the smallest first."""


def is_two_way(pairs: Set[Pair]) -> bool:
    return all((target, source) in pairs for source, target in pairs)


def among_hosts(trial: ScratchTrial, roles: Iterable[Pair]) -> set[Pair]:
    names = {"primary": trial.primary, "standby": trial.standby, "arb": "arb"}
    return {(names[source], names[target]) for source, target in roles}


async def cut_between(trial: ScratchTrial, pairs: Set[Pair]) -> None:
    """Returns once the hosts themselves have noticed."""
    words = ", ".join(f"{source} to {target}" for source, target in sorted(pairs))
    await trial.cut(f"cut {words} (primary {trial.primary})", on_both_paths(pairs))
    since = time.monotonic()
    for source, target in pairs:
        await trial.misses(source, target, since)
        await trial.misses(target, source, since)


async def _partition(trial: ScratchTrial, pairs: Set[Pair], watch_for: float) -> None:
    def talks(name: str) -> bool:
        return any(not {(name, o), (o, name)} & pairs for o in trial.config.hosts if o != name)

    await cut_between(trial, pairs)
    if talks(trial.primary):
        await trial.trades(2)
    elif talks(trial.standby):
        await trial.takes_over()
        require(trial.watch.epoch <= trial.epoch + 2, "the promotion took many attempts")
        trial.primary, trial.standby = trial.standby, other_than(trial.standby)
        trial.epoch = trial.watch.epoch
    else:
        await trial.until("trading stops", lambda now: "cannot commit" in now.why)
    await trial.outlast_timeout(watch_for)
    trial.require_no_promotion()


@scenario("partitions", cuts_links=True)
async def partitions(trial: ScratchTrial) -> None:
    """Each of the 7 two-way partitions: two hosts that can talk trade, and nothing flaps."""
    for roles in filter(is_two_way, PARTITIONS):
        await _partition(trial, among_hosts(trial, roles), watch_for=1.5)
        await trial.heal()


@scenario("one-way-partitions", cuts_links=True, timing={"heartbeat_timeout": 0.3})
async def one_way_partitions(trial: ScratchTrial) -> None:
    """Each of the 56 partitions with a one-way link: the same holds."""
    left = [roles for roles in PARTITIONS if not is_two_way(roles)]
    cut: set[Pair] = set()
    while left:
        # Healing takes longest, so a partition grows into the next wherever it can.
        if roles := next((r for r in left if cut < among_hosts(trial, r)), None):
            left.remove(roles)
            cut = among_hosts(trial, roles)
            await _partition(trial, cut, watch_for=1)
        else:
            cut = set()
            await trial.heal()


@scenario("exchange-unreachable", cuts_links=True)
async def exchange_unreachable(trial: ScratchTrial) -> None:
    """The primary alone loses the exchange: it hands over, and does not take the lead back."""
    await trial.cut(f"cut {trial.primary} to the exchange", {Link(trial.primary, EXCHANGE, BACKUP)})
    await trial.takes_over()
    await trial.becomes_whole()
    await trial.carries_on()
    await trial.heal_without_promotion()


@scenario("arbitration-network-down", cuts_links=True, backup_path=True)
async def arbitration_network_down(trial: ScratchTrial) -> None:
    """The arbitration network fails while the backup path is up: nobody is promoted."""
    pairs = [(one, other) for one, other in permutations(trial.config.hosts, 2)]
    down = {Link(source, target, ARBITRATION) for source, target in pairs}
    await trial.cut("the arbitration network is down", down)
    await trial.carries_on()
    await trial.until("a failover would still work", lambda now: now.is_whole)
    # The arbiter drops out only if the backup path was indeed all that it had.
    arbiter = {Link(*pair, BACKUP) for pair in pairs if "arb" in pair}
    await trial.cut("the arbiter loses the backup path too", down | arbiter)
    await trial.misses(trial.primary, "arb")
    await trial.carries_on()
    await trial.heal_without_promotion()


@scenario("fills-without-primary")
async def fills_without_primary(trial: ScratchTrial) -> None:
    """Resting orders fill while both servers are down: each fill is booked once."""

    def trades() -> int:
        """Not those that ticks cause."""
        events = audit.read(trial.rig.audit)
        return sum(e.traded for e in events if isinstance(e, audit.Order) and e.seat == "other")

    await trial.kill("a", "b")
    trial.begin("another member of the exchange takes every resting order")
    sweeps = [
        SeatOrder(account="outsider", instrument=i.id, direction=side, type=OrderType.MARKET)
        for i in trial.rig.inputs.instruments
        for side in Direction
    ]
    for number, order in enumerate(sweeps, 1):
        order.local_id, order.volume = number, 20
    requests = SeatRequests(requests=[SeatRequest(order=order) for order in sweeps])
    _, writer = await asyncio.open_connection(*trial.config.exchange.address)
    try:
        for message in (ToExchange(logon=SeatLogon(seat="other")), ToExchange(requests=requests)):
            writer.write(frame(message.SerializeToString()))
        await trial.wait("an order fills", trades)
    finally:
        writer.close()


@scenario("exchange-link-flaky")
async def exchange_link_flaky(trial: ScratchTrial) -> None:
    """The seat's link drops, reports repeat and trades overtake orders: all is booked once."""
    for effect in (Effect.DISCONNECT, Effect.REPEAT, Effect.TRADE_FIRST):
        await trial.trap(trial.primary, Point.REPORTS, effect)
        await trial.load.rush(100)
        await trial.heal_without_promotion()
    await trial.kill(EXCHANGE)
    await trial.until("the seat is down", lambda now: now.primary and not now.trading)
