"""The client library. Only the names in `__all__` are public; see docs/client.md."""

from ydapi.client import Client, connect
from ydapi.errors import (
    Closed,
    ConfigError,
    ConnectionFailed,
    Error,
    LoginRefused,
    Rejected,
    ServerRestarted,
)
from ydapi.views import (
    Account,
    CancelFailedEvent,
    Event,
    Instrument,
    Order,
    OrderEvent,
    Position,
    Trade,
    TradeEvent,
)
from ydproto.enums import (
    Direction,
    Hedge,
    Offset,
    OrderStatus,
    OrderType,
    PositionDate,
    PositionDirection,
)
from ydproto.errors import ErrorNo

__all__ = [
    "Account",
    "CancelFailedEvent",
    "Client",
    "Closed",
    "ConfigError",
    "ConnectionFailed",
    "Direction",
    "Error",
    "ErrorNo",
    "Event",
    "Hedge",
    "Instrument",
    "LoginRefused",
    "Offset",
    "Order",
    "OrderEvent",
    "OrderStatus",
    "OrderType",
    "Position",
    "PositionDate",
    "PositionDirection",
    "Rejected",
    "ServerRestarted",
    "Trade",
    "TradeEvent",
    "connect",
]
