"""A table of settlement prices."""

from pathlib import Path

from ydops.tables import columns
from ydops.tables.layouts import SETTLEMENT_PRICES
from ydops.tables.reader import read_table
from ydops.tables.terms import instrument_id, is_spread
from ydproto.errors import SetupError


def read_settlement_prices(path: Path) -> dict[str, int]:
    """By instrument ID. Of a recording, the last that it has."""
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
