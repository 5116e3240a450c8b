"""The rows of totals and subtotals in a report, which are checked and then left out."""

import re
from collections.abc import Sequence
from contextlib import suppress

from ydops.backoffice.tables import columns
from ydops.backoffice.tables.columns import NumberColumn
from ydops.backoffice.tables.headings import TableStart
from ydops.backoffice.tables.rows import Header, Row, count
from ydproto.errors import SetupError

_HINT = re.compile(r"[计总共]|[tT](?:otal|OTAL)|[sS](?:um|UM)")
_LABEL = re.compile(
    r".{0,40}(?:[合小总共累]\s*计|汇总|总和)\d?\s*(?:[(（].*[)）])?[:：]?|[合总共]计?[:：]?\s*\d+\s*[条户个笔]"
    r"|(?:.{0,40} )?(?:sub-? ?)?totals?(?: .{0,40})?:?|sum:?",
    re.IGNORECASE,
)
_KEYS = (
    *(columns.ACCOUNT, columns.EXCHANGE, columns.PRODUCT, columns.INSTRUMENT),
    *(columns.REPORTED, columns.REPORTED_PRODUCT, columns.REPORTED_MONTH),
)
_SUMMED = (
    *(columns.BALANCE, columns.PRE_BALANCE, columns.SHARES),
    *(columns.POSITION, columns.LONG_POSITION, columns.SHORT_POSITION),
)


class Totals:
    """The rows of one table that add up others."""

    def __init__(self, start: TableStart, header: Header) -> None:
        self._header = header
        self._needed = [
            each for each in start.layout.required if not isinstance(each, NumberColumn)
        ]
        self._keys = [each for each in (*_KEYS, *self._needed) if each in start.places]
        self._rows: list[Row] = []

    def take(self, row: Row, cells: Sequence[str]) -> bool:
        """Keeps a row if it is a total: it says so, in place of what a row of data would name."""
        if not _HINT.search("".join(cells)) or row.text(columns.PASSWORD):
            return False
        if not any(_LABEL.fullmatch(cell.strip()) for cell in cells):
            return False
        names = [row.text(column) for column in self._keys]
        is_total = (
            not any(names)
            or any(name and _LABEL.fullmatch(name) for name in names)
            or not all(row.text(column) for column in self._needed)
        )
        if is_total:
            self._rows.append(row)
        return is_total

    def remarks(self, rows: Sequence[Row]) -> list[str]:
        if not self._rows:
            return []
        first, last = self._rows[0], self._rows[-1]
        at = f"{'first at ' if self._rows[1:] else ''}line {first.line}"
        remarks = [f"skipped {count(len(self._rows), 'total row')} ({at})"]
        for column in (each for each in _SUMMED if each in self._header.places):
            with suppress(SetupError):  # a bad cell is refused later, if its row is used
                if not self._adds_up(column, rows):
                    remarks.append(
                        f"WARNING: the total of {last.heading(column)} on line {last.line} is not "
                        "the sum of the rows, so check that none is missing"
                    )
        return remarks

    def _adds_up(self, column: NumberColumn, rows: Sequence[Row]) -> bool:
        """True if the last total is the sum of all rows, or of those since the total before it."""
        last, since = self._rows[-1], self._rows[-2].line if self._rows[1:] else 0
        values = [(row.line, row.signed(column) or 0) for row in rows if row.line < last.line]
        sums = (sum(value for line, value in values if line > after) for after in (0, since))
        return last.signed(column) in (None, *sums)
