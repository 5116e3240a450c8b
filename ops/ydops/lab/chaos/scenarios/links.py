"""Links that fail: between the hosts, and to the exchange."""

import asyncio
import time
from collections.abc import Iterable, Set
from itertools import combinations, permutations

from ydops.cluster.local import EXCHANGE
from ydops.exchange import audit
from ydops.lab.chaos.failpoints import Effect, Point
from ydops.lab.chaos.network import ARBITRATION, BACKUP, Link, on_both_paths
from ydops.lab.chaos.scenario import SIMULATED, ScratchRun, other_than, require, scenario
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


def among_hosts(run: ScratchRun, roles: Iterable[Pair]) -> set[Pair]:
    names = {"primary": run.primary, "standby": run.standby, "arb": "arb"}
    return {(names[source], names[target]) for source, target in roles}


async def cut_between(run: ScratchRun, pairs: Set[Pair]) -> None:
    """Cuts those links, and returns once the hosts themselves have noticed."""
    words = ", ".join(f"{source} to {target}" for source, target in sorted(pairs))
    await run.cut(f"cut {words} (primary {run.primary})", on_both_paths(pairs))
    since = time.monotonic()
    for source, target in pairs:
        await run.misses(source, target, since)
        await run.misses(target, source, since)


async def _partition(run: ScratchRun, pairs: Set[Pair], watch_for: float) -> None:
    def talks(name: str) -> bool:
        return any(not {(name, o), (o, name)} & pairs for o in run.config.hosts if o != name)

    await cut_between(run, pairs)
    if talks(run.primary):
        await run.trades(2)
    elif talks(run.standby):
        await run.takes_over()
        require(run.watch.epoch <= run.epoch + 2, "the promotion took many attempts")
        run.primary, run.standby = run.standby, other_than(run.standby)
        run.epoch = run.watch.epoch
    else:
        await run.until("trading stops", lambda now: "cannot commit" in now.why)
    await run.outlast_timeout(watch_for)
    run.require_no_promotion()


@scenario("partitions", cuts_links=True)
async def partitions(run: ScratchRun) -> None:
    """Each of the 7 two-way partitions: two hosts that can talk trade, and nothing flaps."""
    for roles in filter(is_two_way, PARTITIONS):
        await _partition(run, among_hosts(run, roles), watch_for=1.5)
        await run.heal()


@scenario("one-way-partitions", cuts_links=True, timing={"heartbeat_timeout": 0.3})
async def one_way_partitions(run: ScratchRun) -> None:
    """Each of the 56 partitions with a one-way link: the same holds."""
    left = [roles for roles in PARTITIONS if not is_two_way(roles)]
    cut: set[Pair] = set()
    while left:
        # Healing takes longest, so a partition grows into the next wherever it can.
        if roles := next((r for r in left if cut < among_hosts(run, r)), None):
            left.remove(roles)
            cut = among_hosts(run, roles)
            await _partition(run, cut, watch_for=1)
        else:
            cut = set()
            await run.heal()


@scenario("exchange-unreachable", cuts_links=True)
async def exchange_unreachable(run: ScratchRun) -> None:
    """The primary alone loses the exchange: it hands over, and does not take the lead back."""
    await run.cut(f"cut {run.primary} to the exchange", {Link(run.primary, EXCHANGE, BACKUP)})
    await run.takes_over()
    await run.becomes_whole()
    await run.carries_on()
    await run.heal_without_promotion()


@scenario("arbitration-network-down", cuts_links=True, backup_path=True)
async def arbitration_network_down(run: ScratchRun) -> None:
    """The arbitration network fails while the backup path is up: nobody is promoted."""
    pairs = [(one, other) for one, other in permutations(run.config.hosts, 2)]
    down = {Link(source, target, ARBITRATION) for source, target in pairs}
    await run.cut("the arbitration network is down", down)
    await run.carries_on()
    await run.until("a failover would still work", lambda now: now.is_whole)
    # The arbiter drops out only if the backup path was indeed all that it had.
    arbiter = {Link(*pair, BACKUP) for pair in pairs if "arb" in pair}
    await run.cut("the arbiter loses the backup path too", down | arbiter)
    await run.misses(run.primary, "arb")
    await run.carries_on()
    await run.heal_without_promotion()


@scenario("fills-without-primary")
async def fills_without_primary(run: ScratchRun) -> None:
    """Resting orders fill while both servers are down: each fill is booked once."""

    def trades() -> int:
        """The lots that the other member's orders have traded, and not those that ticks cause."""
        events = audit.read(run.cluster.audit)
        return sum(e.traded for e in events if isinstance(e, audit.Order) and e.seat == "other")

    await run.kill("a", "b")
    run.begin("another member of the exchange takes every resting order")
    sweeps = [
        SeatOrder(account="outsider", instrument=i.id, direction=side, type=OrderType.MARKET)
        for i in run.cluster.inputs.instruments
        for side in Direction
    ]
    for number, order in enumerate(sweeps, 1):
        order.local_id, order.volume = number, 20
    requests = SeatRequests(requests=[SeatRequest(order=order) for order in sweeps])
    _, writer = await asyncio.open_connection(*run.config.exchange.address)
    try:
        for message in (ToExchange(logon=SeatLogon(seat="other")), ToExchange(requests=requests)):
            writer.write(frame(message.SerializeToString()))
        await run.wait("an order fills", trades)
    finally:
        writer.close()


@scenario("exchange-link-flaky", seats=(SIMULATED,))
async def exchange_link_flaky(run: ScratchRun) -> None:
    """The seat's link drops, reports repeat and trades overtake orders: all is booked once."""
    for effect in (Effect.DISCONNECT, Effect.REPEAT, Effect.TRADE_FIRST):
        await run.inject(run.primary, Point.REPORTS, effect)
        await run.load.rush(100)
        await run.heal_without_promotion()
    await run.kill(EXCHANGE)
    await run.until("the seat is down", lambda now: now.primary and not now.trading)
