"""Instrument, fee, margin and price tables, merged by instrument ID."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ydops.tables import columns
from ydops.tables.exchanges import exchange_refs, unfamiliar
from ydops.tables.reader import Table, read_table
from ydops.tables.rows import Row
from ydops.tables.terms import Terms, instrument_id
from ydproto.errors import SetupError
from ydproto.generated import day_pb2

MAX_INSTRUMENTS = 20_000

# CTP's codes, and the words that people type for them.
_CLASSES = {
    "future": ("1", "future", "futures", "期货"),
    "option": ("2", "6", "option", "options", "期权", "期货期权", "现货期权"),
    "spread": ("3", "spread", "combination", "组合"),
    "spot contract": ("4", "spot", "即期"),
    "EFP contract": ("5", "efp", "期转现"),
    "TAS contract": ("7", "tas"),
}
_CLASS_OF = {code: name for name, codes in _CLASSES.items() for code in codes}

# Rates are loaded for speculation and for all investors; other rows are skipped for this reason.
_APPLIES_IF = (
    (columns.HEDGE, {"1", "speculation", "投机"}, "not for speculation"),
    (columns.INVESTOR_RANGE, {"1", "all", "所有"}, "for particular investors"),
)
_ABSOLUTE = {"0", "false", "no", "否"}


@dataclass(frozen=True)
class Loaded:
    instruments: list[day_pb2.Instrument]
    notes: list[str]
    """Short sentences for the operator: what each file gave, and which defaults apply."""


def load_instruments(paths: Sequence[Path]) -> Loaded:
    tables = [_read(path) for path in paths]
    catalogue = _Catalogue(tables)
    notes = [
        f"{path.name}: {catalogue.merge(table)}" for path, table in zip(paths, tables, strict=True)
    ]
    futures = list(catalogue.futures.values())
    sources = ", ".join(map(str, paths)) or "No file was given"
    if not futures:
        raise SetupError(
            f"{sources}: no future is defined, and only futures are loaded. Add a table of "
            "futures with the columns InstrumentID, ExchangeID, VolumeMultiple and PriceTick."
        )
    if len(futures) > MAX_INSTRUMENTS:
        raise SetupError(
            f"{sources}: {len(futures):,} futures are more than the limit of "
            f"{MAX_INSTRUMENTS:,}. Leave out those that are not traded."
        )
    refs = exchange_refs(terms.exchange for terms in futures)
    instruments = [terms.instrument(ref, refs) for ref, terms in enumerate(futures)]
    # Any name is taken, but a misspelt SHFE would silently change how positions close.
    notes += [
        f"{code} is not a known exchange: today's and older lots are one position there"
        for code in unfamiliar(refs)
    ]
    return Loaded(instruments, notes + _default_notes(futures))


def _read(path: Path) -> Table:
    table = read_table(path, columns.INSTRUMENTS)
    if not table.has(*columns.NUMBERS):
        raise SetupError(
            f"{path}: no column holds an instrument's terms, rates or prices. Name the columns as "
            "CTP does, such as VolumeMultiple, PriceTick, LongMarginRatio or UpperLimitPrice."
        )
    return table


def _defines(table: Table) -> bool:
    return table.has(columns.MULTIPLE, columns.TICK)


class _Catalogue:
    """Learns first which futures exist, so that a rate table may come before their definition."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self._defined: dict[str, Terms] = {}
        for table in filter(_defines, tables):
            for row in table.rows:
                # Checked later, and for futures only: a spread's ID may well be too long.
                name = row.verbatim(columns.INSTRUMENT)
                self._defined.setdefault(name, Terms(name, row))
        for table in tables:
            for row in table.rows:
                if terms := self._defined.get(row.verbatim(columns.INSTRUMENT)):
                    terms.describe(row)
        self.futures = {
            name: terms for name, terms in self._defined.items() if _class(terms) == "future"
        }
        self._products: dict[str, list[Terms]] = defaultdict(list)
        for terms in self.futures.values():
            self._products[terms.product].append(terms)

    def merge(self, table: Table) -> str:
        """Takes the table's numbers, and says what it gave."""
        skipped: Counter[str] = Counter()
        other_classes: Counter[str] = Counter()
        rows = []
        for row in table.rows:
            name = row.verbatim(columns.INSTRUMENT)
            if name in self._defined and name not in self.futures:
                other_classes[_class(self._defined[name])] += 1
            elif reason := self._reason_to_skip(row):
                skipped[reason] += 1
            else:
                rows.append(row)
        if _defines(table) or not table.has(columns.UPDATE_TIME):
            _check_repeats(rows)
        reached = set()
        # Products go first, so that a contract's own row overrides its product's.
        for row in sorted(rows, key=lambda row: row.verbatim(columns.INSTRUMENT) in self.futures):
            _check_absolute(row)
            for terms in self._subjects(row):
                terms.take_numbers(row)
                reached.add(terms.id)
        return _summary(table, len(reached), other_classes, skipped)

    def _subjects(self, row: Row) -> list[Terms]:
        name = row.verbatim(columns.INSTRUMENT)
        if not name or name in self.futures:
            return [self.futures[instrument_id(row)]]
        return self._products.get(name, [])

    def _reason_to_skip(self, row: Row) -> str | None:
        if not self._subjects(row):
            return "for instruments that no file defines"
        for column, wanted, reason in _APPLIES_IF:
            if (code := row.text(column)) is not None and _code(code) not in wanted:
                return reason
        return None


