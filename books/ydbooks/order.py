"""An order as the books know it: its terms, its states and what it has reserved."""

from __future__ import annotations

from typing import TYPE_CHECKING, Final

from mypy_extensions import mypyc_attr

if TYPE_CHECKING:
    from ydbooks.positions import Position

# The numbers of ydproto.enums. Reading an enum's member would be a large part of an order's cost.
BUY: Final = 0
SELL: Final = 1
OPEN: Final = 0
CLOSE: Final = 1
CLOSE_TODAY: Final = 3
CLOSE_YESTERDAY: Final = 4
SPECULATION: Final = 1
LIMIT: Final = 0
MARKET: Final = 2
FOK: Final = 3
NORMAL: Final = 0
QUOTE_SIDE: Final = 1
COMBINATION: Final = 5
ACCEPTED: Final = 0
QUEUING: Final = 1
CANCELED: Final = 2
ALL_TRADED: Final = 3
REJECTED: Final = 4

# A position's side is the direction that opens it.
LONG: Final = BUY
SHORT: Final = SELL

HEDGES: Final = frozenset({1, 2, 3})
CLOSES: Final = frozenset({CLOSE, CLOSE_TODAY, CLOSE_YESTERDAY})

FIRST_EXCHANGE_ERROR: Final = 988
"""Error numbers from here on are an exchange's. Those below are the server's own."""

NEXT_STATUSES: Final[dict[int, frozenset[int]]] = {
    ACCEPTED: frozenset({QUEUING, CANCELED, ALL_TRADED, REJECTED}),
    QUEUING: frozenset({QUEUING, CANCELED, ALL_TRADED}),
    CANCELED: frozenset(),
    ALL_TRADED: frozenset(),
    REJECTED: frozenset(),
}
"""An order's states, each with those that a report may take it to. Any above QUEUING is final."""


@mypyc_attr(serializable=True, acyclic=True)
class Leg:
    """An order's part in one position. The amounts are for one lot, and only if it opens."""

    __slots__ = (
        "direction", "fee", "filled", "frozen", "lots", "margin", "offset", "position", "premium",
        "price", "volume",
    )  # fmt: skip

    def __init__(self, position: Position, direction: int, offset: int, volume: int) -> None:
        self.position = position
        self.direction = direction
        self.offset = offset
        self.volume = volume
        self.price = 0
        """The price from which the leg's margin is worked out."""
        self.margin = 0
        self.fee = 0
        self.premium = 0
        self.lots = 0
        """The lots that it reserves for, which may yet be booked."""
        self.frozen = 0
        """The lots of a close that no other order may take."""
        self.filled = 0
        """The lots of its trades. They come apart from order reports, and in either order."""

    def __reduce__(self) -> tuple[type, tuple[Position, int, int, int], tuple[int, ...]]:
        """Without field names, so that a checkpoint loads quickly."""
        sums = self.price, self.margin, self.fee, self.premium, self.lots, self.frozen, self.filled
        return Leg, (self.position, self.direction, self.offset, self.volume), sums

    def __setstate__(self, sums: tuple[int, ...]) -> None:
        self.price, self.margin, self.fee, self.premium, self.lots, self.frozen, self.filled = sums


@mypyc_attr(serializable=True, acyclic=True)
class Ticket:
    """An order's terms, which come unchecked from the wire, and its state in one ledger."""

    __slots__ = (
        "attribute", "base_price", "direction", "flag", "freezes_late", "hedge", "instrument",
        "legs", "min_volume", "offset", "price", "status", "traded", "trigger_price",
        "trigger_type", "type", "volume",
    )  # fmt: skip

    def __init__(
        self,
        instrument: int,
        direction: int,
        offset: int,
        hedge: int,
        type: int,
        price: int,
        volume: int,
        flag: int = 0,
        trigger_type: int = 0,
        trigger_price: int = 0,
        attribute: int = 0,
        min_volume: int = 0,
        base_price: int = 0,
    ) -> None:
        self.instrument = instrument
        """The instrument's reference; with the flag COMBINATION, the combination's."""
        self.direction = direction
        self.offset = offset
        self.hedge = hedge
        self.type = type
        self.price = price
        """For a split the detail ID, and for EXERCISE_TOGETHER the put's reference, times SCALE."""
        self.volume = volume
        self.flag = flag
        self.trigger_type = trigger_type
        self.trigger_price = trigger_price
        self.attribute = attribute
        self.min_volume = min_volume
        self.base_price = base_price
        """The price to reserve at, from `Ledger.base_price`."""
        self.legs: tuple[Leg, ...] = ()
        """The order's reservation. `Ledger.check` works it out, and `Ledger.enter` makes it."""
        self.status = ACCEPTED
        self.traded = 0
        self.freezes_late = False
        """True if it freezes the lots that it closes only once the exchange has taken it."""

    def terms(self) -> tuple[int, ...]:
        """The arguments that make a new ticket like this one."""
        return (
            self.instrument, self.direction, self.offset, self.hedge, self.type, self.price,
            self.volume, self.flag, self.trigger_type, self.trigger_price, self.attribute,
            self.min_volume, self.base_price,
        )  # fmt: skip
