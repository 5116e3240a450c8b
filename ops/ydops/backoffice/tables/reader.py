"""The one reader of tables: it finds the header, tells the kind of table, and returns the rows."""

import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from ydops.backoffice.tables import columns
from ydops.backoffice.tables.cells import date_order, decimal_mark, is_number
from ydops.backoffice.tables.columns import Column, fold
from ydops.backoffice.tables.files import (
    SPLIT_IT,
    as_lines,
    as_text,
    is_workbook,
    read_bytes,
    read_sheets,
)
from ydops.backoffice.tables.layouts import HOLIDAYS, Headerless, Layout
from ydops.backoffice.tables.rows import Header, Row
from ydproto.errors import SetupError

NumberedRow = tuple[int, list[str]]
"""A line number, and the cells that start on it."""

HEADER_WITHIN = 50
"""The header is among this many first lines that are not blank."""

MAX_VALUES = 7_000_000
"""The most rows times columns that are read. Each value takes up to 120 bytes of memory."""
MAX_JSON_LENGTH = 2**20

_MAX_COLUMNS = 16_384  # a spreadsheet's
_DELIMITERS = ",;\t|"
_JSON = re.compile(r'\s*(\{\s*"|\[\s*("|\d{8}))')


@dataclass(frozen=True)
class TableStart:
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


def find_start(opening: Iterable[NumberedRow], layouts: Sequence[Layout]) -> TableStart:
    """Finds the header: the first of the rows that name the most columns."""
    best = TableStart(layouts[0], 0, [], {})
    is_first = True
    for line, cells in opening:
        start = _fixed(line, cells, layouts, is_first) or _header(line, cells, layouts)
        if len(start.places) > len(best.places):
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
    starts = [TableStart(layout, line, headings, _places(headings, layout)) for layout in layouts]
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
    source: str, start: TableStart, opening: Iterable[NumberedRow], layouts: Sequence[Layout]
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


def _check_headings(where: str, start: TableStart) -> None:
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


@dataclass(frozen=True)
class Table:
    layout: Layout
    header: Header
    rows: list[Row]
    unknown: list[str]
    """The headings that mean nothing in this kind of table."""

    def has(self, *wanted: Column) -> bool:
        """Whether any of the columns is there."""
        return any(column in self.header.places for column in wanted)


def read_table(path: Path, *layouts: Layout) -> Table:
    """Reads the file as whichever of these kinds of table it is."""
    with suppress(MemoryError):  # and raise afterwards, when what was read has been freed
        return _read_table(path, layouts)
    raise SetupError(f"{path}: there is not enough memory to read it. {SPLIT_IT}")


def _read_table(path: Path, layouts: Sequence[Layout]) -> Table:
    content = read_bytes(path)
    if is_workbook(content):
        return _read_workbook(path, content, layouts)
    text, guess = as_text(path, content)
    if not text.strip():
        raise SetupError(f"{path}: the file is empty. {how_to_start(layouts)}")
    if HOLIDAYS in layouts and _JSON.match(text):
        return _read_holidays(path, text)
    lines = as_lines(path, text)
    del content, text
    openings = {delimiter: _opening(lines, delimiter) for delimiter in _DELIMITERS}
    starts = {delimiter: find_start(each, layouts) for delimiter, each in openings.items()}
    delimiter = max(starts, key=lambda each: len(starts[each].places))
    start = starts[delimiter]
    check_start(str(path), start, openings[delimiter], layouts)
    table = _table(str(path), start, _records(path, lines, start.line, delimiter))
    table.header.guess = guess
    if delimiter == ";":  # what spreadsheets write where the comma marks decimals
        table.header.mark = decimal_mark(
            {row.verbatim(column).rstrip("% ") for row in table.rows for column in row.cells}
        )
    return table


def _read_holidays(path: Path, text: str) -> Table:
    """Reads a JSON list of dates, or WonderTrader's lists by country."""
    if len(text) > MAX_JSON_LENGTH:
        raise SetupError(
            f"{path}: JSON of over 1 MiB is not a list of holidays. Save other tables as CSV."
        )
    try:
        dates = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SetupError(f"{path}: the JSON is not valid ({error}). Correct it.") from None
    if isinstance(dates, dict):
        dates = dates.get("CHINA")
    if not isinstance(dates, list):
        raise SetupError(
            f'{path}: the only JSON that is read is a list of holidays, alone or under "CHINA". '
            "Save other tables as CSV."
        )
    records, line, place = [], 1, 0
    for date in map(str, dates):
        found = max(text.find(date, place), place)
        line, place = line + text.count("\n", place, found), found
        records.append((line, [date]))
    return _table(str(path), TableStart(HOLIDAYS, 0, ["Holiday"], {columns.HOLIDAY: 0}), records)


