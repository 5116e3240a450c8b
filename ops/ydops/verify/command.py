"""`ydctl verify`: the copies of the flow against each other, and the flow against the exchange.

What is on this machine is read whether or not the cluster is running. Other copies are read by
their hosts.
"""

import os
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial

import msgspec

from ydcluster.config import Config, SeatConfig
from ydops.cluster.copies import is_here, open_copy, read_flow
from ydops.exchange import audit
from ydops.exchange.folder import AUDIT
from ydops.exchange.history import report_counts
from ydops.verify import brokers, logs
from ydops.verify.exchange import mismatches
from ydserver.past.replay import Replay, ReplayedDay
from ydstorage.batch import Batch

MAX_PROBLEMS = 50

_SETTLE_SECONDS = 3.0
"""How long a running cluster gets to book what the exchange has just done."""

_Scan = Callable[[int], Iterator[Batch]]
"""Reads the flow from a record on."""


class Copy(msgspec.Struct):
    epoch: int
    last_seq: int


class Findings(msgspec.Struct):
    ok: bool
    logs: dict[str, Copy]
    orders: int
    trades: int
    """`orders` and `trades` count only those that were checked against the exchange."""
    problems: list[str]
    unchecked: list[str]


def verify(config: Config, own_login: bool = False) -> Findings:
    """With `own_login`, a CTP seat's user may log in even where that could keep the seat out."""
    copies = logs.compare(config)
    problems, unchecked = copies.problems, copies.unchecked
    replay, seats = Replay(), _simulated_seats(config)
    here = [name for name in copies.ends if is_here(config.hosts[name])]
    if not (copies.ends and config.exchange.folder.is_dir()):
        unchecked += [_without_exchange(config, has_flow=bool(copies.ends))] if seats else []
    elif here:
        with open_copy(config, max(here, key=copies.ends.__getitem__)) as store:
            problems += _against_exchange(config, seats, replay, store.scan)
    else:
        problems += _against_exchange(config, seats, replay, partial(read_flow, config, None))
    orders, trades = _count(replay, seats)
    if ctp := brokers.ctp_seats(config):
        found = _against_brokers(config, ctp, replay, own_login, has_flow=bool(copies.ends))
        orders, trades = orders + found.orders, trades + found.trades
        problems += found.problems
        unchecked += found.unchecked
    unchecked += _unchecked(config, [*seats, *(seat.name for seat in ctp)], replay)
    ends = {name: Copy(*end) for name, end in copies.ends.items()}
    return Findings(not problems, ends, orders, trades, problems[:MAX_PROBLEMS], unchecked)


def show(findings: Findings) -> None:
    for name, log in findings.logs.items():
        print(f"{name}: {log.last_seq:,} records, the last in epoch {log.epoch}")
    for problem in findings.problems:
        print(f"WRONG: {problem}")
    for gap in findings.unchecked:
        print(f"NOT CHECKED: {gap}")
    if findings.ok:
        print(_conclusion(findings))


def _conclusion(findings: Findings) -> str:
    names = list(findings.logs)
    if len(names) == 1:
        logs, whose = f"The log of {names[0]} is sound, with no other to compare", "its"
    elif len(names) == 2:
        logs, whose = f"The logs of {names[0]} and {names[1]} agree", "their"
    else:
        logs, whose = "The logs agree", "their"
    if findings.unchecked and not findings.orders:
        return f"{logs}."
    return (
        f"{logs}, and {'the other' if findings.unchecked else whose} "
        f"{findings.orders:,} orders and {findings.trades:,} trades match the exchange's."
    )


def _without_exchange(config: Config, has_flow: bool) -> str:
    what = "orders, trades and positions against the exchange"
    if not has_flow:
        return f"{what}, since no copy of the flow could be read."
    place = os.path.relpath(config.exchange.folder / AUDIT, config.path.parent)
    return (
        f"{what}, since the exchange's audit log is not on this machine. While nothing trades, "
        f"copy the exchange's {AUDIT} to {place} in this bundle, and run this again."
    )


def _simulated_seats(config: Config) -> list[str]:
    return [seat.name for seat in config.seats if seat.kind == "simulated"]


def _against_exchange(
    config: Config, seats: Collection[str], replay: Replay, scan: _Scan
) -> Iterator[str]:
    def read() -> list[audit.Event]:
        return list(audit.read(config.exchange.folder / AUDIT)) if seats else []

    made = _reports_made(read(), seats)
    _catch_up(replay, scan, made)
    events = read()  # again: under load, the flow has run past the first reading
    for seat, since in _reports_made(events, seats).items():
        booked = replay.state.seats[seat].last_report
        if booked < made[seat]:
            yield f"the exchange has made {made[seat]} reports to {seat}, and {booked} are booked"
        if booked > since:
            yield f"{booked} reports to {seat} are booked, and the exchange has made {since}"
    yield from mismatches(replay, events, seats)


def _against_brokers(
    config: Config, seats: Sequence[SeatConfig], replay: Replay, own_login: bool, has_flow: bool
) -> brokers.Outcome:
    def today() -> ReplayedDay:
        replay.take(read_flow(config, None, replay.next))
        return replay.today

    if not has_flow:
        return brokers.Outcome(
            unchecked=["the CTP seats, since no copy of the flow could be read."]
        )
    today()  # first, so that little is left to read once the broker has answered
    memos = {name: progress.memo for name, progress in replay.state.seats.items()}
    return brokers.against_brokers(seats, today, own_login, memos)


def _catch_up(replay: Replay, scan: _Scan, made: Mapping[str, int]) -> None:
    """Replays until each seat's `made` reports are booked, or the time runs out."""
    state, deadline = replay.state, time.monotonic() + _SETTLE_SECONDS
    while True:
        for batch in scan(replay.next):
            replay.take([batch])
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
            f"seat {name} {why}, and only a simulated or a CTP seat can be checked. "
            "Compare its orders and trades, and the positions of the accounts that traded on it, "
            "with that exchange's own statement."
        )
