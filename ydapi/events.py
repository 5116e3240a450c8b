"""What `Client.events` yields."""

from enum import IntEnum

from ydapi.held import HeldOrder
from ydapi.views import Order, Quote, Row, Trade
from ydproto.enums import TradingStatus

# The account's notifications. `number` counts them from 1 in each trading day, and `replayed`
# says that it happened before this client first logged in.


class OrderEvent(Row, frozen=True):
    number: int
    order: Order
    """A copy, as the order stood then."""
    replayed: bool = False


class TradeEvent(Row, frozen=True):
    number: int
    trade: Trade
    replayed: bool = False


class CancelFailedEvent(Row, frozen=True):
    number: int
    sys_id: int
    error_no: int
    exchange: str = ""
    order_ref: int = 0
    group: int = 0
    flag: int = 0
    is_quote: bool = False
    replayed: bool = False


class TradeBustedEvent(Row, frozen=True):
    """The exchange took a trade back. A correction follows as a TradeEvent."""

    number: int
    busted: Trade
    replayed: bool = False


class QuoteEvent(Row, frozen=True):
    number: int
    quote: Quote
    replayed: bool = False


class MissingOrderEvent(Row, frozen=True):
    """The exchange has not answered for a long time."""

    number: int
    order: Order
    replayed: bool = False


class HeldOrderEvent(Row, frozen=True):
    number: int
    held: HeldOrder
    replayed: bool = False


class AccountEvent(Row, frozen=True):
    number: int
    changes: tuple[str, ...]
    """Of: settings, funds, right, stopped, margin_update, message_limit, shares, confirmed_at."""
    replayed: bool = False


# The rest have no number, and are not replayed.


class Tick(Row, frozen=True):
    instrument: str
    time: int
    last: float | None
    bid: float | None
    ask: float | None
    bid_volume: int
    ask_volume: int
    volume: int
    turnover: float
    open_interest: int
    average: float | None
    high: float | None
    low: float | None
    implied_bid: float | None
    implied_ask: float | None
    implied_bid_volume: int
    implied_ask_volume: int


class Segment(Row, frozen=True):
    """The status of an exchange, or of one product or instrument in it."""

    exchange: str
    product: str
    instrument: str
    status: TradingStatus
    time: int


class Seat(Row, frozen=True):
    exchange: str
    number: int
    name: str
    up: bool
    usable: bool
    insert_flow_control: str
    cancel_flow_control: str


class QuoteRequest(Row, frozen=True):
    instrument: str
    id: int
    time: int


class Connection(IntEnum):
    """The first eight are YD's API events."""

    CONNECTED = 0
    DISCONNECTED = 1
    MARKET_DATA_CONNECTED = 2
    MARKET_DATA_DISCONNECTED = 3
    SERVER_RESTARTED = 4
    SERVER_SWITCHED = 5
    XTCP_CONNECTED = 6
    XTCP_DISCONNECTED = 7
    LOGGED_IN = 100
    READY_FOR_TRADING = 101
    CAUGHT_UP = 102
    HEARTBEAT_WARNING = 103


class DisconnectReason(IntEnum):
    """With CTP's numbers."""

    REQUESTED = 1
    READ_FAILED = 0x1001
    WRITE_FAILED = 0x1002
    HEARTBEAT_TIMEOUT = 0x2001
    BAD_MESSAGE = 0x2003


class ConnectionEvent(Row, frozen=True):
    kind: Connection
    detail: str = ""
    reason: DisconnectReason | None = None
    silent_ms: int = 0
    """With HEARTBEAT_WARNING."""
    max_order_ref: int = 0
    """With LOGGED_IN: group 0's highest."""


Event = OrderEvent | TradeEvent | CancelFailedEvent | TradeBustedEvent
"""What comes unless other kinds are asked for."""

Notification = Event | QuoteEvent | MissingOrderEvent | HeldOrderEvent | AccountEvent
Passing = ConnectionEvent | Segment | Seat | QuoteRequest
AnyEvent = Notification | Passing | Tick
