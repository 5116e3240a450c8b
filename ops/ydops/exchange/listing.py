"""An instrument as the exchange lists it, and the orders that it allows."""

import msgspec

from ydproto.enums import Direction, OrderType
from ydproto.errors import ErrorNo
from ydproto.generated import day_pb2
from ydproto.units import MAX_PRICE, MAX_VOLUME

BAD_FIELD = 1015
"""An order's direction or type is none that the exchange knows."""

_DIRECTIONS = frozenset(Direction)
_TYPES = frozenset(OrderType)
_MARKET = OrderType.MARKET.value


class Listing(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    id: str
    tick: int
    min_limit_volume: int = 0  # here and below, 0 means no bound
    max_limit_volume: int = 0
    min_market_volume: int = 0
    max_market_volume: int = 0
    pre_settlement: int | None = None
    upper_limit: int | None = None
    lower_limit: int | None = None

    def refusal(self, direction: int, order_type: int, price: int, volume: int) -> int:
        """The error number with which such an order is rejected, or 0."""
        if direction not in _DIRECTIONS or order_type not in _TYPES:
            return BAD_FIELD
        if order_type == _MARKET:
            least, most = self.min_market_volume, self.max_market_volume
        else:
            least, most = self.min_limit_volume, self.max_limit_volume
        if volume < 1 or not least <= volume <= (most or MAX_VOLUME):
            return ErrorNo.EXCHANGE_BAD_VOLUME.value
        if order_type == _MARKET:
            return 0
        # Beyond MAX_PRICE the audit log's floats are not exact, so the tick cannot come first.
        if -MAX_PRICE <= price <= MAX_PRICE and price % self.tick:
            return ErrorNo.EXCHANGE_PRICE_OFF_TICK.value
        if price > MAX_PRICE or (self.upper_limit is not None and price > self.upper_limit):
            return ErrorNo.EXCHANGE_ABOVE_UPPER_LIMIT.value
        if price < -MAX_PRICE or (self.lower_limit is not None and price < self.lower_limit):
            return ErrorNo.EXCHANGE_BELOW_LOWER_LIMIT.value
        return 0


def listing_of(instrument: day_pb2.Instrument) -> Listing:
    return Listing(
        instrument.id,
        instrument.tick,
        instrument.min_limit_volume,
        instrument.max_limit_volume,
        instrument.min_market_volume,
        instrument.max_market_volume,
        instrument.pre_settlement if instrument.HasField("pre_settlement") else None,
        instrument.upper_limit if instrument.HasField("upper_limit") else None,
        instrument.lower_limit if instrument.HasField("lower_limit") else None,
    )
