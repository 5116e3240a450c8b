"""`ydctl verify`: the copies of the flow against each other, and the flow against the exchange.

It reads the data folders and the audit log, so it works whether or not the cluster is running.
"""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import combinations

import msgspec

from ydcluster.config import Config
from ydops.exchange import audit
from ydops.exchange.folder import AUDIT
from ydops.exchange.history import report_counts
from ydops.reconcile import mismatches
from ydops.replay import Replay
from ydproto.errors import SetupError
from ydproto.generated.flow_pb2 import Records
from ydstorage.batch import Damaged, Point
from ydstorage.store import Store

MAX_PROBLEMS = 50

_SETTLE_SECONDS = 3.0
"""How long a running cluster gets to book what the exchange has just done."""


class Copy(msgspec.Struct):
    epoch: int
    last_seq: int


class Findings(msgspec.Struct):
    ok: bool
    logs: dict[str, Copy]
    orders: int
    trades: int
    """Both count only those that were checked against the exchange."""
    problems: list[str]
    unchecked: list[str]


def verify(config: Config) -> Findings:
    problems, stores, ends = [], {}, {}
    with ExitStack() as held:
        for name, host in config.hosts.items():
            try:
                store = held.enter_context(Store.open(host.data, host.identity, readonly=True))
                ends[name] = max(store.check().epochs, default=Point(0, 0))
                stores[name] = store
            except Damaged as error:
                problems.append(f"{host.data} is damaged: {error}")
            except SetupError as error:
                problems.append(str(error).splitlines()[0])
        for one, other in combinations(stores, 2):
            if seq := _first_conflict(stores[one], stores[other]):
                problems.append(f"the logs of {one} and {other} differ from record {seq} on")
        replay, seats = Replay(), _simulated_seats(config)
        if stores:
            store = stores[max(stores, key=ends.__getitem__)]
            problems += _against_exchange(config, seats, replay, store)
    logs = {name: Copy(*end) for name, end in ends.items()}
    unchecked = list(_unchecked(config, seats, replay))
    return Findings(not problems, logs, *_count(replay, seats), problems[:MAX_PROBLEMS], unchecked)


def show(findings: Findings) -> None:
    for name, log in findings.logs.items():
        print(f"{name}: {log.last_seq:,} records, the last in epoch {log.epoch}")
    for problem in findings.problems:
        print(f"WRONG: {problem}")
    for gap in findings.unchecked:
        print(f"NOT CHECKED: {gap}")
    if findings.ok and findings.unchecked and not findings.orders:
        print("The logs agree.")
    elif findings.ok:
        print(
            f"The logs agree, and {'the other' if findings.unchecked else 'their'} "
            f"{findings.orders:,} orders and {findings.trades:,} trades match the exchange's."
        )


def _first_conflict(one: Store, other: Store) -> int | None:
    """A deposed primary's uncommitted tail is no conflict: it is cut when that node rejoins."""
    committed = min(one.marks().committed, other.marks().committed)
    for ours, theirs in zip(one.scan(), other.scan(), strict=False):
        if ours.data != theirs.data:
            return ours.first if ours.epoch == theirs.epoch or ours.first <= committed else None
    return None


def _simulated_seats(config: Config) -> list[str]:
    return [seat.name for seat in config.seats if seat.kind == "simulated"]


def _against_exchange(
    config: Config, seats: Collection[str], replay: Replay, store: Store
) -> Iterator[str]:
    def read() -> list[audit.Event]:
        return list(audit.read(config.exchange.folder / AUDIT)) if seats else []

    made = _reports_made(read(), seats)
    _catch_up(replay, store, made)
    events = read()  # again: under load, the flow has run past the first reading
    for seat, since in _reports_made(events, seats).items():
        booked = replay.state.seats[seat].last_report
        if booked < made[seat]:
            yield f"the exchange has made {made[seat]} reports to {seat}, and {booked} are booked"
        if booked > since:
            yield f"{booked} reports to {seat} are booked, and the exchange has made {since}"
    yield from mismatches(replay, events, seats)


def _catch_up(replay: Replay, store: Store, made: Mapping[str, int]) -> None:
    state, deadline = replay.state, time.monotonic() + _SETTLE_SECONDS
    while True:
        for batch in store.scan(state.seq + 1):
            for record in Records.FromString(batch.payload).records:
                replay.apply(record)
            ahead = [state.seats[seat].last_report - count for seat, count in made.items()]
            if ahead and min(ahead) >= 0 and max(ahead) > 0:
                return  # a busy cluster never lets us reach the end
        is_level = all(state.seats[seat].last_report >= count for seat, count in made.items())
        if is_level or time.monotonic() > deadline:
            return
        time.sleep(0.05)


def _reports_made(events: Sequence[audit.Event], seats: Collection[str]) -> dict[str, int]:
    last: Mapping[str, int] = {}
    for _, counts in report_counts(events):
        last = counts
    return {seat: last.get(seat, 0) for seat in seats}


def _count(replay: Replay, seats: Collection[str]) -> tuple[int, int]:
    orders = trades = 0
    for booked in replay.days:
        checked = {n for n, order in booked.orders.items() if order.seat in seats}
        orders += len(checked)
        trades += len({trade.trade_id for trade in booked.trades if trade.local_id in checked})
    return orders, trades


def _unchecked(config: Config, seats: Collection[str], replay: Replay) -> Iterator[str]:
    used = {order.seat for booked in replay.days for order in booked.orders.values()}
    kinds = {seat.name: seat.kind for seat in config.seats}
    for name in sorted({*kinds, *used} - {*seats}):
        why = f"is of kind {kinds[name]}" if name in kinds else "is no longer configured"
        yield (
            f"seat {name} {why}, and only a simulated seat can be checked against its exchange. "
            "Compare its orders and trades, and the positions of the accounts that traded on it, "
            "with that exchange's own statement."
        )
