"""One account's books as rows, in the words of `ydctl export`."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ydapi import Client, Order, Trade
from ydops.day.words import clock, word
from ydops.spreadsheet import Cell
from ydproto import enums
from ydproto.errors import describe

_FUNDS = (
    *("pre_balance", "deposit", "withdraw", "frozen_withdraw", "balance", "available", "usable"),
    *("margin", "commission", "close_profit", "position_profit", "cash_in", "market_value"),
)


class Sheet(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]


def orders(listed: Iterable[Order]) -> Sheet:
    header = "local_id order_ref instrument flag type direction offset hedge price volume traded "
    header += "status sys_id time error_no error"
    rows = [
        (
            *(each.local_id, each.order_ref, each.combination or each.instrument),
            *(word(enums.OrderFlag, each.flag), word(enums.OrderType, each.type), *_side(each)),
            *(each.price, each.volume, each.traded, word(enums.OrderStatus, each.status)),
            each.sys_id if each.sys_id > 0 else None,
            clock(each.time) if each.time else None,
            *(each.error_no, describe(each.error_no) if each.error_no else None),
        )
        for each in listed
    ]
    return Sheet(header.split(), rows)


def _trades(client: Client) -> Sheet:
    header = "trade_id instrument direction offset hedge price volume commission time local_id"
    rows = [
        (
            *(each.trade_id, each.instrument, *_side(each), each.price, each.volume),
            *(each.commission, clock(each.time), each.local_id, each.order_ref),
        )
        for each in client.trades
    ]
    return Sheet([*header.split(), "order_ref"], rows)


def _positions(client: Client) -> Sheet:
    header = "instrument direction hedge date volume closable open_price margin position_profit"
    rows = [
        (
            *(each.instrument, word(enums.PositionDirection, each.direction)),
            *(word(enums.Hedge, each.hedge), word(enums.PositionDate, each.date)),
            *(each.volume, each.closable, round(each.open_price, 6)),
            *(each.margin, each.position_profit),
        )
        for each in client.positions
    ]
    return Sheet(header.split(), rows)


def _funds(client: Client) -> Sheet:
    figures = [getattr(client.account, name) for name in _FUNDS]
    row: list[Cell] = [client.trading_day, client.account.id, *figures]
    return Sheet(["trading_day", "account", *_FUNDS], [row])


def _side(row: Order | Trade) -> tuple[str, str, str]:
    direction, offset = word(enums.Direction, row.direction), word(enums.Offset, row.offset)
    return direction, offset, word(enums.Hedge, row.hedge)


BOOKS: dict[str, Callable[[Client], Sheet]] = {
    "trades": _trades,
    "positions": _positions,
    "funds": _funds,
}
