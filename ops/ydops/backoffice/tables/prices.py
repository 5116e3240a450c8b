"""Tables of prices: recorded ticks, and settlement prices."""

import re
from pathlib import Path

import msgspec

from ydops.backoffice.tables import columns
from ydops.backoffice.tables.layouts import SETTLEMENT_PRICES, TICKS
from ydops.backoffice.tables.reader import read_table
from ydops.backoffice.tables.rows import Row
from ydops.backoffice.tables.terms import check_ranges, instrument_id, is_spread
from ydproto.errors import SetupError

_DAY_STARTS_AT = 17
_TIME = re.compile(r"(?:[\d/-]+[ T])?([01]?\d|2[0-3]):([0-5]\d):([0-5]\d)(?:[.,](\d{1,9}))?")


class TickRow(msgspec.Struct, frozen=True):
    instrument: str
    time: int
    """Milliseconds since 17:00, when a trading day starts."""
    last: int | None
    bid: int | None
    ask: int | None
    pre_settlement: int | None
    upper_limit: int | None
    lower_limit: int | None
    bid_volume: int
    ask_volume: int
    volume: int
    """Lots traded so far in the day."""
    turnover: int | None = None
    open_interest: int | None = None
    average: int | None = None
    """The average price as recorded: CTP gives it times the multiple, except at CZCE."""
    high: int | None = None
    low: int | None = None
    settlement: int | None = None


def read_ticks(path: Path) -> list[TickRow]:
    """The file's ticks in its own order, but for those of spreads, whose prices have a sign."""
    rows = read_table(path, TICKS).rows
    ticks = [_tick(row) for row in rows if not is_spread(row.verbatim(columns.INSTRUMENT))]
    if not ticks:
        raise SetupError(f"{path}: holds no tick. Give a file that has some.")
    return ticks


def _tick(row: Row) -> TickRow:
    check_ranges(row)
    return TickRow(
        instrument=instrument_id(row),
        time=_time(row),
        last=row.number(columns.LAST),
        bid=row.number(columns.BID),
        ask=row.number(columns.ASK),
        pre_settlement=row.number(columns.PRE_SETTLEMENT),
        upper_limit=row.number(columns.UPPER_LIMIT),
        lower_limit=row.number(columns.LOWER_LIMIT),
        bid_volume=row.number(columns.BID_VOLUME) or 0,
        ask_volume=row.number(columns.ASK_VOLUME) or 0,
        volume=row.number(columns.VOLUME) or 0,
        turnover=row.number(columns.TURNOVER),
        open_interest=row.number(columns.OPEN_INTEREST),
        average=row.number(columns.AVERAGE),
        high=row.number(columns.HIGH),
        low=row.number(columns.LOW),
        settlement=row.number(columns.SETTLEMENT),
    )


def _time(row: Row) -> int:
    match = _TIME.fullmatch(row.verbatim(columns.UPDATE_TIME))
    if match is None:
        raise row.error(columns.UPDATE_TIME, "is not a time of day. Write it like 21:00:05")
    hour, minute, second, fraction = match.groups("")
    millis = row.number(columns.UPDATE_MILLISEC) or int(fraction.ljust(3, "0")[:3])
    hours = (int(hour) - _DAY_STARTS_AT) % 24
    return ((hours * 60 + int(minute)) * 60 + int(second)) * 1000 + millis


def read_settlement_prices(path: Path) -> dict[str, int]:
    """The settlement prices by instrument ID. In a recording, the last one counts."""
    table = read_table(path, SETTLEMENT_PRICES)
    prices: dict[str, int] = {}
    lines: dict[str, int] = {}
    for row in table.rows:
        if is_spread(row.verbatim(columns.INSTRUMENT)):
            continue
        if price := row.number(columns.SETTLEMENT):
            name = instrument_id(row)
            if prices.get(name, price) != price and not table.has(columns.UPDATE_TIME):
                raise row.error(
                    columns.SETTLEMENT,
                    f"differs from line {lines[name]}, which is also for {name}. Keep one row",
                )
            prices[name], lines[name] = price, row.line
    if not prices:
        raise SetupError(
            f"{path}: no row has a settlement price. Give a file from after the close, "
            "or leave it out to settle at the last prices."
        )
    return prices
