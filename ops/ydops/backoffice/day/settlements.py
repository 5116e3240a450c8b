"""The settlements of a day that was settled more than once, and what each of them changed."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime

from ydbooks.money.settled import Settlement
from ydcluster.logs import printable
from ydops.backoffice.day.calendar import in_words
from ydproto.display import money, word, yuan
from ydproto.enums import PositionDirection
from ydproto.generated.flow_pb2 import DayEnded
from ydproto.generated.request_pb2 import Assignments
from ydserver.past.replay import ReplayedDay
from ydserver.trading.state import Day


def prices_in(ended: DayEnded) -> dict[int, int]:
    unpriced = set(ended.unpriced)
    return {ref: price for ref, price in enumerate(ended.prices) if ref not in unpriced}


def assignments_in(ended: DayEnded) -> Assignments | None:
    return ended.assignments if ended.HasField("assignments") else None


def lots_in(assignments: Assignments | None) -> Counter[tuple[int, int, int, int, bool]]:
    """The lots by account, option, direction, hedge flag and whether they are abandoned."""
    lots: Counter[tuple[int, int, int, int, bool]] = Counter()
    for row in assignments.rows if assignments else ():
        lots[row.account, row.instrument, row.direction, row.hedge, row.abandoned] += row.volume
    return lots


def history(replayed: ReplayedDay, first: int = 0) -> Iterator[str]:
    """Lines on each settlement from that index on: who made it, when, and what it changed."""
    for index, decided in list(enumerate(replayed.settlements))[first:]:
        when = in_words(datetime.fromtimestamp(decided.wall_time / 1000, UTC))
        who = printable(decided.by)
        yield f"Settlement {index + 1} of day {replayed.trading_day}: by {who}, at {when}."
        if index:
            before, after = replayed.settlements[index - 1].day_ended, decided.day_ended
            yield from _price_changes(replayed.day, before, after)
            if after.HasField("assignments") and not before.HasField("assignments"):
                yield "  assignments: assumed -> from the exchange's file"
            yield from _account_changes(replayed, before, after)


def _price_changes(day: Day, before: DayEnded, after: DayEnded) -> Iterator[str]:
    old = prices_in(before)
    for ref, price in prices_in(after).items():
        if old.get(ref) != price:
            was = f"{yuan(old[ref]):f}" if ref in old else "none"
            yield f"  {day.catalog.instruments[ref].id}: price {was} -> {yuan(price):f}"


def _exercised(settled: Settlement) -> Counter[tuple[int, int]]:
    """The lots that were exercised or assigned, by option and direction."""
    lots: Counter[tuple[int, int]] = Counter()
    for each in settled.positions:
        lots[each.instrument, each.direction] += each.exercised
    return lots


def _account_changes(replayed: ReplayedDay, before: DayEnded, after: DayEnded) -> Iterator[str]:
    terms = [(prices_in(each), assignments_in(each)) for each in (before, after)]
    for ref, trader in enumerate(replayed.day.traders):
        old, new = (replayed.settle(ref, *each) for each in terms)
        was, now = _exercised(old), _exercised(new)
        for key in sorted(key for key in was.keys() | now.keys() if was[key] != now[key]):
            option = replayed.day.catalog.instruments[key[0]]
            lots = f"{word(PositionDirection, key[1])} {option.id} exercised or assigned"
            yield f"  account {trader.name}: {lots} {was[key]} -> {now[key]}"
        if (old.balance, old.margin) != (new.balance, new.margin):
            yield (
                f"  account {trader.name}: balance {money(old.balance)} -> {money(new.balance)}, "
                f"margin {money(old.margin)} -> {money(new.margin)}"
            )
