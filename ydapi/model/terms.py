"""The terms on which an account trades: rates, rights, limits and risk rules."""

from ydapi.model.orders import Row
from ydproto.enums import RightSource, TradingRight


class Rate(Row, frozen=True):
    """An amount per lot: price x multiple x by_money + by_volume."""

    by_money: float = 0.0
    by_volume: float = 0.0


class StockOptionRate(Row, frozen=True):
    base: float
    lower_boundary: float
    linear_factor: float = 1.0


class MarginRate(Row, frozen=True):
    long: Rate
    """Of an option: for a call."""
    short: Rate
    """Of an option: for a put."""
    stock: StockOptionRate


class CombinationMargin(Row, frozen=True):
    saved: float
    left: float
    right: float


class FeeRate(Row, frozen=True):
    open: Rate
    close: Rate
    close_today: Rate
    exercise: Rate
    per_order: float
    per_cancel: float


class MessageRate(Row, frozen=True):
    """One band of the message-count fee. Both thresholds are exclusive lower bounds."""

    product: str
    order_trade_ratio: float
    messages: int
    fee: float


class Right(Row, frozen=True):
    """With no exchange, product or instrument, it is the whole account's."""

    exchange: str
    product: str
    instrument: str
    source: RightSource
    right: TradingRight


class Limit(Row, frozen=True):
    """In lots, but for `cancels`. None is no limit."""

    exchange: str
    product: str
    instrument: str
    hedge: int
    """0 for each."""
    open: int | None
    buy_open: int | None
    sell_open: int | None
    position: int | None
    long_position: int | None
    short_position: int | None
    trade_volume: int | None
    cancels: int | None


class RiskRule(Row, frozen=True):
    """YD's general risk parameter."""

    type: int
    target: str
    int1: int
    int2: int
    value: float
    is_own: bool
    """It is this account's, and not everybody's."""


class Shares(Row, frozen=True):
    """A holding of a stock option's underlying."""

    instrument: str
    held: int
    locked: int
    covering: int
    """In use behind covered calls."""
    free: int
