"""The prices and assignments that `day close` is given, and what settlement needs of them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from ydbooks.money.settlement import needed_prices
from ydops.backoffice.day.assignments import read_assignments
from ydops.backoffice.day.settlements import assignments_in, lots_in, prices_in
from ydops.backoffice.tables.prices import read_settlement_files
from ydproto.display import yuan
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.flow_pb2 import DayEnded
from ydproto.generated.request_pb2 import Assignment, Assignments
from ydserver.trading.day import last_price, settlement_prices
from ydserver.trading.state import Day

MAX_FAULTS_SHOWN = 50

_OUTLIER_FACTOR = 10

Source = Literal["last price", "previous settlement price", "already fixed price", "cost"]


class AssumedPrice(NamedTuple):
    """A price that settlement needs, and that no file gives."""

    instrument: Instrument
    price: int | None
    source: Source
    needed_because: str

    @property
    def is_outlier(self) -> bool:
        """Without limit prices, any two accounts can make the last price, at which all settle."""
        before = self.instrument.pre_settlement
        if self.price is None or not before or self.instrument.kind != Instrument.FUTURE:
            return False
        return not before // _OUTLIER_FACTOR <= self.price <= before * _OUTLIER_FACTOR

    def __str__(self) -> str:
        name, because = self.instrument.id, f" It is needed because {self.needed_because}."
        if self.price is None:
            return f"{name} has no price at all, so what rests on it is valued at cost.{because}"
        words = f"{name} is settled at its {self.source} of {yuan(self.price):f}"
        if self.is_outlier:
            words += f", far from the previous {yuan(self.instrument.pre_settlement):f}"
        return f"{words}.{because}"


@dataclass(frozen=True)
class Given:
    """What the files say. Prices are by instrument ID, and only of instruments that are listed."""

    files: Sequence[Path]
    """The files of prices."""
    prices: Mapping[str, int]
    assignments: Assignments | None
    notes: Sequence[str]

    @classmethod
    def read(
        cls, day: Day, prices: Sequence[Path], assignments: Sequence[Path], only_today: bool
    ) -> "Given":
        found: dict[str, int] = {}
        notes: list[str] = []
        assigned = None
        if prices:
            found, notes = read_settlement_files(
                prices, day.catalog.instruments, day.trading_day, only_today
            )
        if assignments:
            assigned, more = read_assignments(assignments, day)
            notes = [*notes, *more]
        listed = {name: price for name, price in found.items() if name in day.catalog.refs}
        if found and not listed:
            raise SetupError(
                f"{_names(prices)} has no price for any instrument here; its first is "
                f"{next(iter(found))}.\nCheck that it is the right file. Nothing was changed."
            )
        return cls(prices, listed, assigned, [*notes, *_doubts(day, listed)])

    def is_in(self, day: Day, ended: DayEnded) -> bool:
        """True if that settlement has all that is given here."""
        settled, filed = prices_in(ended), assignments_in(ended)
        if self.assignments is not None and (
            filed is None or lots_in(filed) != lots_in(self.assignments)
        ):
            return False
        return all(settled.get(day.catalog.refs[it]) == price for it, price in self.prices.items())

    def assignments_for(self, day: Day) -> Assignments | None:
        """Those that are given, or else those of the day's earlier settlement."""
        return day.assignments if self.assignments is None else self.assignments

    def needs(self, day: Day) -> dict[int, str]:
        """The instruments whose prices the settlement needs, each with one reason."""
        filed, needed = self.assignments_for(day), {}
        rows: defaultdict[int, list[Assignment]] = defaultdict(list)
        for row in filed.rows if filed else ():
            rows[row.account].append(row)
        for ref, trader in enumerate(day.traders):
            needed.update(needed_prices(trader.ledger, None if filed is None else rows[ref]))
        return dict(sorted(needed.items()))

    def check(self, day: Day, outcome: str) -> None:
        """Raises SetupError if there are files, and a needed price is missing or cannot be right.

        `outcome` is a sentence on what has been done so far.
        """
        faults = list(self._faults(day)) if self.files else []
        if faults:
            shown = [f"  {fault}" for fault in faults[:MAX_FAULTS_SHOWN]]
            if more := len(faults) - len(shown):
                shown.append(f"  and {more:,} more")
            heading = f"{_names(self.files)} cannot settle day {day.trading_day}:"
            advice = (
                f"{outcome} Correct the file, or add another with a second --prices. With "
                "--unchecked its prices are taken, and the rest are assumed."
            )
            raise SetupError("\n".join([heading, *shown, advice]))

    def _faults(self, day: Day) -> Iterator[str]:
        for ref, reason in self.needs(day).items():
            it = day.catalog.instruments[ref]
            if (price := self.prices.get(it.id)) is None:
                yield f"it has no price for {it.id}, which is needed because {reason}"
            elif price == 0 and it.kind == Instrument.OPTION:
                if self._is_in_the_money(day, ref):
                    yield f"it gives {it.id} the price 0, but that option is in the money"
            elif price < it.lower_limit or (it.HasField("upper_limit") and price > it.upper_limit):
                yield f"it gives {it.id} the price {yuan(price):f}, outside the day's limits"

    def _is_in_the_money(self, day: Day, ref: int) -> bool:
        option = day.catalog.contract(ref)
        price = self.prices.get(option.underlying.id) if option.underlying else None
        return price is not None and option.in_the_money(price) > option.instrument.tick

    def assumed(self, day: Day, is_again: bool) -> Iterator[AssumedPrice]:
        """Each needed price that no file gives. `is_again` if an earlier settlement supplies it."""
        prices = settlement_prices(day, self.prices)
        for ref, reason in self.needs(day).items():
            it, price = day.catalog.instruments[ref], prices.get(ref)
            if it.id not in self.prices:
                yield AssumedPrice(it, price, _source(day, it, price, is_again), reason)


def _doubts(day: Day, prices: Mapping[str, int]) -> Iterator[str]:
    """Warns once of each index whose price disagrees with that of an option that it pays today."""
    doubted = set()
    for name, price in prices.items():
        option = day.catalog.contract(day.catalog.refs[name])
        index = option.underlying
        if not (index and option.expires_today and option.rules.pays_cash and index.id in prices):
            continue
        worth = max(option.in_the_money(prices[index.id]), 0)
        if abs(worth - price) > option.instrument.tick and index.id not in doubted:
            doubted.add(index.id)
            yield (
                f"WARNING: {name} is given the price {yuan(price):f}, but pays {yuan(worth):f}, "
                f"since {index.id} is given {yuan(prices[index.id]):f}. Check that this is the "
                "index's final settlement price, and not its close."
            )


def _names(files: Sequence[Path]) -> str:
    return " with ".join(map(str, files))


def _source(day: Day, instrument: Instrument, price: int | None, is_again: bool) -> Source:
    if price is None:
        return "cost"
    if is_again:
        return "already fixed price"
    # The primary may have had a tick that the flow has not.
    is_previous = price == instrument.pre_settlement and price != last_price(day, instrument.ref)
    return "previous settlement price" if is_previous else "last price"
