"""The terms on which an account trades: rates, rights, limits and risk rules."""

from ydapi.model.orders import Row
from ydapi.model.reference import given
from ydproto.enums import RightSource, TradingRight
from ydproto.generated import day_pb2 as day
from ydproto.units import RATE_SCALE, to_float, to_units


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
    """The rate of a long position or, for options, of a call."""
    short: Rate
    """The rate of a short position or, for options, of a put."""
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
    """A trading right. One with no exchange, product or instrument is the whole account's."""

    exchange: str
    product: str
    instrument: str
    source: RightSource
    right: TradingRight


class Limit(Row, frozen=True):
    """Trading limits. All but `cancels` are in lots, and None is no limit."""

    exchange: str
    product: str
    instrument: str
    hedge: int
    """The hedge flag that it applies to, or 0 for each."""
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
    """True if the rule is this account's, and not everybody's."""


class Shares(Row, frozen=True):
    """A holding of a stock option's underlying."""

    instrument: str
    held: int
    locked: int
    covering: int
    """The shares in use behind covered calls."""
    free: int


_CAPS = Limit.__struct_fields__[Limit.__struct_fields__.index("open") :]


def right_of(right: day.Right) -> Right:
    return Right(*_level(right.scope), RightSource(right.source), TradingRight(right.right))


def limit_of(limit: day.Limit) -> Limit:
    return Limit(*_level(limit.scope), limit.hedge, *(given(limit, cap) for cap in _CAPS))


def risk_rule_of(fact: day.Fact) -> RiskRule:
    rule, is_own = fact.risk_rule, fact.HasField("account")
    return RiskRule(rule.type, rule.target, rule.int1, rule.int2, to_float(rule.value), is_own)


def message_rate_of(band: day.MessageRate) -> MessageRate:
    ratio = band.order_trade_ratio / RATE_SCALE
    return MessageRate(band.product, ratio, band.messages, to_float(band.fee))


def fee_rate_of(rate: day.FeeRate) -> FeeRate:
    return FeeRate(
        _rate(rate.open),
        _rate(rate.close),
        _rate(rate.close_today),
        _rate(rate.exercise),
        to_float(rate.per_order),
        to_float(rate.per_cancel),
    )


def margin_rate_of(rate: day.MarginRate) -> MarginRate:
    ratios = rate.stock.base, rate.stock.lower_boundary, rate.stock.linear_factor or RATE_SCALE
    stock = StockOptionRate(*(ratio / RATE_SCALE for ratio in ratios))
    return MarginRate(_rate(rate.long), _rate(rate.short), stock)


def margin_rate_message(
    scope: day.Scope, long: Rate | None, short: Rate | None, stock: StockOptionRate | None
) -> day.MarginRate:
    rate = day.MarginRate(scope=scope, long=_rate_message(long), short=_rate_message(short))
    if stock:
        rate.stock.base = ratio_units(stock.base)
        rate.stock.lower_boundary = ratio_units(stock.lower_boundary)
        rate.stock.linear_factor = ratio_units(stock.linear_factor)
    return rate


def ratio_units(ratio: float) -> int:
    return round(ratio * RATE_SCALE)


def _rate(rate: day.Rate) -> Rate:
    return Rate(rate.by_money / RATE_SCALE, to_float(rate.by_volume))


def _rate_message(rate: Rate | None) -> day.Rate | None:
    if rate is None:
        return None
    return day.Rate(by_money=ratio_units(rate.by_money), by_volume=to_units(rate.by_volume))


def _level(scope: day.Scope) -> tuple[str, str, str]:
    return scope.exchange, scope.product, scope.instrument