def _read_workbook(path: Path, content: bytes, layouts: Sequence[Layout]) -> Table:
    sheets = {
        name: [(line, cells) for line, cells in enumerate(rows, 1) if any(cells)]
        for name, rows in read_sheets(path, content).items()
    }
    if not any(sheets.values()):
        raise SetupError(f"{path}: the workbook is empty. {how_to_start(layouts)}")
    starts = {name: find_start(rows[:HEADER_WITHIN], layouts) for name, rows in sheets.items()}
    tables = [name for name, start in starts.items() if not start.missing]
    if len(tables) > 1:
        raise SetupError(
            f"{path}: the sheets {tables[0]!r} and {tables[1]!r} both hold such a table. "
            "Save each as a file of its own, or hide the one that is not wanted."
        )
    name = tables[0] if tables else max(starts, key=lambda each: len(starts[each].places))
    source, start = f"{path}, sheet {name!r}", starts[name]
    check_start(source, start, sheets[name][:HEADER_WITHIN], layouts)
    # A sheet's cells cannot slip sideways, so what lies beside the table is only a remark.
    width = len(start.headings)
    records = ((line, cells[:width]) for line, cells in sheets[name] if line >= start.line)
    return _table(source, start, records)


def _opening(lines: Sequence[str], delimiter: str) -> list[NumberedRow]:
    """The first lines, each parsed afresh so that a quote in a title cannot hide the header."""
    filled = (index for index, line in enumerate(lines) if line.strip(_DELIMITERS + ' "\n'))
    records = []
    for index in islice(filled, HEADER_WITHIN):
        window = lines[index : index + HEADER_WITHIN]
        try:
            cells = next(csv.reader(window, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        records.append((index + 1, cells[:_MAX_COLUMNS]))
    return records


def _records(path: Path, lines: Sequence[str], first: int, delimiter: str) -> Iterator[NumberedRow]:
    # The csv module refuses spaces after a closing quote; a quoted cell's inside is left alone.
    padded = re.compile(f'((?:^|[{delimiter}]) *"(?:[^"]|"")*+") +(?=[{delimiter}]|$)')
    body = (
        padded.sub(r"\1", text) if '" ' in text else text for text in islice(lines, first - 1, None)
    )
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num
    except csv.Error:
        raise SetupError(
            f"{path}, line {line}: a quote is not closed at the end of its cell, or a cell is "
            'far too long. Close the quote; write a quote inside a quoted cell as "".'
        ) from None


def _table(source: str, start: TableStart, records: Iterable[NumberedRow]) -> Table:
    header = Header(source, start.headings, start.places, start.layout.secret)
    implied = start.fixed.implied if start.fixed else {}
    width = len(start.headings)
    rows: list[Row] = []
    most_rows = MAX_VALUES // (len(start.places) + len(implied))
    for line, cells in records:
        if (not start.fixed and line == start.line) or _is_filler(cells, start):
            continue
        if "".join(cells[width:]).strip():
            raise SetupError(
                f"{source}, line {line}: the row has {len(cells)} cells, but the table has "
                f"{width} columns. Put quotes round any value that contains the separator."
            )
        if len(rows) == most_rows:
            raise SetupError(
                f"{source}, line {line}: a table with these columns can have {most_rows:,} rows "
                f"at most. {SPLIT_IT}"
            )
        known = {column: cells[at] for column, at in start.places.items() if at < len(cells)}
        rows.append(Row(header, line, {**implied, **known}))
    for column in start.places.keys() & {columns.EXPIRE_DATE, columns.HOLIDAY}:
        header.order = date_order({row.verbatim(column) for row in rows})
    return Table(start.layout, header, rows, [] if start.fixed else start.unknown)


def _is_filler(cells: Sequence[str], start: TableStart) -> bool:
    """True for a blank row, a remark after #, or the header again where files were joined."""
    first = cells[0].strip() if cells else ""
    if not first or first.startswith("#"):
        return not "".join(cells[1:]).strip()
    return first == start.headings[0] and all(
        cell.strip() == heading for cell, heading in zip(cells, start.headings, strict=False)
    )