def _code(text: str) -> str:
    # A table that has been through a data frame says 1.0 for 1.
    whole, _, decimals = text.partition(".")
    return (text if decimals.strip("0") else whole).lower()


def _class(terms: Terms) -> str:
    code = terms.text(columns.PRODUCT_CLASS) or "future"
    return _CLASS_OF.get(_code(code), f"class {code!r} row")


def _check_absolute(row: Row) -> None:
    if _code(row.text(columns.IS_RELATIVE) or "0") not in _ABSOLUTE:
        raise row.error(
            columns.IS_RELATIVE,
            "makes this rate an addition to the exchange's. Give the whole rate, and 0 here",
        )


def _check_repeats(rows: Iterable[Row]) -> None:
    """Only a recording may say two things of one instrument."""
    firsts: dict[str, Row] = {}
    for row in rows:
        name = row.verbatim(columns.INSTRUMENT)
        first = firsts.setdefault(name, row)
        if first is row:
            continue
        differing = [
            *(each for each in columns.TEXT_FIELDS.values() if row.text(each) != first.text(each)),
            *(each for each in columns.NUMBERS if row.number(each) != first.number(each)),
        ]
        if differing:
            raise row.error(
                differing[0],
                f"differs from line {first.line}, which is also for {name}. "
                "Keep one of the two rows",
            )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _summary(table: Table, futures: int, other_classes: Counter[str], skipped: Counter[str]) -> str:
    gives = _count(futures, "future")
    if not _defines(table):
        is_rates = any(table.has(*rate) for rate in columns.RATE_FIELDS.values())
        gives = f"{'rates' if is_rates else 'prices'} for {gives}"
    parts = [gives]
    if total := other_classes.total():
        kinds = ", ".join(_count(number, kind) for kind, number in other_classes.most_common())
        rows = "1 row that is not a future" if total == 1 else f"{total} rows that are not futures"
        parts.append(f"skipped {rows} ({kinds})")
    parts += [f"skipped {_count(number, 'row')} {reason}" for reason, number in skipped.items()]
    return "; ".join(parts)


def _default_notes(futures: Sequence[Terms]) -> list[str]:
    margins, fees = columns.MARGIN_FIELDS.values(), columns.FEE_FIELDS.values()
    lacking = {
        "no margin rate for {}: margin is 100% of the contract's value": [
            terms for terms in futures if not all(terms.has(*rate) for rate in margins)
        ],
        "no fee rate for {}: no fee is charged": [
            terms for terms in futures if not any(terms.has(*rate) for rate in fees)
        ],
    }
    return [note.format(_naming(some)) for note, some in lacking.items() if some]


def _naming(some: Sequence[Terms]) -> str:
    return some[0].id if len(some) == 1 else f"{len(some)} futures, such as {some[0].id}"
