"""A date in any of its usual spellings."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date
from enum import Enum, auto

from ydops.tables.cells import BadCell, is_absent

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"[ t]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?(z|[+-]\d\d:?\d\d)?$")
_PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[.,]0+)?")
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/.年] ?(\d\d?) ?[-/.月] ?(\d\d?) ?日?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_NAMED = (
    re.compile(r"(?P<day>\d\d?)[ -](?P<month>[a-z]{3})[a-z]*[ ,-]+(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[a-z]{3})[a-z]*\.? (?P<day>\d\d?),? (?P<year>\d{4})"),
)


class DateOrder(Enum):
    DAY_FIRST = auto()
    MONTH_FIRST = auto()


def date_order(cells: Iterable[str]) -> DateOrder | None:
    """The order that a table's dates show, judging by those that can be read only one way."""
    shown = set()
    for cell in cells:
        if match := _YEAR_LAST.fullmatch(_plain(cell)):
            if int(match[1]) > 12:
                shown.add(DateOrder.DAY_FIRST)
            if int(match[3]) > 12:
                shown.add(DateOrder.MONTH_FIRST)
    return shown.pop() if len(shown) == 1 else None


def parse_date(text: str, order: DateOrder | None = None) -> int | None:
    if is_absent(text) or text == "0":
        return None
    year, month, day = _parts(_plain(text), order)
    try:
        if 1900 <= date(year, month, day).year <= 2999:
            return (year * 100 + month) * 100 + day
    except ValueError:
        pass
    raise BadCell("is not a day of the calendar. Correct it")


def _plain(text: str) -> str:
    return _TIME.sub("", unicodedata.normalize("NFKC", text).strip().lower())


def _parts(text: str, order: DateOrder | None) -> tuple[int, int, int]:
    if match := _PACKED.fullmatch(text) or _YEAR_FIRST.fullmatch(text):
        return int(match[1]), int(match[2]), int(match[3])
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        if order is None and first != second:
            raise BadCell("may have the day or the month first. Write it like 2025-03-12")
        return (year, second, first) if order is DateOrder.DAY_FIRST else (year, first, second)
    for pattern in _NAMED:
        if (match := pattern.fullmatch(text)) and match["month"] in _MONTHS:
            year = int(match["year"].rjust(3, "0").rjust(4, "2"))
            return year, _MONTHS.index(match["month"]) + 1, int(match["day"])
    raise BadCell("is not a date. Write it like 2025-03-12")
