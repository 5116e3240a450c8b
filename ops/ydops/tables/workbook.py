"""The sheets of an .xls or .xlsx workbook, as rows of text."""

import datetime
import io
import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from ydops.tables.saved import MAX_BYTES, SPLIT_IT, check_size
from ydproto.errors import SetupError

MAX_CELLS = 10_000_000

_XLS = b"\xd0\xcf\x11\xe0"
_XLSX = b"PK\x03\x04"
_FAILED_CELL = re.compile(rb'(<c [^<>]*)\bt="e"')
_ROW_OR_CELL = re.compile(rb"<(?:\w+:)?(row|c)\b([^<>]*)>")
_PLACE = re.compile(rb"""\br=["']([A-Z]{0,3})([0-9]{1,9})""")
_SHARED_TEXT = re.compile(rb"<(?:\w+:)?si(?:/>|>(.*?)(?:si>|\Z))", re.DOTALL)
_SHARED_CELL = re.compile(rb"""\bt=["']s["'][^<>]*>\s*<(?:\w+:)?v>([0-9]{1,9})<""")


class Rewritten(str):
    """A cell whose typed text the spreadsheet did not keep, such as a date or a fraction."""


def is_workbook(content: bytes) -> bool:
    return content.startswith((_XLS, _XLSX))


def read_sheets(path: Path, content: bytes) -> dict[str, list[list[str]]]:
    """The visible sheets by name, each from its first row so that row numbers are the user's."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if content.startswith(_XLSX):
            content = _prepared(path, content)
        with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
            sheets = {
                sheet.name: book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                for sheet in book.sheets_metadata
                if sheet.typ == SheetTypeEnum.WorkSheet
                and sheet.visible == SheetVisibleEnum.Visible
            }
    except (SetupError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a damaged file can make the library panic, which is no Exception
        raise SetupError(
            f"{path}: this is a damaged or encrypted workbook, or some other archive. "
            "Save the table as CSV in UTF-8, or as .xlsx without a password."
        ) from None
    return {name: [[_text(cell) for cell in row] for row in rows] for name, rows in sheets.items()}


def _prepared(path: Path, content: bytes) -> bytes:
    """The .xlsx with failed formulas as text, since the library reads #DIV/0! as an empty cell."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(copy, "w") as prepared:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        parts = {name: archive.read(name) for name in archive.namelist()}
        _check_extents(path, [_extent(parts[name]) for name in parts if "worksheets/" in name])
        _check_shared_text(path, parts)
        for name, part in parts.items():
            if "worksheets/" in name:
                part = _FAILED_CELL.sub(rb'\1t="str"', part)
            prepared.writestr(name, part)
    return copy.getvalue()


def _extent(sheet: bytes) -> tuple[int, int]:
    """Its rows and columns. A row or cell that gives no place follows the one before it."""
    row = column = height = width = 0
    for tag in _ROW_OR_CELL.finditer(sheet):
        is_row, attributes = tag[1] == b"row", tag[2]
        place = _PLACE.search(attributes)
        if is_row:
            row, column = int(place[2]) if place else row + 1, 0
            continue
        column = _column_number(place[1]) if place else column + 1
        if not attributes.endswith(b"/"):  # an empty cell takes no room
            height, width = max(height, int(place[2]) if place else row), max(width, column)
    return height, width


def _check_extents(path: Path, extents: Sequence[tuple[int, int]]) -> None:
    """A sheet is held as one rectangle, so a stray cell far away would exhaust the memory."""
    if sum(height * width for height, width in extents) > MAX_CELLS:
        height, width = max(extents, key=math.prod)
        raise SetupError(
            f"{path}: a sheet spans {height:,} rows and {width:,} columns, and the workbook more "
            f"than {MAX_CELLS:,} cells. Delete what lies outside the table."
        )


def _check_shared_text(path: Path, parts: Mapping[str, bytes]) -> None:
    """A text is stored once, but read into each cell that shows it."""
    stored = b"".join(part for name, part in parts.items() if "sharedstrings" in name.lower())
    lengths = [len(item[1] or b"") for item in _SHARED_TEXT.finditer(stored)]
    uses = (int(use[1]) for part in parts.values() for use in _SHARED_CELL.finditer(part))
    if sum(lengths[index] for index in uses if index < len(lengths)) > 4 * MAX_BYTES:
        raise SetupError(f"{path}: its cells hold over {4 * MAX_BYTES >> 20} MiB. {SPLIT_IT}")


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.replace("\0", "")
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        # A spreadsheet keeps 15 digits; whatever follows them is noise.
        digits = f"{cell:.15g}"
        return digits if digits.lstrip("-").isdigit() else Rewritten(digits)
    if isinstance(cell, datetime.timedelta):
        return Rewritten((datetime.datetime.min + abs(cell)).time())
    return Rewritten(cell)
