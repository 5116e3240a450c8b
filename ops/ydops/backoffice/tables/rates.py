"""Reading a margin or fee rate from a row's cells: a share of the value, yuan a lot, or both."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from ydops.backoffice.tables import units
from ydops.backoffice.tables.cells import BadCell, DecimalMark, read_decimal
from ydops.backoffice.tables.columns import Column, RateColumns
from ydops.backoffice.tables.units import Measure, Unit

_ONE_PERCENT = _ONE_FEN = Decimal("0.01")
_SAYS_PER_LOT = re.compile(r"volume|lot|按手|每手", re.IGNORECASE)
_PLUS = re.compile(r"(?<=[^eE])[+＋]")

Parts = dict[Column, int | None]
"""A rate's values, under its column by money and its column by volume."""


class RateCell(NamedTuple):
    """A filled cell under one of a rate's headings."""

    column: Column
    heading: str
    unit: Unit | None
    """The heading's unit."""
    text: str


def says_per_lot(heading: str) -> bool:
    return _SAYS_PER_LOT.search(heading) is not None


def add_cell(
    parts: Parts, rate: RateColumns, cell: RateCell, mark: DecimalMark, is_alone: bool
) -> None:
    """Adds what a cell says to a rate's parts. `is_alone` if the rate has no other cell."""
    pieces: Sequence[str] = _PLUS.split(cell.text)
    for piece in pieces:
        own = units.in_cell(piece)[1]
        if own is None and pieces[1:]:
            raise BadCell("is a sum with a part that has no unit. Write it like 万分之1+0.5元")
        if own is None:
            _check_bare(rate, cell, read_decimal(piece, mark), is_alone)
        if unit := own or cell.unit:
            part = rate.by_money if unit.measure is Measure.SHARE else rate.by_volume
        else:
            part = rate.by_volume if cell.column.is_per_lot else rate.by_money
        value = part.quantity.parse(piece, mark, cell.unit)
        if value and parts.get(part):
            raise BadCell("gives a part of the rate that the row has already. Keep one")
        parts[part] = parts.get(part) or value
        if own and is_alone and not (rate.is_margin and part is cell.column):
            # It is the whole rate, so nothing of an earlier file's is left.
            parts.setdefault(rate.by_volume if part is rate.by_money else rate.by_money, 0)


def _check_bare(rate: RateColumns, cell: RateCell, number: Decimal, is_alone: bool) -> None:
    """Refuses a number without a unit of its own, if it could be meant in two ways."""
    if number <= 0 or number > 10**300:  # CTP's "no value"
        return
    share = f"{number}%" if rate.is_margin else f"万分之{number}"
    if cell.unit and cell.unit.factor != 1:
        # A spreadsheet keeps 15% as 0.15, whatever the heading says.
        if rate.is_margin and cell.unit.factor == _ONE_PERCENT and number < 1:
            whole = f"{(number * 100).normalize():f}%"
            raise BadCell(f"may mean {share} or {whole}. Write the one that is meant, with its %")
    elif cell.column.is_per_lot or (cell.unit and cell.unit.measure is not Measure.SHARE):
        is_said = cell.unit or not is_alone or says_per_lot(cell.heading)
        if number < _ONE_FEN and not is_said:
            percent = f"{(number * 100).normalize():f}%"
            raise BadCell(f"may be yuan a lot or a share. Write {number}元/手 or {percent}")
    elif rate.is_margin and cell.column.is_share:
        return  # above 1 it is refused as any ratio is
    elif number >= (1 if rate.is_margin else _ONE_PERCENT):
        raise BadCell(f"may mean {share} or {number} yuan a lot. Write {share} or {number}元/手")
