"""A table's rows: values by meaning, and errors that say where the cell is."""

from dataclasses import dataclass, field

from ydops.tables.cells import BadCell, DecimalMark, is_absent
from ydops.tables.columns import Column, NumberColumn
from ydops.tables.workbook import Rewritten
from ydproto.errors import SetupError

_LONGEST_QUOTE = 40


@dataclass
class Header:
    source: str
    """The file, and the sheet if there is one."""
    headings: list[str]
    places: dict[Column, int]
    secret: bool
    mark: DecimalMark = DecimalMark.POINT
    # A day of ticks repeats a few hundred prices, so each spelling is parsed once.
    parsed: dict[tuple[Column, str], int | None] = field(default_factory=dict)


@dataclass(slots=True)
class Row:
    header: Header
    line: int
    cells: dict[Column, str]

    def verbatim(self, column: Column) -> str:
        """The cell without the spaces around it; `N/A` is text like any other."""
        cell = self.cells.get(column, "").strip()
        # This is how exports stop a spreadsheet from turning 007 into 7.
        return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell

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
        key = (column, self.cells.get(column, ""))
        parsed = self.header.parsed
        if key not in parsed:
            try:
                parsed[key] = column.quantity.parse(self.verbatim(column), self.header.mark)
            except BadCell as problem:
                raise self.error(column, str(problem)) from None
        return parsed[key]

    def where(self, column: Column) -> str:
        place = self.header.places.get(column)
        heading = column.name if place is None else self.header.headings[place]
        return f"{self.header.source}, line {self.line}, column {heading}"

    def error(self, column: Column, problem: str) -> SetupError:
        cell = self.verbatim(column)
        if len(cell) > _LONGEST_QUOTE:
            cell = cell[:_LONGEST_QUOTE] + "..."
        subject = "the value" if self.header.secret or not cell else repr(cell)
        return SetupError(f"{self.where(column)}: {subject} {problem}.")
