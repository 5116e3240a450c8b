"""The checks of facts that a request would change during the day: rights, rates and the like."""

from ydbooks.order import HEDGES
from ydbooks.reference.catalog import Catalog
from ydproto.enums import OrderFlag, RightSource, TradingRight
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Fact, Instrument, MarginUpdate, Shares
from ydproto.units import MAX_MONEY, MAX_PRICE, RATE_SCALE

MAX_MARGIN_UPDATES = 1000
"""The most margin updates with different filters for one account in one day."""

_MAX_RATIO = 10 * RATE_SCALE


def check_fact(catalog: Catalog, fact: Fact) -> int:
    """The error number for a fact that a request would add, or 0."""
    match fact.WhichOneof("kind"):
        case "right":
            right = fact.right
            if right.right not in tuple(TradingRight) or right.source not in tuple(RightSource):
                return ErrorNo.INVALID_TRADING_RIGHT
            return catalog.check_scope(right.scope)
        case "margin_update":
            return _check_margin_update(catalog, fact.margin_update)
        case "message_limit":
            limit = fact.message_limit
            if limit.max_messages < 0 or not -1 <= limit.exempt_above_flag <= max(OrderFlag):
                return ErrorNo.FIELD_ERROR
            return catalog.check_scope(limit.scope)
        case "shares":
            return _check_shares(catalog, fact.shares)
    return 0


def _check_margin_update(catalog: Catalog, update: MarginUpdate) -> int:
    rate, stock = update.rate, update.rate.stock
    ratios = rate.long.by_money, rate.short.by_money, stock.base, stock.lower_boundary
    if (
        not (rate.HasField("long") or rate.HasField("short") or rate.HasField("stock"))
        or not all(0 <= ratio <= _MAX_RATIO for ratio in (*ratios, stock.linear_factor))
        or not all(0 <= side.by_volume <= MAX_PRICE for side in (rate.long, rate.short))
        or (rate.hedge and rate.hedge not in HEDGES)
        or (rate.is_exchange and rate.is_relative)
        or update.multiple < 0
    ):
        return ErrorNo.FIELD_ERROR
    if update.underlying and update.underlying not in catalog.refs:
        return ErrorNo.INVALID_INSTRUMENT
    return catalog.check_scope(rate.scope)


def _check_shares(catalog: Catalog, shares: Shares) -> int:
    if not 0 <= shares.instrument < len(catalog.instruments):
        return ErrorNo.INVALID_INSTRUMENT
    if catalog.instruments[shares.instrument].kind != Instrument.UNDERLYING:
        return ErrorNo.NOT_CASH_INSTRUMENT
    if not 0 <= shares.locked <= shares.held <= MAX_MONEY or abs(shares.exec_allocated) > MAX_MONEY:
        return ErrorNo.FIELD_ERROR
    return 0
