"""`ydctl reconcile`: one day's positions, trades and funds against another system's files.

Each file is compared by itself, so that the exchange's and the primary system's can be given
together. A file covers every section that it names. What no file covers is a difference too.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import msgspec

from ydbooks.money.settlement import Settlement
from ydbooks.reference.sessions import day_after, holidays_in
from ydops.backoffice.tables import columns as c
from ydops.backoffice.tables.columns import NumberColumn, fold
from ydops.backoffice.tables.names import MARKET_MAKER, hedge_flag
from ydops.backoffice.tables.positions import position_direction
from ydops.backoffice.tables.rows import Row, Skip, Tally, count
from ydops.verify import their_files as t
from ydops.verify.comparison import Difference, Fill, position_differences, trade_differences
from ydops.verify.their_files import Listing, read_listings
from ydops.verify.their_names import MAX_NAME_BYTES, Only, Section, TheirNames
from ydproto.display import money
from ydproto.enums import Direction, Hedge, Offset, PositionDirection
from ydproto.errors import SetupError
from ydproto.units import to_units
from ydserver.past.replay import Lots, Position, ReplayedDay

_OPENS = {
    **dict.fromkeys(["0", "o", "open", "开", "开仓"], True),
    **dict.fromkeys([*"123456", "c", "close", "closetoday", "closeyesterday", "forceclose"], False),
    **dict.fromkeys(
        ["平", "平仓", "平今", "平昨", "平今仓", "平昨仓", "强平", "强减", "本地强平"], False
    ),
}
_YUAN = frozenset({"", "CNY", "RMB", "人民币"})
_NEEDS_SETTLEMENT = frozenset(
    {"position_profit", "exercise_profit", "balance", "margin", "available", "margin_call"}
)
_IN_THE_FILES = "in the files"


class Reconciliation(msgspec.Struct):
    trading_day: int
    ok: bool
    differences: list[Difference]
    compared: list[str]
    not_compared: list[str]

    def lines(self) -> Iterator[str]:
        yield from (f"Compared: {each}" for each in self.compared)
        yield from (f"NOT COMPARED: {each}" for each in self.not_compared)
        yield from (f"DIFFERENT: {each}" for each in self.differences)
        found = count(len(self.differences), "difference") if self.differences else "no difference"
        yield f"Day {self.trading_day}: {found}."


def reconcile(
    replayed: ReplayedDay, files: Sequence[Path], investors: Mapping[str, str] | None = None
) -> Reconciliation:
    """Reads the files, and compares them with every account."""
    return compare(replayed, read_files(files), Only(), investors or {})


def read_files(files: Sequence[Path]) -> list[Listing]:
    return [listing for path in dict.fromkeys(files) for listing in read_listings(path)]


def days_named(listings: Iterable[Listing]) -> set[int]:
    rows = (row for it in listings for row in ([it.heading] if it.heading else it.table.rows))
    spellings = {row.verbatim(t.DAY): row for row in rows}
    return {day for row in spellings.values() if (day := row.date(t.DAY))}


def compare(
    replayed: ReplayedDay, listings: Sequence[Listing], only: Only, investors: Mapping[str, str]
) -> Reconciliation:
    """Raises SetupError if a file compares nothing. `investors` gives each investor's account."""
    names = TheirNames(replayed, only, investors)
    for listing in (each for each in listings if each.kind == "names"):
        names.learn(listing)
    comparing = _Comparing(replayed, names)
    for listing in (each for each in listings if each.kind != "names"):
        comparing.take(listing)
    for path in dict.fromkeys(each.path for each in listings):
        if path not in comparing.useful and path not in names.useful:
            why = comparing.skipped.get(path, "no other file uses its names")
            raise SetupError(
                f"{path}: nothing in it could be compared with day {replayed.trading_day}: {why}.\n"
                "Check that it is the right file, and the right --day."
            )
    return comparing.finish()


class _Held(NamedTuple):
    account: str
    instrument: str
    is_long: bool
    hedge: int
    volume: int


_T = TypeVar("_T", Fill, _Held)


