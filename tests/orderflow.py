"""A day of a Shanghai stock, rebuilt as the requests that the exchange must have received.

Prices are in millionths of a yuan. In continuous trading SSE publishes only the part of an order
that rests, after its trades, so an incoming order is put together from both.
"""

import csv
import gzip
from itertools import groupby
from typing import NamedTuple

from ydproto.enums import Direction
from ydproto.generated.exchange_pb2 import SetPhase

STOCKS = ("601825", "605580")
TICK = 10_000

_CONTINUOUS_FROM, _CONTINUOUS_UNTIL = "09:30", "14:57"


class Add(NamedTuple):
    id: int
    side: Direction
    price: int
    volume: int


class Cancel(NamedTuple):
    id: int


class Phase(NamedTuple):
    phase: int


class Trade(NamedTuple):
    buy: int
    sell: int
    price: int
    volume: int


def rebuild(data, stock):
    """The day's steps (Add, Cancel and Phase), and the trades that SSE published for them."""
    trades = _rows(data, stock, "trades")
    rows = _rows(data, stock, "orders") + [row for row in trades if row["TradeBSFlag"] != "0"]
    rows.sort(key=_sequence)
    steps = []
    for phase, rows_of_phase in groupby(rows, _phase):
        steps.append(Phase(phase))
        for (order_id, cancels), parts in groupby(rows_of_phase, _request):
            steps.append(Cancel(order_id) if cancels else _add(order_id, list(parts)))
    steps.append(Phase(SetPhase.NO_TRADING))
    return steps, [_trade(row) for row in trades]


def _rows(data, stock, kind):
    path = data / "orderflow" / f"sse_{stock}_20230711_{kind}.csv.gz"
    with gzip.open(path, "rt", encoding="utf-8", newline="") as file:
        return sorted(csv.DictReader(file), key=_sequence)


def _sequence(row):
    return int(row["ApplSeqNum"])


def _phase(row):
    continuous = _CONTINUOUS_FROM <= row["MDTime"] < _CONTINUOUS_UNTIL
    return SetPhase.CONTINUOUS if continuous else SetPhase.AUCTION


def _request(row):
    """The order that the row is about (for a trade, the aggressor), and whether it cancels it."""
    if "OrderNO" in row:
        return int(row["OrderNO"]), row["OrderType"] == "10"
    return int(row["TradeBuyNo" if row["TradeBSFlag"] == "1" else "TradeSellNo"]), False


def _add(order_id, rows):
    last = rows[-1]
    kind = "Order" if "OrderNO" in last else "Trade"
    side = Direction.BUY if last[f"{kind}BSFlag"] == "1" else Direction.SELL
    volume = sum(int(row.get("OrderQty") or row["TradeQty"]) for row in rows)
    return Add(order_id, side, _price(last[f"{kind}Price"]), volume)


def _trade(row):
    ids = int(row["TradeBuyNo"]), int(row["TradeSellNo"])
    return Trade(*ids, _price(row["TradePrice"]), int(row["TradeQty"]))


def _price(text):
    return round(float(text) * 100) * TICK
