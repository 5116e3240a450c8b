"""A table's header: which row it is, which kind of table it starts, and what it leaves unread."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

from ydops.backoffice.tables import units
from ydops.backoffice.tables.cells import is_number
from ydops.backoffice.tables.columns import ACCOUNT, CUSTOMER, RATES, Column, fold
from ydops.backoffice.tables.layouts import EVERYWHERE_IGNORED, Export, Headerless, Layout
from ydops.backoffice.tables.units import Measure, Unit
from ydproto.errors import SetupError

NumberedRow = tuple[int, list[str]]
"""A line number, and the cells that start on it."""

_MOST_NAMED = 20
_MISSPELT, _CLOSE, _LIKELY = 0.85, 0.8, 0.75
"""How like a known heading one must be: to be a slip, to be suspected, and to be suggested."""
_RATES = frozenset(each for column in RATES for each in column.spellings)
_SMALL_NUMBER = re.compile(r"\d{0,5}([.,]\d+)?")

# These are searched for in a heading's lower-case words. "Ratio" must not be found in "Expiration".
_OWNER = re.compile(
    r"客户|投资[者人]|[账帐][号户]|户[号名]|资金号|用户|会员|交易编码|交易员|姓名|组(?!合)|营业部"
    r"|account|\bacct?\b|client|\bcust|investor|\buser|trader|owner|member|group|holder"
)
_RATE = re.compile(r"率|比例|折扣|加收|[万千百]分|[%‰‱]|(ratio|rate)s?\b|(ratio|rate)by|percent")
_CHARGE = re.compile(r"费|保证金|佣金|margin|mrg|fees?\b|commi|\bcomm\b|charge")
# Figures of the market or of an account, which are shares but are charged to nobody.
_RESULT = re.compile(
    r"涨|跌|振幅|波动|收益|换手|盈亏|风险[度率]"
    r"|\bchange|chg|amplitude|volatility|yield|return"
    r"|turnover|profit|pnl|risk ?degree|product ?group"
)
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|_")


@dataclass(frozen=True)
class TableStart:
    """A row that may be the header, or the first row of a table that has none."""

    layout: Layout
    line: int
    headings: list[str]
    places: dict[Column, int]
    fixed: Headerless | None = None
    export: Export | None = None

    @property
    def size(self) -> int:
        """How many of the headings are read."""
        return len(set(self.places.values()))

    @property
    def missing(self) -> list[str]:
        names = [column.name for column in self.layout.required if column not in self.places]
        if self.layout.one_of and self.places.keys().isdisjoint(self.layout.one_of):
            names += [column.name for column in self.layout.one_of[:3]]
        return names

    @property
    def unknown(self) -> dict[int, str]:
        """The headings, by place, that are neither read nor known to be of no use here."""
        if self.fixed or self.export:
            return {}
        read, ignored = set(self.places.values()), _ignored(self.layout)
        return {
            place: heading
            for place, heading in enumerate(self.headings)
            if place not in read and ignored.isdisjoint(_spellings(heading))
        }

    @property
    def units(self) -> dict[Column, Unit]:
        """The unit that each column's heading gives."""
        found = {column: units.in_heading(self.headings[at]) for column, at in self.places.items()}
        return {
            column: unit
            for column, (_, unit) in found.items()
            if unit and fold(self.headings[self.places[column]]) not in column.headings
        }


@lru_cache(maxsize=64)
def _ignored(layout: Layout) -> frozenset[str]:
    return frozenset(map(fold, f"{EVERYWHERE_IGNORED} {layout.ignored}".split()))


@lru_cache(maxsize=64)
def _known(layout: Layout) -> frozenset[str]:
    return frozenset(heading for column in layout.columns for heading in column.headings)


@lru_cache(maxsize=1024)
def _spellings(heading: str) -> tuple[str, ...]:
    """What a heading may stand for: itself, the part of a rate that its unit implies, its stem."""
    stem, unit = units.in_heading(heading)
    if unit is None:
        return (fold(heading),)
    part = "按金额" if unit.measure is Measure.SHARE else "按手"
    return fold(heading), fold(stem) + part, fold(stem)