class _Coverage(Generic[_T]):
    """Our trades, or our positions at one moment, and which sections of them files have covered."""

    def __init__(
        self,
        noun: str,
        names: TheirNames,
        ours: Callable[[str], Iterable[_T]],
        differ: Callable[[Sequence[_T], Sequence[_T], str], Iterable[Difference]],
    ) -> None:
        self.noun = noun
        self.listings: list[Listing] = []
        self._names = names
        self._ours: Callable[[str], Iterable[_T]] = ours
        self._differ: Callable[[Sequence[_T], Sequence[_T], str], Iterable[Difference]] = differ
        self._by_account: dict[str, dict[Section, list[_T]]] = {}
        self._covered: set[Section] = set()

    def compare(self, listing: Listing, owner: str, theirs: Sequence[_T]) -> Iterable[Difference]:
        """A statement covers all that its owner has, and a table the sections that it names."""
        self.listings.append(listing)
        sections = {self._names.section(it.account, it.instrument) for it in theirs}
        sections.update(self._sections(owner) if owner else ())
        self._covered |= sections
        ours = [it for at in sorted(sections) for it in self._sections(at.account).get(at, ())]
        return self._differ(ours, theirs, f"in {listing.path}")

    def finish(self, accounts: Iterable[str], found: Reconciliation) -> None:
        """Adds what no file has covered: as differences, if a table should have had it."""
        if not self.listings:
            return
        tables = [it for it in self.listings if not it.is_statement]
        has_options, lacking, left_out = any(it.has_options for it in tables), [], set()
        for account in accounts:
            for section, items in self._sections(account).items():
                if section in self._covered:
                    continue
                if tables and (has_options or not section.is_options):
                    lacking += items
                else:
                    left_out.add(account)
        found.differences += self._differ(lacking, [], _IN_THE_FILES)
        if left_out:
            why = "in options, which holddata does not list" if tables else "with no statement"
            found.not_compared.append(f"the {self.noun} of {_some(left_out)} {why}")

    def _sections(self, account: str) -> dict[Section, list[_T]]:
        if account not in self._by_account:
            sections = self._by_account[account] = defaultdict(list)
            for item in self._ours(account):
                if self._names.is_wanted(section := self._names.section(account, item.instrument)):
                    sections[section].append(item)
        return self._by_account[account]


class _OurDay:
    """The day's books, account by account, in the forms in which they are compared."""

    def __init__(self, replayed: ReplayedDay) -> None:
        self._replayed = replayed
        self._day = replayed.day
        self._settlement = cache(replayed.settlement)

    def settlement(self, account: str) -> Settlement:
        return self._settlement(self._day.account_refs[account])

    def figure(self, account: str, name: str) -> int:
        settled = self.settlement(account)
        if name == "net_deposit":
            return settled.deposit - settled.withdraw
        return int(getattr(settled, name))

    def trades(self, account: str) -> Iterator[Fill]:
        for it in self._replayed.trade_notices(self._day.account_refs[account]):
            instrument, buys = (
                self._day.catalog.instruments[it.instrument],
                it.direction == Direction.BUY,
            )
            fill = Fill(
                account, instrument.id, buys, to_units(it.price), it.volume, str(it.trade_id)
            )
            opens, fee = it.offset == Offset.OPEN, to_units(it.commission)
            yield fill._replace(opens=opens, hedge=it.hedge, fee=fee)

    def positions_at_start(self, account: str) -> Iterator[_Held]:
        facts = self._day.traders[self._day.account_refs[account]].facts
        for it in (fact.position for fact in facts if fact.HasField("position")):
            yield from self._held(account, it.instrument, it.direction, it.hedge, it.volume)

    def positions(self, account: str) -> Iterator[_Held]:
        """Those that a settled day carries over, or those that an open day has now."""
        if self._replayed.is_settled:
            for row in self.settlement(account).positions:
                yield from self._held(
                    account, row.instrument, row.direction, row.hedge, row.carried
                )
        else:
            for it in self._day.traders[self._day.account_refs[account]].ledger.positions.values():
                yield from self._held(account, it.contract.ref, it.direction, it.hedge, it.volume)

    def _held(self, account: str, ref: int, side: int, hedge: int, lots: int) -> list[_Held]:
        instrument, is_long = self._day.catalog.instruments[ref].id, side == PositionDirection.LONG
        return [_Held(account, instrument, is_long, hedge, lots)] if lots else []


