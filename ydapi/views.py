"""What a strategy reads. Prices and money are in yuan; times are milliseconds since 17:00."""

from collections.abc import Mapping

import msgspec

from ydbooks.books import Books
from ydproto.enums import (
    Direction,
    Hedge,
    Offset,
    OrderStatus,
    OrderType,
    PositionDate,
    PositionDirection,
)
from ydproto.units import to_float


# A day has many of these, and the garbage collector need not walk them.
class _Row(msgspec.Struct, frozen=True, gc=False):
    pass


class Instrument(_Row, frozen=True):
    id: str
    ref: int
    name: str
    product: str
    exchange: str
    multiple: int
    tick: float
    pre_settlement: float | None
    upper_limit: float | None
    lower_limit: float | None


class Order(msgspec.Struct, eq=False, gc=False):
    """Kept up to date in place."""

    order_ref: int
    instrument: str
    direction: Direction
    offset: Offset
    hedge: Hedge
    type: OrderType
    price: float
    volume: int
    traded: int
    status: OrderStatus
    error_no: int
    local_id: int
    """The server's number for it, unique within the day."""
    sys_id: int
    """The exchange's, or -1."""
    time: int


class Trade(_Row, frozen=True):
    order_ref: int
    instrument: str
    direction: Direction
    offset: Offset
    hedge: Hedge
    price: float
    volume: int
    commission: float
    trade_id: int
    local_id: int
    sys_id: int
    time: int


class Position(_Row, frozen=True):
    instrument: str
    direction: PositionDirection
    date: PositionDate
    hedge: Hedge
    volume: int
    closable: int
    open_price: float
    margin: float
    close_profit: float
    position_profit: float


class OrderEvent(_Row, frozen=True):
    number: int
    order: Order
    """A copy, as the order stood then."""


class TradeEvent(_Row, frozen=True):
    number: int
    trade: Trade


class CancelFailedEvent(_Row, frozen=True):
    number: int
    sys_id: int
    error_no: int


Event = OrderEvent | TradeEvent | CancelFailedEvent


class Account:
    """Kept up to date. Margin and commission include what working orders have reserved."""

    def __init__(self, account_id: str, books: Books, last_prices: Mapping[int, int]) -> None:
        self.id = account_id
        self._books = books
        self._last_prices = last_prices

    @property
    def balance(self) -> float:
        return to_float(self._books.balance)

    @property
    def available(self) -> float:
        return to_float(self._books.available)

    @property
    def usable(self) -> float:
        """Available, less any floating loss. An opening order must cost less than this."""
        return to_float(self._books.usable(self._books.position_profit(self._last_prices)))

    @property
    def margin(self) -> float:
        return to_float(self._books.margin)

    @property
    def commission(self) -> float:
        return to_float(self._books.commission)

    @property
    def close_profit(self) -> float:
        return to_float(self._books.close_profit)

    @property
    def position_profit(self) -> float:
        return to_float(self._books.position_profit(self._last_prices))

    def __repr__(self) -> str:
        figures = ("available", "margin", "commission", "close_profit", "position_profit")
        return f"Account({self.id!r}, {', '.join(f'{f}={getattr(self, f)}' for f in figures)})"