def _keys(headings: Sequence[str], layout: Layout) -> list[str]:
    """Each heading as the layout's columns spell it, or else empty."""
    known = _known(layout)
    return [next((key for key in _spellings(each) if key in known), "") for each in headings]


def find_start(opening: Iterable[NumberedRow], layouts: Sequence[Layout]) -> TableStart:
    """Finds the header: the first of the rows that name the most columns."""
    best = TableStart(layouts[0], 0, [], {})
    is_first = True
    for line, cells in opening:
        start = _fixed(line, cells, layouts, is_first) or _header(line, cells, layouts)
        if start.size > best.size:
            best = start
        if start.fixed and not start.fixed.is_vague:  # this is data, so no header follows
            break
        is_first = is_first and "".join(cells).lstrip().startswith("#")
    return best


def _fixed(
    line: int, cells: list[str], layouts: Sequence[Layout], is_first: bool
) -> TableStart | None:
    for layout in layouts:
        for fixed in layout.headerless:
            if (is_first or not fixed.is_vague) and fixed.fits(cells):
                return TableStart(
                    layout, line, list(fixed.header), _places(fixed.header, layout), fixed
                )
    return None


def _header(line: int, cells: list[str], layouts: Sequence[Layout]) -> TableStart:
    headings = [" ".join(cell.split()) for cell in cells]
    while headings and not headings[-1]:
        headings.pop()
    spelt = {key for heading in headings for key in _spellings(heading)}
    fitting = [layout for layout in layouts if not _known(layout).isdisjoint(spelt)]
    starts = [_start(layout, line, headings) for layout in fitting or layouts[:1]]
    nearest = max(starts, key=lambda start: start.size)
    whole = next((start for start in starts if not start.missing), nearest)
    # Positions that lack a column must not pass for a table of prices, which needs so few.
    lacks_one_of_several = len(nearest.missing) == 1 < len(nearest.layout.required)
    return nearest if lacks_one_of_several and nearest.size > whole.size else whole


def _start(layout: Layout, line: int, headings: list[str]) -> TableStart:
    folded = [fold(heading) for heading in headings]
    for export in layout.exports:
        if all(fold(name) in folded for name in (*export.reads.values(), *export.marks)):
            places = {column: folded.index(fold(name)) for column, name in export.reads.items()}
            return TableStart(layout, line, headings, places, export=export)
    return TableStart(layout, line, headings, _places(headings, layout))


def _places(headings: Sequence[str], layout: Layout) -> dict[Column, int]:
    keys = {key: place for place, key in enumerate(_keys(headings, layout)) if key}
    found = (
        (column, next((keys[each] for each in column.headings if each in keys), None))
        for column in (layout.columns if keys else ())
    )
    return {column: place for column, place in found if place is not None}


def how_to_start(layouts: Sequence[Layout]) -> str:
    first = layouts[0]
    if any(layout.name != first.name for layout in layouts):
        names = "the columns as docs/brokers/tables.md does, such as InstrumentID or AccountID"
    else:
        names = ", ".join(column.name for column in (*first.one_of[:1], *first.required))
        names += " and the other columns" if first.optional or first.one_of else ""
    return (
        f"Start the table with a header that names {names}, "
        "separated by commas, semicolons or tabs."
    )


def check_start(
    source: str, start: TableStart, opening: Iterable[NumberedRow], layouts: Sequence[Layout]
) -> None:
    where = f"{source}, line {start.line}"
    if not start.places:
        raise SetupError(f"{source}: no header was found. {how_to_start(layouts)}")
    if start.missing:
        known = frozenset().union(*map(_known, layouts))
        strange = [each for each in start.unknown.values() if known.isdisjoint(_spellings(each))]
        columns = [column for layout in layouts for column in layout.columns]
        unread = f" Not understood: {listed(strange, columns)}." if any(strange) else ""
        raise SetupError(
            f"{where}: the header has no column {' or '.join(start.missing)}, "
            f"which a table of {start.layout.name} needs.{unread} "
            "Add or rename it, or check that this is the right file."
        )
    _check_headings(where, start)
    for line, cells in opening:
        filled = [cell.strip() for cell in cells if cell.strip()]
        if line == start.line - 1 and start.layout.has_amounts and _RATE.search("".join(cells[1:])):
            # Such as 保证金率 over 多头 and 空头, which would otherwise be lots.
            raise SetupError(f"{where}: the header has two rows. Give each column one heading.")
        is_full = len(filled) >= max(start.size, 3)
        if line < start.line and is_full and any(map(is_number, filled)):
            raise SetupError(
                f"{source}, line {line}: this looks like data, but the table starts at line "
                f"{start.line}. Move it below the header, or correct or delete it."
            )