class _Comparing:
    """Compares one table after another."""

    def __init__(self, replayed: ReplayedDay, names: TheirNames) -> None:
        self.useful: set[Path] = set()
        self.skipped: dict[Path, str] = {}
        """Why rows of a file were not compared."""
        self._found = Reconciliation(replayed.trading_day, True, [], [], [])
        self._rows = 0
        self._replayed = replayed
        self._names = names
        self._next_day = day_after(replayed.trading_day, holidays_in(replayed.day.facts))
        ours = self._ours = _OurDay(replayed)
        moment = "at the day's end" if replayed.is_settled else "as they are now"
        self._trades = _Coverage("trades", names, ours.trades, _differing_trades)
        self._positions = _Coverage(f"positions {moment}", names, ours.positions, _differing_lots)
        self._at_start = _Coverage(
            "positions at the day's start", names, ours.positions_at_start, _differing_lots
        )
        self._funds: list[Listing] = []
        self._funded: set[str] = set()

    def take(self, listing: Listing) -> None:
        path, source, found = listing.path, listing.table.header.source, self._found
        try:
            owner = self._owner(listing)
        except Skip as reason:
            self.skipped[path] = f"skipped a statement {reason}"
            found.not_compared += [f"{source}: {self.skipped[path]}"] * (listing.kind == "funds")
            return
        takers = {"funds": self._take_funds, "trades": self._take_trades}
        tally, what = takers.get(listing.kind, self._take_positions)(listing, owner)
        self._rows += tally.taken
        if tally.taken or not listing.table.rows:
            self.useful.add(path)
            whose = f"{source}, account {owner}" if owner else source
            found.compared.append(f"{whose}: {count(tally.taken, 'row')} of {what}")
        skipped = tally.note("").removeprefix("; ")
        self.skipped.setdefault(path, skipped)
        found.not_compared += (f"{source}: {it}" for it in (skipped, *listing.table.remarks) if it)

    def finish(self) -> Reconciliation:
        found, accounts = self._found, self._names.only.accounts or self._replayed.day.account_refs
        self._trades.finish(accounts, found)
        self._positions.finish(accounts, found)
        self._at_start.finish(accounts, found)
        self._finish_funds(accounts)
        if not (self._rows or found.differences):
            raise SetupError(
                f"The files have no row to compare with day {found.trading_day}.\n"
                "Give a file that has trades, positions or funds."
            )
        given = {
            "trades": self._trades.listings,
            "positions": self._positions.listings or self._at_start.listings,
            "funds": self._funds,
        }
        found.not_compared += (f"{it}, since no file has any" for it in given if not given[it])
        found.ok = not found.differences
        return found

    def _owner(self, listing: Listing) -> str:
        """A statement's account; empty for a table."""
        if listing.heading is None:
            return ""
        self._is_of_next_day(listing.heading, can_be=False)
        return self._names.account(listing.heading)

    def _is_of_next_day(self, row: Row, can_be: bool = True) -> bool:
        """True if a row is of the next day, which starts as this one ends. Skips other days'."""
        day = row.date(t.DAY)
        if day in (None, self._replayed.trading_day):
            return False
        if can_be and day == self._next_day and self._replayed.is_settled:
            return True
        raise Skip(f"of day {day}")

    def _starts_next_day(self, row: Row) -> bool:
        """For a start-of-day table: one without a date is the next day's, once this is settled."""
        return self._is_of_next_day(row) if row.text(t.DAY) else self._replayed.is_settled

    def _take_trades(self, listing: Listing, owner: str) -> tuple[Tally, str]:
        theirs: list[Fill] = []

        def take(row: Row) -> None:
            if not owner:  # a statement's trades may bear the date of the evening before
                self._is_of_next_day(row, can_be=False)
            instrument = self._names.instrument(row)
            account = owner or self._names.account(row, instrument.exchange)
            theirs.append(_fill(row, account, instrument.id))

        tally = Tally().each(listing.table.rows, take)
        self._found.differences += self._trades.compare(listing, owner, theirs)
        extras = {"offset": t.OFFSET, "hedge flag": c.HEDGE, "fee": t.FEE}
        more = "".join(f", {name}" for name, column in extras.items() if listing.table.has(column))
        return tally, f"trades (side, price, lots{more})"

    def _take_positions(self, listing: Listing, owner: str) -> tuple[Tally, str]:
        table, theirs = listing.table, defaultdict[_Coverage[_Held], list[_Held]](list)
        lots = t.CARRIED if table.has(t.CARRIED) and self._replayed.is_settled else c.POSITION

        def take(row: Row) -> None:
            is_start_of_day = table.has(lots) and fold(row.heading(lots)) == "preposition"
            is_at_start = not self._starts_next_day(row) and is_start_of_day
            instrument = self._names.instrument(row)
            account = owner or self._names.account(row, instrument.exchange)
            theirs[self._at_start if is_at_start else self._positions] += (
                _Held(account, instrument.id, is_long, _hedge(row), volume)
                for is_long, volume in _sides(row, lots)
            )

        tally = Tally().each(table.rows, take)
        for coverage in list(theirs) or [self._positions]:
            self._found.differences += coverage.compare(listing, owner, theirs[coverage])
        return tally, " and ".join(coverage.noun for coverage in theirs)

    def _take_funds(self, listing: Listing, owner: str) -> tuple[Tally, str]:
        compared: dict[str, None] = {}
        put_off: dict[str, None] = {}

        def take(row: Row) -> None:
            figures = self._figures(listing, row)
            account = owner or self._names.account(row)
            if not self._replayed.is_settled:
                put_off.update({name: None for name in figures if name in _NEEDS_SETTLEMENT})
                figures = {name: it for name, it in figures.items() if name not in put_off}
            if not figures:
                raise Skip("with no figure that can be compared")
            self._funded.add(account)
            compared.update(dict.fromkeys(figures))
            for name, theirs in figures.items():
                self._compare_figure(account, name, money(theirs), f"in {listing.path}")

        self._funds.append(listing)
        tally = Tally().each(listing.table.rows, take)
        if put_off:
            note = f"{listing.path}: {', '.join(put_off)}, since the day is not settled"
            self._found.not_compared.append(note)
        return tally, f"funds ({', '.join(compared)})"

    def _figures(self, listing: Listing, row: Row) -> dict[str, int]:
        """A row's figures, each under the name of the one here that it should equal."""
        if row.verbatim(c.CURRENCY).upper() not in _YUAN:
            raise Skip("in other currencies")
        if self._names.only.exchanges:
            raise Skip("of funds, which --exchange leaves out")
        columns, table = t.FIGURES, listing.table
        is_start_of_day = table.has(columns["pre_balance"]) and not table.has(columns["balance"])
        if self._is_of_next_day(row) or (is_start_of_day and self._starts_next_day(row)):
            columns = {"balance": columns["pre_balance"]}
        return {name: it for name in columns if (it := row.number(columns[name])) is not None}

    def _compare_figure(self, account: str, name: str, theirs: str, where: str) -> None:
        if (ours := money(self._ours.figure(account, name))) != theirs:
            subject = f"the {name} of {account}"
            self._found.differences.append(Difference(subject, ours, theirs, where, account))

    def _finish_funds(self, accounts: Iterable[str]) -> None:
        if not self._funds or self._names.only.exchanges:
            return
        name = "balance" if self._replayed.is_settled else "pre_balance"
        rest = [it for it in accounts if it not in self._funded and self._ours.figure(it, name)]
        if not all(listing.is_statement for listing in self._funds):
            for account in rest:
                self._compare_figure(account, name, "missing", _IN_THE_FILES)
        elif rest:
            self._found.not_compared.append(f"the funds of {_some(rest)} with no statement")


