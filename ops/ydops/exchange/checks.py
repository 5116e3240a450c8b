"""What the exchange refuses. Each check gives an error number, or 0."""

from collections.abc import Mapping
from typing import Final

from ydops.exchange import audit, spreads
from ydops.exchange.book import CONTINUOUS, Book
from ydproto.enums import Direction, OrderFlag, OrderType, TradingStatus, TriggerType
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Instrument
from ydproto.units import MAX_PRICE, SCALE

GOOD_IN_SESSION = 1

TAKING_ORDERS = frozenset({TradingStatus.CONTINUOUS, TradingStatus.AUCTION})
STANDING = frozenset({OrderFlag.EXERCISE, OrderFlag.ABANDON, OrderFlag.EXERCISE_TOGETHER})
"""The instructions that stay queuing until the day ends."""

_INSTRUCTIONS = frozenset(OrderFlag) - {OrderFlag.NORMAL, OrderFlag.QUOTE_DERIVED}
_NEEDING_NO_VOLUME = frozenset({OrderFlag.REQUEST_FOR_QUOTE, OrderFlag.MARK, OrderFlag.SELF_CLOSE})
_DIRECTIONS: Final = frozenset(map(int, Direction))
_TYPES: Final = frozenset(map(int, OrderType))
_UNDERLYING: Final[int] = Instrument.UNDERLYING
_FAK: Final[int] = OrderType.FAK.value
_MARKET: Final[int] = OrderType.MARKET.value


def order_refusal(book: Book | None, line: audit.Order, price: int) -> int:
    if book is None or book.limits.kind == _UNDERLYING:
        return ErrorNo.EXCHANGE_UNKNOWN_INSTRUMENT.value
    if book.status != CONTINUOUS and not _joins_auction(book, line):
        return ErrorNo.EXCHANGE_WRONG_PHASE.value
    if (line.trigger_type or line.attribute) and not _has_sound_conditions(book, line):
        return ErrorNo.EXCHANGE_BAD_FIELD.value
    limits, order_type, volume = book.limits, line.type, line.volume
    if line.direction not in _DIRECTIONS or order_type not in _TYPES:
        return ErrorNo.EXCHANGE_BAD_FIELD.value
    if order_type == _MARKET:
        is_allowed = limits.min_market_volume <= volume <= limits.max_market_volume
        return 0 if is_allowed else ErrorNo.EXCHANGE_BAD_VOLUME.value
    if not limits.min_limit_volume <= volume <= limits.max_limit_volume:
        return ErrorNo.EXCHANGE_BAD_VOLUME.value
    # Beyond MAX_PRICE the audit log's floats are not exact, so there the limits come first.
    if price % limits.tick and -MAX_PRICE <= price <= MAX_PRICE:
        return ErrorNo.EXCHANGE_PRICE_OFF_TICK.value
    if price > limits.highest:
        return ErrorNo.EXCHANGE_ABOVE_UPPER_LIMIT.value
    if price < limits.lowest:
        return ErrorNo.EXCHANGE_BELOW_LOWER_LIMIT.value
    if order_type == _FAK and not 0 <= line.min_volume <= volume:
        return ErrorNo.EXCHANGE_BAD_VOLUME.value
    if book.legs and not spreads.leg_prices(book, price):
        return ErrorNo.EXCHANGE_PRICE_OFF_TICK.value
    return 0


def instruction_refusal(books: Mapping[str, Book], line: audit.Order, status: int) -> int:
    if line.flag not in _INSTRUCTIONS or line.direction not in tuple(Direction):
        return ErrorNo.EXCHANGE_BAD_FIELD.value
    names = [line.instrument] if line.flag != OrderFlag.COMBINATION else []
    if line.flag == OrderFlag.EXERCISE_TOGETHER:
        names.append(line.instrument2)
    if not line.instrument or any(name not in books for name in names):
        return ErrorNo.EXCHANGE_UNKNOWN_INSTRUMENT.value
    if status not in TAKING_ORDERS:
        return ErrorNo.EXCHANGE_WRONG_PHASE.value
    if line.flag in STANDING and any(books[n].listing.kind != Instrument.OPTION for n in names):
        return ErrorNo.EXCHANGE_BAD_FIELD.value
    if line.volume < (0 if line.flag in _NEEDING_NO_VOLUME else 1):
        return ErrorNo.EXCHANGE_BAD_VOLUME.value
    return 0


def _joins_auction(book: Book, line: audit.Order) -> bool:
    plain = line.type == OrderType.LIMIT and not line.trigger_type and not line.attribute
    return book.status == TradingStatus.AUCTION and plain and not book.legs


def _has_sound_conditions(book: Book, line: audit.Order) -> bool:
    if line.attribute not in (0, GOOD_IN_SESSION) or line.trigger_type not in tuple(TriggerType):
        return False
    return not line.trigger_type or (not book.legs and 0 < line.trigger_price <= MAX_PRICE / SCALE)
