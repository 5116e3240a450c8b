"""Finding the row at which a table starts, and what kind of table it is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from ydops.tables.cells import is_number
from ydops.tables.columns import Column, fold
from ydops.tables.layouts import Headerless, Layout
from ydproto.errors import SetupError

Record = tuple[int, list[str]]
"""A line number, and the cells that start on it."""


@dataclass(frozen=True)
class Start:
    """A row that may be the header, or the first row of a table that has none."""

    layout: Layout
    line: int
    headings: list[str]
    places: dict[Column, int]
    fixed: Headerless | None = None

    @property
    def missing(self) -> list[str]:
        names = [column.name for column in self.layout.required if column not in self.places]
        if self.layout.one_of and self.places.keys().isdisjoint(self.layout.one_of):
            names += [column.name for column in self.layout.one_of[:3]]
        return names

    @property
    def unknown(self) -> list[str]:
        known = {heading for column in self.places for heading in column.headings}
        return [each for each in self.headings if each and fold(each) not in known]


def find_start(opening: Iterable[Record], layouts: Sequence[Layout]) -> Start:
    """The first of the rows that name the most columns."""
    best = Start(layouts[0], 0, [], {})
    is_first = True
    for line, cells in opening:
        start = _fixed(line, cells, layouts, is_first) or _header(line, cells, layouts)
        if len(start.places) > len(best.places):
            best = start
        if start.fixed and not start.fixed.is_vague:  # this is data, so no header follows
            break
        is_first = is_first and "".join(cells).lstrip().startswith("#")
    return best


def _fixed(line: int, cells: list[str], layouts: Sequence[Layout], is_first: bool) -> Start | None:
    for layout in layouts:
        for fixed in layout.headerless:
            if (is_first or not fixed.is_vague) and fixed.fits(cells):
                return Start(layout, line, list(fixed.header), _places(fixed.header, layout), fixed)
    return None


def _header(line: int, cells: list[str], layouts: Sequence[Layout]) -> Start:
    headings = [" ".join(cell.split()) for cell in cells]
    while headings and not headings[-1]:
        headings.pop()
    starts = [Start(layout, line, headings, _places(headings, layout)) for layout in layouts]
    nearest = max(starts, key=lambda start: len(start.places))
    whole = next((start for start in starts if not start.missing), nearest)
    # Positions that lack a column must not pass for a table of prices, which needs so few.
    lacks_one_of_several = len(nearest.missing) == 1 < len(nearest.layout.required)
    return nearest if lacks_one_of_several and len(nearest.places) > len(whole.places) else whole


def _places(headings: Sequence[str], layout: Layout) -> dict[Column, int]:
    folded = {fold(heading): place for place, heading in enumerate(headings)}
    return {
        column: folded[heading]
        for column in layout.columns
        for heading in reversed(column.headings)
        if heading in folded
    }


def how_to_start(layouts: Sequence[Layout]) -> str:
    first = layouts[0]
    if any(layout.name != first.name for layout in layouts):
        names = "the columns as docs/brokers/tables.md does, such as InstrumentID or AccountID"
    else:
        names = ", ".join(column.name for column in first.required)
        names += " and the other columns" if first.optional or first.one_of else ""
    return (
        f"Start the table with a header that names {names}, "
        "separated by commas, semicolons or tabs."
    )


def check_start(
    source: str, start: Start, opening: Iterable[Record], layouts: Sequence[Layout]
) -> None:
    if not start.places:
        raise SetupError(f"{source}: no header was found. {how_to_start(layouts)}")
    if start.missing:
        raise SetupError(
            f"{source}, line {start.line}: the header has no column {' or '.join(start.missing)}, "
            f"which a table of {start.layout.name} needs. "
            "Add or rename it, or check that this is the right file."
        )
    _check_headings(f"{source}, line {start.line}", start)
    for line, cells in opening:
        filled = [cell.strip() for cell in cells if cell.strip()]
        is_full = len(filled) >= max(len(start.places), 3)
        if line < start.line and is_full and any(map(is_number, filled)):
            raise SetupError(
                f"{source}, line {line}: this looks like data, but the table starts at line "
                f"{start.line}. Move it below the header, or correct or delete it."
            )


def _check_headings(where: str, start: Start) -> None:
    folded = [fold(heading) for heading in start.headings]
    for place in start.places.values():
        if folded.count(folded[place]) > 1:
            raise SetupError(
                f"{where}, column {start.headings[place]}: "
                "the header has this column twice. Delete or rename one."
            )
    if not start.layout.is_typed:
        return
    absent = {each.headings[0]: each for each in start.layout.columns if each not in start.places}
    for heading in start.unknown:
        for near in get_close_matches(fold(heading), absent, n=1, cutoff=0.85):
            raise SetupError(
                f"{where}, column {heading}: there is no such column. "
                f"Rename it to {absent[near].name}, or delete it."
            )
