"""The sheets of an .xls or .xlsx workbook, as rows of text."""

import datetime
import io
import re
import zipfile
from pathlib import Path

from ydops.tables.saved import check_size
from ydproto.errors import SetupError

MAX_CELLS = 10_000_000

_XLS = b"\xd0\xcf\x11\xe0"
_XLSX = b"PK\x03\x04"
_FAILED_CELL = re.compile(rb'(<c [^<>]*)\bt="e"')
_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})([0-9]{1,9})"[^>/]*>')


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
    except (SetupError, KeyboardInterrupt, SystemExit):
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
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            if "worksheets/" in name:
                _check_extent(path, part)
                part = _FAILED_CELL.sub(rb'\1t="str"', part)
            prepared.writestr(name, part)
    return copy.getvalue()


def _check_extent(path: Path, sheet: bytes) -> None:
    """A sheet is held as one rectangle, so a stray cell far away would exhaust the memory."""
    cells = _FILLED_CELL.findall(sheet)
    width = max(map(_column_number, {letters for letters, _ in cells}), default=0)
    height = max((int(row) for _, row in cells), default=0)
    if width * height > MAX_CELLS:
        raise SetupError(
            f"{path}: a sheet spans {height:,} rows and {width:,} columns, more than "
            f"{MAX_CELLS:,} cells. Delete what lies outside the table."
        )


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
