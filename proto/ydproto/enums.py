"""YD's enumerations, with YD's numbers."""

from enum import IntEnum


class Direction(IntEnum):
    BUY = 0
    SELL = 1


class Offset(IntEnum):
    OPEN = 0
    CLOSE = 1
    CLOSE_TODAY = 3
    CLOSE_YESTERDAY = 4


class Hedge(IntEnum):
    SPECULATION = 1
    ARBITRAGE = 2
    HEDGE = 3


class OrderType(IntEnum):
    LIMIT = 0
    FAK = 1
    MARKET = 2
    FOK = 3


class OrderStatus(IntEnum):
    ACCEPTED = 0
    QUEUING = 1
    CANCELED = 2
    ALL_TRADED = 3
    REJECTED = 4


FINAL_STATUSES = frozenset({OrderStatus.CANCELED, OrderStatus.ALL_TRADED, OrderStatus.REJECTED})


class PositionDirection(IntEnum):
    LONG = 2
    SHORT = 3


class PositionDate(IntEnum):
    TODAY = 1
    HISTORY = 2
