"""Parsing one cell: a code, a number within bounds, a date in any usual spelling, or nothing."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from enum import Enum, auto

from ydops.backoffice.tables import units
from ydops.backoffice.tables.units import Measure, Unit

_ABSENT = frozenset({"", "n/a", "null", "-", "--"})
# CTP's "no value" is the largest double, printed to any number of digits.
_LARGEST_DOUBLE = (Decimal("1.79e308"), Decimal("1.8e308"))
_FLOAT_NOISE = Decimal("1e-12")
_NUMBER = re.compile(
    r"[+-]?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[, '’][0-9]{3})+)(?:\.[0-9]*)?|\.[0-9]+)"
    r"(?:[eE][+-]?[0-9]{1,3})?"
)
_UNGROUP = str.maketrans("", "", ", '’")
_SWAP_MARKS = str.maketrans(",.", ".,")

# Where an export puts an apostrophe, so that a spreadsheet does not run what follows as a formula.
_GUARD = re.compile(r"""^'(?=\s*[-=+@'＝＋＠－＇])|(?<=[;\s"])'(?=[-=+@＝＋＠－])""")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"[ t]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?(z|[+-]\d\d:?\d\d)?$")
_PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[.,]0+)?")
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/.年] ?(\d\d?) ?[-/.月] ?(\d\d?) ?日?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_NAMED = (
    re.compile(r"(?P<day>\d\d?)[ -](?P<month>[a-z]{3})[a-z]*[ ,-]+(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[a-z]{3})[a-z]*\.? (?P<day>\d\d?),? (?P<year>\d{4})"),
)


class BadCell(Exception):
    """A cell that cannot be read. The message gives cause and remedy, and follows the value."""


class DecimalMark(Enum):
    POINT = auto()
    COMMA = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Quantity:
    """A kind of number, stored as a whole count of 1/scale, up to `most`."""

    scale: int
    most: int
    positive: bool = False
    exact: bool = False
    """Whether extra decimals are refused instead of rounded."""
    zero_is_absent: bool = False
    ratio: bool = False
    signed: bool = False
    measures: Measure | None = None
    """What its unit may measure, if that is not a share, a count or money as the scale implies."""

    def takes(self, unit: Unit) -> bool:
        usual = (Measure.COUNT if self.scale == 1 else Measure.YUAN) | Measure.MULTIPLE
        return unit.measure in (self.measures or (Measure.SHARE if self.ratio else usual))

    def parse(self, text: str, mark: DecimalMark, unit: Unit | None = None) -> int | None:
        """The number. `unit` is the heading's, and holds unless the text has its own."""
        if is_absent(text):
            return None
        text, own = (text, None) if is_number(text) else units.in_cell(text)
        amount = read_decimal(text, mark)
        if _LARGEST_DOUBLE[0] <= amount <= _LARGEST_DOUBLE[1]:
            return None
        if (unit := own or unit) and not self.takes(unit):
            raise BadCell(
                f"is not a number that this column can have, being in {unit.spelling}. "
                "Convert it, or correct the unit"
            )
        scaled = amount * (unit.factor if unit else 1) * self.scale
        if (scaled < 0 and not self.signed) or (self.positive and scaled == 0):
            least = "above 0" if self.positive else "of 0 or more"
            raise BadCell(f"is {'negative' if scaled else 'zero'}. Give a number {least}")
        if abs(scaled) > self.most:
            advice = "Write 7% as 0.07 or 7%" if self.ratio else "Correct it"
            raise BadCell(f"is above the limit of {self.most // self.scale:,}. {advice}")
        whole = round(scaled)
        if abs(scaled - whole) > abs(scaled) * _FLOAT_NOISE and (self.exact or whole == 0):
            if self.scale == 1:
                raise BadCell("is not a whole number. Correct it")
            raise BadCell(f"has more than {len(str(self.scale)) - 1} decimals. Round it")
        return None if whole == 0 and self.zero_is_absent else whole


def is_absent(text: str) -> bool:
    return text.lower() in _ABSENT


def code(text: str) -> str:
    """A code or a word in its one normal spelling. A data frame, for one, writes 1 as 1.0."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return re.sub(r"(?<=\d)[.,]0*$|[\s_]", "", text).lower()


def unguarded(text: str) -> str:
    """The text without the apostrophes that `ydctl export` adds for a spreadsheet."""
    return _GUARD.sub("", text)


def one_line(name: str, length: int) -> str:
    """A name that is only shown, made to fit one line instead of being refused."""
    return "".join(filter(str.isprintable, " ".join(name.split())))[:length].strip()


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def decimal_mark(cells: Iterable[str]) -> DecimalMark:
    """The mark that a table's numbers show, judging by those that can be read only one way."""
    shown = {
        DecimalMark.POINT if is_number(cell) else DecimalMark.COMMA
        for cell in cells
        if ("," in cell or "." in cell) and is_number(cell) != is_number(_swapped(cell))
    }
    return shown.pop() if len(shown) == 1 else DecimalMark.UNKNOWN


def _swapped(text: str) -> str:
    return text.translate(_SWAP_MARKS)


def read_decimal(text: str, mark: DecimalMark) -> Decimal:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = f"-{text[1:-1]}"
    text = text.replace("¥", "", 1).strip()
    spellings = [] if mark is DecimalMark.COMMA else [text]
    if mark is not DecimalMark.POINT:
        spellings.append(_swapped(text))
    readings = {Decimal(each.translate(_UNGROUP)) for each in spellings if is_number(each)}
    if not readings:
        raise BadCell("is not a number. Write it in digits, with a point before any decimals")
    if len(readings) > 1:
        raise BadCell("may have decimals or thousands. Write it without a thousands separator")
    return readings.pop()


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
    """The date as YYYYMMDD, or None for an empty cell."""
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