def _fill(row: Row, account: str, instrument: str) -> Fill:
    buys = position_direction(row, c.DIRECTION) == PositionDirection.LONG
    price, lots = (row.need(each, row.number(each)) for each in (t.TRADE_PRICE, t.TRADE_LOTS))
    trade_id = row.identifier(t.TRADE_ID, MAX_NAME_BYTES) if row.text(t.TRADE_ID) else None
    opens = row.choice(t.OFFSET, _OPENS, "open or close")
    terms = account, instrument, buys, price, lots, trade_id and trade_id.lstrip("0")
    return Fill(*terms, opens=opens, hedge=_hedge(row) or None, fee=row.number(t.FEE))


def _sides(row: Row, lots: NumberColumn) -> list[tuple[bool, int]]:
    """Whether the row's lots are long, and how many they are. A row may have both sides."""
    if c.DIRECTION not in row.header.places:
        sides = (True, c.LONG_POSITION), (False, c.SHORT_POSITION)
        return [(is_long, row.number(column) or 0) for is_long, column in sides]
    is_long = position_direction(row, c.DIRECTION) == PositionDirection.LONG
    return [(is_long, row.need(lots, row.number(lots)))]


def _hedge(row: Row) -> int:
    flag = hedge_flag(row)
    return Hedge.SPECULATION if flag == MARKET_MAKER else flag


def _differing_trades(
    ours: Sequence[Fill], theirs: Sequence[Fill], where: str
) -> Iterable[Difference]:
    return trade_differences(ours, theirs, where, same_ids=False)


def _differing_lots(
    ours: Sequence[_Held], theirs: Sequence[_Held], where: str
) -> Iterable[Difference]:
    return position_differences(_added_up(ours), _added_up(theirs), where)


def _added_up(rows: Iterable[_Held]) -> Lots:
    lots: Lots = Counter()
    for row in rows:
        lots[Position(*row[:-1])] += row.volume
    return lots


def _some(accounts: Collection[str]) -> str:
    return f"{count(len(accounts), 'account')} ({'first ' * (len(accounts) > 1)}{min(accounts)})"