def _check_headings(where: str, start: TableStart) -> None:
    keys = _keys(start.headings, start.layout)
    for place in start.places.values():
        if keys[place] and keys.count(keys[place]) > 1:
            raise SetupError(
                f"{where}, column {start.headings[place]}: "
                "the header has this column twice. Delete or rename one."
            )
    unread = [column for column in unread_columns(start) if column is not CUSTOMER]
    for place, heading in start.unknown.items() if start.layout.is_typed else ():
        if not keys[place] and (near := likely(heading, unread, _MISSPELT)):
            raise SetupError(
                f"{where}, column {heading}: there is no such column. "
                f"Rename it to {near}, or delete it."
            )


def unread_columns(start: TableStart) -> list[Column]:
    return [column for column in start.layout.columns if column not in start.places]


def likely(heading: str, columns: Iterable[Column], cutoff: float = _LIKELY) -> str | None:
    """The known heading that was probably meant, if there is one."""
    spelt = {fold(each): each for column in columns for each in column.spellings}
    near = get_close_matches(_spellings(heading)[-1], spelt, n=1, cutoff=cutoff)
    return spelt[near[0]] if near else None


def listed(headings: Sequence[str], columns: Sequence[Column]) -> str:
    """Headings that are not understood, each with the likely one."""
    named = [
        f"{heading[:40]!r}" + (f" (is it {near}?)" if (near := likely(heading, columns)) else "")
        for heading in headings[:_MOST_NAMED]
        if heading
    ]
    more = len(headings) - _MOST_NAMED
    return ", ".join(named) + (f" and {more} more" if more > 0 else "")


def check_unknown(
    source: str, start: TableStart, values: Mapping[int, Collection[str]], is_owned: bool
) -> None:
    """Refuses an unknown column that might hold a rate, or say whose a row is.

    `values` are some of each column's cells. `is_owned` is true if every row names its account.
    """
    for place, heading in start.unknown.items():
        words = _WORD_BREAK.sub(" ", heading).lower()
        if not values[place] or (_RESULT.search(words) and not _CHARGE.search(words)):
            continue
        near = likely(heading, unread_columns(start), _CLOSE)
        is_numbers = all(_SMALL_NUMBER.fullmatch(value) for value in values[place])
        if _might_be_rate(words, values[place], start.layout) or (near in _RATES and is_numbers):
            risk, fix = "might hold a rate", "Name it as docs/brokers/tables.md names rates"
        elif not is_owned and (_OWNER.search(words) or likely(heading, [ACCOUNT], _MISSPELT)):
            risk, fix = "might say whose each row is", "Give IDs under the heading account"
            near = likely(heading, unread_columns(start), _MISSPELT)
        else:
            continue
        if near or ACCOUNT not in start.layout.columns:
            fix = f"Rename it to {near}" if near else "Check that this is the right file"
        raise SetupError(
            f"{source}, line {start.line}, column {heading or place + 1}: a table of "
            f"{start.layout.name} does not read this column, but it {risk}. "
            f"{fix}, or delete the column."
        )


def _might_be_rate(words: str, values: Iterable[str], layout: Layout) -> bool:
    if _RATE.search(words) or (_CHARGE.search(words) and not layout.has_amounts):
        return True
    found = (units.in_cell(value) for value in values)
    rates = Measure.SHARE | Measure.YUAN_A_LOT
    return any(unit and unit.measure in rates and is_number(number) for number, unit in found)
