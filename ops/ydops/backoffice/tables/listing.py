"""Instrument, product, fee, margin and price tables, merged by instrument ID."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence

from ydbooks.money.margin import STOCK
from ydops.backoffice.tables import columns
from ydops.backoffice.tables.facts import Facts
from ydops.backoffice.tables.instruments import build, is_brokers, owner_named, take_rates
from ydops.backoffice.tables.layouts import INSTRUMENTS, PRODUCTS
from ydops.backoffice.tables.names import (
    EVERYTHING,
    STOCK_EXCHANGES,
    AccountNames,
    check_spelling,
    hedge_flag,
    loose_spellings,
    product_code,
    unfamiliar,
)
from ydops.backoffice.tables.reader import Table
from ydops.backoffice.tables.rows import Row, Skip, Tally, count
from ydops.backoffice.tables.terms import (
    FUTURE,
    KINDS,
    MAX_ID_BYTES,
    OPTION,
    SPREAD,
    UNDERLYING,
    Terms,
    has_product_ids,
    instrument_id,
)
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Instrument, Scope

MAX_DEFINED = 200_000
"""The most instrument IDs in the tables, counting those that will be left out."""

_FIELDS: dict[columns.Column, str] = {
    **{column: name for name, column in (columns.TEXT_FIELDS | columns.NUMBER_FIELDS).items()},
    **{column: name for name, parts in columns.RATE_FIELDS.items() for column in parts},
}


class Listing:
    """The merged instruments. Definitions are read first, so rates may come in an earlier file."""

    def __init__(self, carried: Sequence[Instrument], tables: Sequence[Table]) -> None:
        self._has_products = any(table.layout is PRODUCTS for table in tables)
        self._terms = {each.id: Terms(each.id, each) for each in carried}
        self._left_out: dict[str, str] = {}
        by_instrument = [table for table in tables if table.layout is INSTRUMENTS]
        for table in by_instrument:
            self._define(table)
        rows = [row for table in by_instrument for row in table.rows]
        self._describe(rows)
        self._leave_out_what_cannot_trade()
        self._describe(rows)  # again, for the underlyings that the options have brought
        self._products: dict[str, list[Terms]] = defaultdict(list)
        for terms in self._terms.values():
            self._products[terms.product].append(terms)
        self._loose = loose_spellings([*self._products, *self._terms])

    def _defines(self, table: Table) -> bool:
        if table.layout is not INSTRUMENTS:
            return False
        names_product = self._has_products and has_product_ids(table.header)
        return table.has(columns.MULTIPLE, columns.TICK) or names_product

    def _define(self, table: Table) -> None:
        if self._defines(table):
            for row in table.rows:
                # Checked later, and only if it is kept: a spread's ID may well be too long.
                name = row.verbatim(columns.INSTRUMENT)
                self._terms.setdefault(name, Terms(name, row))
                if len(self._terms) > MAX_DEFINED:
                    raise SetupError(
                        f"{row.where(columns.INSTRUMENT)}: the tables define more than "
                        f"{MAX_DEFINED:,} instruments. Leave out those that are not traded."
                    )
        elif not table.has(
            *columns.TERMS, *columns.RATES, columns.EXPIRE_DATE, columns.UPDATE_TIME
        ):
            remarks = "".join(f"; {remark}" for remark in table.remarks)
            raise SetupError(
                f"{table.header.source}: no column holds an instrument's terms, rates or prices"
                f"{remarks}. "
                "Name the columns as CTP does, such as VolumeMultiple, PriceTick, "
                "LongMarginRatio or UpperLimitPrice."
            )

    def _describe(self, rows: Sequence[Row]) -> None:
        for row in rows:
            if terms := self._terms.get(row.verbatim(columns.INSTRUMENT)):
                terms.describe(row)

    def _leave_out_what_cannot_trade(self) -> None:
        # Spreads go last, since a leg may be an option that is left out.
        for terms in sorted(self._terms.values(), key=lambda terms: terms.kind == SPREAD):
            if isinstance(terms.origin, Row):
                try:
                    self._admit(terms, terms.origin)
                except Skip as reason:
                    self._left_out[terms.id] = str(reason)
                    del self._terms[terms.id]

    def _admit(self, terms: Terms, row: Row) -> None:
        if terms.kind not in KINDS:
            raise Skip(f"of {terms.kind}s, which are not traded here")
        if terms.kind == SPREAD:
            legs = [self._terms.get(leg) for leg in terms.legs]
            if len(terms.id.encode()) > MAX_ID_BYTES:
                raise Skip(f"of spreads whose ID is longer than {MAX_ID_BYTES} bytes")
            if len(legs) != 2 or len(set(terms.legs)) != 2:
                raise Skip("of spreads that do not name two different legs")
            if not all(leg and leg.kind in (FUTURE, OPTION) for leg in legs):
                raise Skip("of spreads with a leg that no file defines")
        instrument_id(row)
        if terms.kind == OPTION:
            terms.underlying = self._underlying(terms, row)

    def _underlying(self, option: Terms, row: Row) -> str:
        names = option.underlyings()
        for name in names:
            if name in self._terms and self._terms[name].kind in (FUTURE, UNDERLYING):
                return name
        name = names[-1]
        if name in self._terms or option.exchange not in {"CFFEX", *STOCK_EXCHANGES}:
            raise Skip("of options on a future that no file defines")
        self._terms[name] = Terms(name, row, UNDERLYING)
        self._terms[name].rows[columns.EXCHANGE] = option.rows[columns.EXCHANGE]
        return name

    def merge(self, table: Table, accounts: AccountNames, facts: Facts) -> str:
        """Takes the table's numbers, and says what it gave."""
        is_recording = table.has(columns.UPDATE_TIME) and not self._defines(table)
        has_rates = table.has(*columns.RATES)
        wanted = [column for column in columns.TERMS if table.has(column)]
        firsts: dict[tuple[object, ...], Row] = {}
        reached: dict[str, str] = {}

        def take(row: Row) -> None:
            key = _key(row)
            scope, subjects = self._subjects(row, key)
            if has_rates:
                take_rates(row, scope, subjects, accounts, facts)
            for terms in subjects:
                # What a table of products says of order sizes and the like is only a default.
                if table.layout is INSTRUMENTS or not terms.carried.id:
                    terms.take(row, wanted, overrides=table.layout is INSTRUMENTS)
                self._take_underlying(terms, row)
                reached[terms.id] = terms.kind
            if not is_recording:
                whose = (*owner_named(row), hedge_flag(row))
                _check_repeat(firsts.setdefault((row.verbatim(key), *whose), row), row, key)

        # A product goes before its contracts, so that those win.
        rows = sorted(table.rows, key=lambda row: row.verbatim(_key(row)) in self._terms)
        tally = Tally().each(rows, take)
        kinds = Counter(reached.values())
        gave = ", ".join(count(kinds[kind], kind) for kind in KINDS if kinds[kind])
        if self._defines(table):
            return tally.note(gave or "no instrument")
        what = "rates" if has_rates else "terms" if table.layout is PRODUCTS else "prices"
        return tally.note(f"{what} for {gave or 'no instrument'}")

    def _subjects(self, row: Row, key: columns.Column) -> tuple[Scope, list[Terms]]:
        name = row.verbatim(key)
        if key is columns.INSTRUMENT:
            if name in self._left_out:
                raise Skip(self._left_out[name])
            if name in self._terms:
                return Scope(instrument=name), [self._terms[name]]
            if not name:
                instrument_id(row)
        if name in EVERYTHING and is_brokers(row.header):  # skipped, a client's rate would be lost
            raise row.error(key, "names no product or instrument. Give a row for each")
        if name not in self._products and (name := product_code(name)) not in self._products:
            if name not in self._terms:
                check_spelling(row, key, self._loose)
            what = "instruments" if key is columns.INSTRUMENT else "products"
            raise Skip(f"for {what} that no file defines")
        return Scope(product=name), self._products[name]

    def _take_underlying(self, option: Terms, row: Row) -> None:
        if option.kind != OPTION or columns.UNDERLYING_CLOSE not in row.cells:
            return
        name = option.underlying or list(self._terms)[option.carried.underlying]
        if (underlying := self._terms[name]).kind == UNDERLYING:
            underlying.take(row, [columns.UNDERLYING_CLOSE])
            underlying.title = row.text(columns.UNDERLYING_NAME) or underlying.title

    def instruments(self) -> list[Instrument]:
        return build(list(self._terms.values()))

    def sources(self) -> Iterator[tuple[Hashable, str]]:
        """The file behind each value of an instrument, and behind the instrument as a whole."""
        for terms in self._terms.values():
            whole = terms.origin if isinstance(terms.origin, Row) else None
            for column, row in terms.rows.items():
                whole = whole or row
                if field := _FIELDS.get(column):
                    yield ("instrument", terms.id, field), row.header.name
            if whole:
                yield ("instrument", terms.id, "id"), whole.header.name

    def defaults(self, instruments: Sequence[Instrument]) -> Iterator[str]:
        """Notes on what no file gives for the new instruments."""
        lacking: dict[str, list[str]] = defaultdict(list)
        for instrument, terms in zip(instruments, self._terms.values(), strict=True):
            for note in () if terms.carried.id else self._lacks(instrument, terms):
                lacking[note].append(terms.id)
        # Any name is taken, but a misspelt SHFE would silently change how positions close.
        for code in unfamiliar(each.exchange for each in instruments):
            yield f"{code} is not a known exchange: today's and older lots are one position there"
        for note, ids in lacking.items():
            yield note.format(f"{len(ids)} instruments, such as {ids[0]}" if ids[1:] else ids[0])

    def _lacks(self, instrument: Instrument, terms: Terms) -> Iterator[str]:
        if terms.kind == UNDERLYING and not instrument.pre_close:
            yield "no PreClosePrice for {}: its options are margined as if at the money"
        if terms.kind not in (FUTURE, OPTION):
            return
        rated = terms
        if terms.kind == OPTION and not instrument.HasField("short_margin"):
            rated = self._terms[terms.underlying]
        has_margin = all(rated.has(*rate) for rate in columns.MARGIN_FIELDS.values())
        if not has_margin and not rated.carried.id and instrument.margin_method != STOCK:
            yield "no margin rate for {}: margin is 100% of the contract's value"
        if not terms.has(*columns.TRADE_FEES):
            yield "no fee rate for {}: no fee is charged"


def _key(row: Row) -> columns.Column:
    """The column that says what a row is about. Rates without a contract are its product's."""
    if columns.INSTRUMENT not in row.header.places:
        return columns.PRODUCT
    is_products = row.verbatim(columns.PRODUCT) and not row.verbatim(columns.INSTRUMENT)
    return columns.PRODUCT if is_products else columns.INSTRUMENT


def _check_repeat(first: Row, row: Row, key: columns.Column) -> None:
    """Refuses a row that contradicts an earlier one for the same instrument or product."""
    for column in () if first is row else row.cells:
        if isinstance(column, columns.NumberColumn) and not column.rate:
            differs = row.signed(column) != first.signed(column)
        else:
            differs = row.text(column) != first.text(column) and (
                column not in columns.RATES or _rates(row) != _rates(first)
            )
        if differs:
            raise row.error(
                column,
                f"differs from line {first.line}, which is also for {row.verbatim(key)}. "
                "Keep one of the two rows",
            )


def _rates(row: Row) -> list[int | None]:
    return [row.number(each) for each in columns.RATES if isinstance(each, columns.NumberColumn)]
