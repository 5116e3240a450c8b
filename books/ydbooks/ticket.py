"""What an order asks for, and the numbers of its fields."""

from ydproto import enums
from ydproto.untracked import Untracked

# Plain integers, because reading an enum's member would be a large part of an order's cost.
BUY, SELL = int(enums.Direction.BUY), int(enums.Direction.SELL)
OPEN, CLOSE = int(enums.Offset.OPEN), int(enums.Offset.CLOSE)
CLOSE_TODAY = int(enums.Offset.CLOSE_TODAY)
LIMIT, MARKET = int(enums.OrderType.LIMIT), int(enums.OrderType.MARKET)
NORMAL, QUOTE_SIDE = int(enums.OrderFlag.NORMAL), int(enums.OrderFlag.QUOTE_DERIVED)
ACCEPTED, QUEUING = int(enums.OrderStatus.ACCEPTED), int(enums.OrderStatus.QUEUING)
CANCELED, REJECTED = int(enums.OrderStatus.CANCELED), int(enums.OrderStatus.REJECTED)

LONG, SHORT = BUY, SELL
"""A position's side is the direction that opens it."""

HEDGES = frozenset(map(int, enums.Hedge))
CLOSES = frozenset({CLOSE, CLOSE_TODAY, int(enums.Offset.CLOSE_YESTERDAY)})


class Ticket(Untracked):
    """Its fields come unchecked from the wire."""

    instrument: int
    """With the flag COMBINATION, the combination's reference."""
    direction: int
    offset: int
    hedge: int
    type: int
    price: int
    """For a split the detail ID, and for EXERCISE_TOGETHER the put's reference, times SCALE."""
    volume: int
    flag: int = 0
    trigger_type: int = 0
    trigger_price: int = 0
    attribute: int = 0
    min_volume: int = 0
    base_price: int = 0
    """From `Ledger.base_price`."""
