"""The one reader of tables: it finds the header, and hands out the rows below it."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ydops.tables.cells import decimal_mark, is_number
from ydops.tables.columns import Column, Layout, fold
from ydops.tables.rows import Header, Row
from ydops.tables.saved import read_bytes, read_lines
from ydops.tables.workbook import is_workbook, read_sheets
from ydproto.errors import SetupError

HEADER_WITHIN = 50
"""The header is among this many first lines that are not blank."""

_DELIMITERS = ",;\t"

_Record = tuple[int, list[str]]  # a line number and the cells that start on it


@dataclass(frozen=True)
class Table:
    header: Header
    rows: list[Row]

    def has(self, *columns: Column) -> bool:
        """Whether any of the columns is there."""
        return any(column in self.header.places for column in columns)


@dataclass(frozen=True)
class _Start:
    """A row that may be the header, or the first row of a table that has none."""

    line: int
    headings: list[str]
    places: dict[Column, int]
    is_header: bool


def read_table(path: Path, layout: Layout) -> Table:
    content = read_bytes(path)
    if is_workbook(content):
        return _read_workbook(path, content, layout)
    lines = read_lines(path, content)
    if not any(map(str.strip, lines)):
        raise SetupError(f"{path}: the file is empty. {_how_to_start(layout)}")
    openings = {delimiter: _opening(lines, delimiter) for delimiter in _DELIMITERS}
    starts = {delimiter: _find_start(each, layout) for delimiter, each in openings.items()}
    delimiter = max(starts, key=lambda each: len(starts[each].places))
    start = starts[delimiter]
    _check_start(str(path), start, openings[delimiter], layout)
    table = _table(str(path), start, _records(path, lines, start.line, delimiter), layout)
    if delimiter == ";":  # what spreadsheets write where the comma marks decimals
        table.header.mark = decimal_mark(
            {row.verbatim(column).rstrip("% ") for row in table.rows for column in row.cells}
        )
    return table


def _read_workbook(path: Path, content: bytes, layout: Layout) -> Table:
    sheets = {
        name: [(line, cells) for line, cells in enumerate(rows, 1) if any(cells)]
        for name, rows in read_sheets(path, content).items()
    }
    if not any(sheets.values()):
        raise SetupError(f"{path}: the workbook is empty. {_how_to_start(layout)}")
    starts = {name: _find_start(rows[:HEADER_WITHIN], layout) for name, rows in sheets.items()}
    tables = [name for name, start in starts.items() if not _missing(start, layout)]
    if len(tables) > 1:
        raise SetupError(
            f"{path}: the sheets {tables[0]!r} and {tables[1]!r} both hold such a table. "
            "Save each as a file of its own, or hide the one that is not wanted."
        )
    name = tables[0] if tables else max(starts, key=lambda each: len(starts[each].places))
    source, start = f"{path}, sheet {name!r}", starts[name]
    _check_start(source, start, sheets[name][:HEADER_WITHIN], layout)
    # A sheet's cells cannot slip sideways, so what lies beside the table is only a remark.
    width = len(start.headings)
    records = ((line, cells[:width]) for line, cells in sheets[name] if line >= start.line)
    return _table(source, start, records, layout)


def _opening(lines: Sequence[str], delimiter: str) -> list[_Record]:
    """The first lines, each parsed afresh so that a quote in a title cannot hide the header."""
    filled = (index for index, line in enumerate(lines) if line.strip(_DELIMITERS + ' "\n'))
    records = []
    for index in islice(filled, HEADER_WITHIN):
        window = lines[index : index + HEADER_WITHIN]
        try:
            cells = next(csv.reader(window, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        records.append((index + 1, cells))
    return records


def _find_start(opening: Iterable[_Record], layout: Layout) -> _Start:
    """The first of the rows that name the most columns."""
    best = _Start(0, [], {}, is_header=False)
    for line, cells in opening:
        fixed = next((each for each in layout.headerless if each.fits(cells)), None)
        headings = list(fixed.header) if fixed else [" ".join(cell.split()) for cell in cells]
        while headings and not headings[-1]:
            headings.pop()
        places = _places(headings, layout)
        if len(places) > len(best.places):
            best = _Start(line, headings, places, is_header=fixed is None)
        if fixed:  # this is data, so no header follows
            break
    return best


def _places(headings: Sequence[str], layout: Layout) -> dict[Column, int]:
    folded = {fold(heading): place for place, heading in enumerate(headings)}
    return {
        column: folded[heading]
        for column in (*layout.required, *layout.optional)
        for heading in reversed(column.headings)
        if heading in folded
    }


def _missing(start: _Start, layout: Layout) -> list[str]:
    return [column.name for column in layout.required if column not in start.places]


def _how_to_start(layout: Layout) -> str:
    names = ", ".join(column.name for column in layout.required)
    return (
        f"Start the table with a header that names {names}"
        f"{' and the other columns' if layout.optional else ''}, "
        "separated by commas, semicolons or tabs."
    )


def _check_start(source: str, start: _Start, opening: Iterable[_Record], layout: Layout) -> None:
    if not start.places:
        raise SetupError(f"{source}: no header was found. {_how_to_start(layout)}")
    if missing := _missing(start, layout):
        raise SetupError(
            f"{source}, line {start.line}: the header has no column {' or '.join(missing)}. "
            "Add or rename it, or check that this is the right file."
        )
    folded = [fold(heading) for heading in start.headings]
    for place in start.places.values():
        if folded.count(folded[place]) > 1:
            raise SetupError(
                f"{source}, line {start.line}, column {start.headings[place]}: "
                "the header has this column twice. Delete or rename one."
            )
    for line, cells in opening:
        filled = [cell.strip() for cell in cells if cell.strip()]
        is_full = len(filled) >= max(len(start.places), 3)
        if line < start.line and is_full and any(map(is_number, filled)):
            raise SetupError(
                f"{source}, line {line}: this looks like data, but the table starts at line "
                f"{start.line}. Move it below the header, or correct or delete it."
            )


def _records(path: Path, lines: Sequence[str], first: int, delimiter: str) -> Iterator[_Record]:
    # The csv module refuses spaces after a closing quote; a quoted cell's inside is left alone.
    padded = re.compile(f'((?:^|{delimiter}) *"(?:[^"]|"")*+") +(?={delimiter}|$)')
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


def _table(source: str, start: _Start, records: Iterable[_Record], layout: Layout) -> Table:
    header = Header(source, start.headings, start.places, layout.secret)
    width = len(start.headings)
    rows = []
    for line, cells in records:
        if (start.is_header and line == start.line) or _is_filler(cells, start):
            continue
        if "".join(cells[width:]).strip():
            raise SetupError(
                f"{source}, line {line}: the row has {len(cells)} cells, but the table has "
                f"{width} columns. Put quotes round any value that contains the separator."
            )
        known = {column: cells[at] for column, at in start.places.items() if at < len(cells)}
        rows.append(Row(header, line, known))
    return Table(header, rows)


def _is_filler(cells: Sequence[str], start: _Start) -> bool:
    """A blank row, a remark after #, or the header again where files were joined."""
    first = cells[0].strip() if cells else ""
    if not first or first.startswith("#"):
        return not "".join(cells[1:]).strip()
    return first == start.headings[0] and all(
        cell.strip() == heading for cell, heading in zip(cells, start.headings, strict=False)
    )
