"""Reading a table's file, within limits of size: as text, gzipped, or an .xls or .xlsx workbook."""

import datetime
import gzip
import io
import math
import re
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ydproto.errors import SetupError
from ydproto.text import Decoded, NotText, decode

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

MAX_BYTES = 64 * 2**20
MAX_LINES = 1_100_000
"""A line costs far more memory than its bytes. A spreadsheet has at most 1,048,576."""
MAX_LINE_LENGTH = 250_000

SPLIT_IT = "Split it, or leave out the rows that are not needed."

_LINE = re.compile(r".*\n|.+")
_GZIP = b"\x1f\x8b"
_SAVE_AGAIN = "Save it as CSV in UTF-8, or as .xlsx."

MAX_CELLS = 10_000_000

_XLS = b"\xd0\xcf\x11\xe0"
_XLSX = b"PK\x03\x04"
_FAILED_CELL = re.compile(rb'(<c [^<>]*)\bt="e"')
_ROW_OR_CELL = re.compile(rb"<(?:\w+:)?(row|c)\b([^<>]*)>")
_PLACE = re.compile(rb"""\br=["']([A-Z]{0,3})([0-9]{1,9})""")
_SHARED_TEXT = re.compile(rb"<(?:\w+:)?si(?:/>|>(.*?)(?:si>|\Z))", re.DOTALL)
_SHARED_CELL = re.compile(rb"""\bt=["']s["'][^<>]*>\s*<(?:\w+:)?v>([0-9]{1,9})<""")


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise SetupError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise SetupError(f"{path}: this is a folder. Name a file inside it.") from None
    except OSError as error:
        raise SetupError(
            f"{path}: cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    check_size(path, len(content))
    return _gunzip(path, content) if content.startswith(_GZIP) else content


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise SetupError(
            f"{path}: holds more than {MAX_BYTES // 2**20} MiB, the limit for one table, "
            f"packed or unpacked. {SPLIT_IT}"
        )


def _gunzip(path: Path, packed: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise SetupError(f"{path}: the gzip data is damaged or cut short. Copy it again.") from None
    check_size(path, len(content))
    return content


def as_text(path: Path, content: bytes) -> Decoded:
    try:
        text, guess = decode(content)
    except NotText as cause:
        where = f"{path}, line {cause.line}" if cause.line else path
        raise SetupError(f"{where}: {cause}. {_SAVE_AGAIN}") from None
    return Decoded(text.replace("\0", ""), guess)  # CTP writes NUL for an empty character field


def as_lines(path: Path, text: str) -> list[str]:
    """Splits the text into lines, each with its newline."""
    if text.count("\n") > MAX_LINES:
        raise SetupError(f"{path}: has more than {MAX_LINES:,} lines. {SPLIT_IT}")
    lines = _LINE.findall(text)
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_LENGTH:
            raise SetupError(
                f"{path}, line {number}: the line is far too long, at over {MAX_LINE_LENGTH:,} "
                "characters. Give each row a line of its own."
            )
    return lines


class Rewritten(str):
    """A cell whose typed text the spreadsheet did not keep, such as a date or a fraction."""


def is_workbook(content: bytes) -> bool:
    return content.startswith((_XLS, _XLSX))


def read_sheets(path: Path, content: bytes) -> dict[str, list[list[str]]]:
    """The visible sheets by name, each from its first row so that row numbers are the user's."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    merges = b"opendocument" not in content[:100]  # the library has none for that format
    try:
        if content.startswith(_XLSX):
            content = _prepared(path, content)
        with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
            sheets = {
                sheet.name: _cells(book.get_sheet_by_name(sheet.name, load_merged_cells=merges))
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


def _cells(sheet: "CalamineSheet") -> Sequence[Sequence[object]]:
    """A sheet's cells. One that is merged over several rows, as an account often is, is in each."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return rows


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
    """A sheet's numbers of rows and columns. A row or cell with no place follows the previous."""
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
    """Refuses a far-off stray cell: a sheet is loaded as one rectangle, however large."""
    if sum(height * width for height, width in extents) > MAX_CELLS:
        height, width = max(extents, key=math.prod)
        raise SetupError(
            f"{path}: a sheet spans {height:,} rows and {width:,} columns, and the workbook more "
            f"than {MAX_CELLS:,} cells. Delete what lies outside the table."
        )


def _check_shared_text(path: Path, parts: Mapping[str, bytes]) -> None:
    """Refuses too much shared text, which is stored once but loaded for each cell."""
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
