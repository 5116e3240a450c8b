"""A table's rows: values by meaning, errors that locate the cell, and counts of skipped rows."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from ydops.backoffice.tables.cells import (
    BadCell,
    DateOrder,
    DecimalMark,
    Quantity,
    code,
    is_absent,
    parse_date,
    unguarded,
)
from ydops.backoffice.tables.columns import Column, NumberColumn, RateColumns
from ydops.backoffice.tables.files import Rewritten
from ydops.backoffice.tables.rates import Parts, RateCell, add_cell
from ydops.backoffice.tables.units import Unit
from ydproto.errors import SetupError

T = TypeVar("T")

_LONGEST_QUOTE = 40
_YES_OR_NO = {
    **dict.fromkeys(["yes", "y", "true", "1", "是"], True),
    **dict.fromkeys(["no", "n", "false", "0", "否"], False),
}


@dataclass
class Header:
    """What a table's rows share: their source, columns and ways of writing numbers and dates."""

    source: str
    """The file, and the sheet if there is one."""
    headings: list[str]
    places: dict[Column, int]
    secret: bool
    mark: DecimalMark = DecimalMark.POINT
    order: DateOrder | None = None
    guess: str | None = None
    """The code page, if it had to be guessed."""
    units: Mapping[Column, Unit] = field(default_factory=dict)
    """The units that the headings, or the title, give."""
    # A day of ticks repeats a few hundred prices, so each spelling is parsed once.
    parsed: dict[tuple[Column, str], int | None] = field(default_factory=dict)
    rates: dict[tuple[object, ...], Parts] = field(default_factory=dict)

    @cached_property
    def name(self) -> str:
        """The source without its folder."""
        return Path(self.source).name


@dataclass(slots=True)
class Row:
    header: Header
    line: int
    cells: dict[Column, str]

    def verbatim(self, column: Column) -> str:
        """The cell without the spaces around it; `N/A` is text like any other."""
        cell = self.cells.get(column, "").strip()
        # This is how exports stop a spreadsheet from turning 007 into 7.
        if cell.startswith('="') and cell.endswith('"'):
            return cell[2:-1]
        return unguarded(cell) if "'" in cell and not self.header.secret else cell

    def text(self, column: Column) -> str | None:
        cell = self.verbatim(column)
        return None if is_absent(cell) else cell

    def identifier(self, column: Column, max_bytes: int) -> str:
        """Text that must be there, and must fit a fixed field on the wire."""
        cell = self.verbatim(column)
        if not cell:
            raise self.error(column, "is empty. Fill it in, or delete the row")
        if isinstance(self.cells[column], Rewritten):
            raise self.error(
                column, "was turned into a number or date. Format it as text and type it again"
            )
        if not cell.isprintable():
            raise self.error(column, "holds a character that cannot be printed. Type it again")
        if self.header.guess and not cell.isascii():
            raise self.error(column, "is neither UTF-8 nor Chinese in GBK. Save the file as UTF-8")
        if len(cell.encode()) > max_bytes:
            raise self.error(column, f"is longer than {max_bytes} bytes. Shorten it")
        return cell

    def key(self, column: Column, max_bytes: int) -> str:
        """The identifier that says what the row is about."""
        cell = self.identifier(column, max_bytes)
        if cell.startswith("#"):
            raise self.error(column, "looks commented out. Delete the row, or the #")
        return cell

    def number(self, column: NumberColumn) -> int | None:
        if column.rate is not None:
            return self._rate(column.rate).get(column)
        key = (column, self.cells.get(column, ""))
        parsed = self.header.parsed
        if key not in parsed:
            parsed[key] = self._parse(column, column.quantity)
        return parsed[key]

    def signed(self, column: NumberColumn) -> int | None:
        """The number, in a row where it may be negative."""
        if column.rate is not None:
            return self.number(column)
        return self._parse(column, replace(column.quantity, signed=True))

    def _parse(self, column: Column, quantity: Quantity) -> int | None:
        header = self.header
        try:
            return quantity.parse(self.verbatim(column), header.mark, header.units.get(column))
        except BadCell as problem:
            raise self.error(column, str(problem)) from None

    def _rate(self, rate: RateColumns) -> Parts:
        cells = self._rate_cells(rate)
        if rate.general and not cells:
            cells = self._rate_cells(rate.general)
        elif rate.general and rate.is_margin and cells[0].column is rate.by_volume:
            # MarginRatio is the share on both sides, to which a side may add a sum for each lot.
            cells += [each for each in self._rate_cells(rate.general) if each.column.is_share]
        key = (rate, *cells)
        if key not in self.header.rates:
            parts: Parts = {}
            for cell in cells:
                try:
                    add_cell(parts, rate, cell, self.header.mark, is_alone=not cells[1:])
                except BadCell as problem:
                    raise self.error(cell.column, str(problem)) from None
            self.header.rates[key] = parts
        return self.header.rates[key]

    def _rate_cells(self, rate: RateColumns) -> list[RateCell]:
        return [
            RateCell(column, self.heading(column), self.header.units.get(column), text)
            for column in rate.columns
            if column in self.cells and (text := self.text(column)) is not None
        ]

    def date(self, column: Column) -> int | None:
        """The cell's date, as YYYYMMDD."""
        try:
            return parse_date(self.verbatim(column), self.header.order)
        except BadCell as problem:
            raise self.error(column, str(problem)) from None

    def choice(self, column: Column, meanings: Mapping[str, T], advice: str) -> T | None:
        if (cell := self.text(column)) is None:
            return None
        if code(cell) not in meanings:
            raise self.error(column, f"is not understood. Write {advice}")
        return meanings[code(cell)]

    def switch(self, column: Column) -> bool | None:
        return self.choice(column, _YES_OR_NO, "yes or no")

    def need(self, column: Column, value: T | None) -> T:
        if value is None:
            raise self.error(column, "is missing. Fill it in, or delete the row")
        return value

    def heading(self, column: Column) -> str:
        place = self.header.places.get(column)
        return column.name if place is None else self.header.headings[place]

    def where(self, column: Column) -> str:
        return f"{self.header.source}, line {self.line}, column {self.heading(column)}"

    def error(self, column: Column, problem: str) -> SetupError:
        cell = self.verbatim(column)
        if len(cell) > _LONGEST_QUOTE:
            cell = cell[:_LONGEST_QUOTE] + "..."
        subject = "the value" if self.header.secret or not cell else repr(cell)
        return SetupError(f"{self.where(column)}: {subject} {problem}.")


class Skip(Exception):
    """A sound row that is of no use here. The message reads on from "skipped 3 rows"."""


class Tally:
    """Counts the rows that were taken, and those that were skipped for each reason."""

    def __init__(self) -> None:
        self.taken = 0
        self._skipped: dict[str, list[int]] = {}

    def each(self, rows: Iterable[Row], take: Callable[[Row], object]) -> "Tally":
        for row in rows:
            try:
                take(row)
                self.taken += 1
            except Skip as reason:
                self._skipped.setdefault(str(reason), []).append(row.line)
        return self

    def note(self, gave: str) -> str:
        skipped = (
            f"skipped {count(len(lines), 'row')} {reason} "
            f"({'first at ' if lines[1:] else ''}line {min(lines)})"
            for reason, lines in self._skipped.items()
        )
        return "; ".join([gave, *skipped])


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
