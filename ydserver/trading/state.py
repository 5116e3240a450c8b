"""Everything that follows from the flow, and the market prices that do not."""

from dataclasses import dataclass, field

import msgspec

from ydbooks.books import Books, Reservation
from ydproto.enums import OrderStatus
from ydproto.generated.day_pb2 import Account, Instrument, PrePosition
from ydproto.generated.seat_pb2 import Tick


@dataclass
class Client:
    """One run of a program that logged in."""

    token_hash: bytes
    last_request: int = 0


@dataclass
class Trader:
    account: Account
    books: Books
    pre_positions: list[PrePosition] = field(default_factory=list)
    clients: dict[int, Client] = field(default_factory=dict)
    notifications: int = 0
    max_order_ref: int = 0


RequestKey = tuple[int, int, int]
"""Account, client and request number."""


class Order(msgspec.Struct, gc=False):
    local_id: int
    key: RequestKey
    instrument: int
    exchange_ref: int
    direction: int
    offset: int
    hedge: int
    type: int
    price: int
    volume: int
    order_ref: int
    user_ref: int
    epoch: int
    made_at: int
    status: int = OrderStatus.ACCEPTED
    traded: int = 0
    error_no: int = 0
    sys_id: int = -1
    time: int = -1
    cancels: tuple[RequestKey, ...] = ()
    """Those that the exchange has not answered, oldest first."""


class LiveOrder(msgspec.Struct, gc=False):
    order: Order
    held: Reservation


class Unanswered(msgspec.Struct, gc=False):
    """A request that was accepted here, and that the exchange has not answered."""

    seq: int
    key: RequestKey
    order: Order
    is_cancel: bool


@dataclass
class Placed:
    """Every order that the exchange took, by the exchange's ID."""

    # In blocks, because growing one table of millions would outlast the heartbeat timeout; and
    # as plain integers, which take a third of the memory of pairs.
    _blocks: dict[tuple[int, int], dict[int, int]] = field(default_factory=dict)

    def add(self, order: Order) -> None:
        block = self._blocks.setdefault((order.exchange_ref, order.sys_id >> 14), {})
        block[order.sys_id] = order.key[0] << 32 | order.local_id

    def find(self, exchange_ref: int, sys_id: int) -> tuple[int, int] | None:
        """Its account and local ID."""
        found = self._blocks.get((exchange_ref, sys_id >> 14), {}).get(sys_id)
        return None if found is None else divmod(found, 1 << 32)


@dataclass
class State:
    seq: int = 0
    epoch: int = 0
    trading_day: int = 0
    fingerprint: bytes = b""
    instruments: list[Instrument] = field(default_factory=list)
    instrument_refs: dict[str, int] = field(default_factory=dict)
    traders: list[Trader] = field(default_factory=list)
    account_refs: dict[str, int] = field(default_factory=dict)
    orders: int = 0
    last_local_id: int = 0
    last_report: int = 0
    live: dict[int, LiveOrder] = field(default_factory=dict)
    """By local ID, until the order is final and all its trades are booked."""
    unanswered: dict[RequestKey, Unanswered] = field(default_factory=dict)
    """In the order of the flow."""
    placed: Placed = field(default_factory=Placed)
    order_prices: dict[int, int] = field(default_factory=dict)
    """The price of each instrument's latest accepted order."""


@dataclass
class Market:
    """Known to the primary alone, by instrument reference."""

    ticks: dict[int, Tick] = field(default_factory=dict)
    last: dict[int, int] = field(default_factory=dict)

    def update(self, instrument: int, tick: Tick) -> None:
        # A copy, because the original keeps the whole message that it came in alive.
        self.ticks.setdefault(instrument, Tick()).CopyFrom(tick)
        if tick.HasField("last"):
            self.last[instrument] = tick.last
