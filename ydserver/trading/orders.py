"""Orders and quotes that are not done with, and the requests that wait for an exchange."""

from dataclasses import dataclass

from ydbooks.order import Ticket
from ydproto.enums import FINAL_STATUSES, OrderStatus
from ydproto.generated.flow_pb2 import QuoteEntered
from ydproto.untracked import Untracked

RequestKey = tuple[int, int, int]
"""Account, client and request number. The last is 0 for a raw sender's, or the server's own."""


class Echo(Untracked):
    """What the books have no use for, and notifications repeat."""

    group: int = 0
    group_control: int = 0
    seat_selection: int = 0
    seat_asked: int = 0
    user_ref: int = 0


class Order(Untracked):
    local_id: int
    key: RequestKey
    ticket: Ticket
    order_ref: int
    echo: Echo
    exchange_ref: int
    seat: str
    connection: int
    epoch: int
    made_at: int
    held: Ticket | None = None
    """What it has reserved; None only if the server rejected it."""
    waiting: int = 0
    """The serial number of its Unanswered, while it has one."""
    status: int = OrderStatus.ACCEPTED
    traded: int = 0
    error_no: int = 0
    sys_id: int = -1
    time: int = -1
    cancel_time: int = -1
    triggered: bool = False
    filled: int = 0
    cost: int = 0
    """Lots, and the sum of price times lots, by the trades that are booked."""
    unbooked: int = 0
    """Lots whose trades could not be booked. `traded` leaves them out."""
    cancels: tuple[int, ...] = ()
    """The serial numbers of those that the exchange has not answered, oldest first."""
    quote: int = 0
    """The local ID of the quote whose side it is."""
    is_external: bool = False
    was_held: bool = False
    is_missing: bool = False
    is_clearing: bool = False
    call_offs: int = 0
    """How many cancels and sweeps have covered it. They keep an unsent order from leaving."""
    sweeps: tuple["Sweeping", ...] = ()
    """Those that cannot cancel it, and wait for the exchange's first answer to it."""


class Quote(Untracked):
    entered: QuoteEntered
    sides: tuple[Order, ...]
    """The bid, then the ask; an empty side is left out."""
    waiting: int = 0
    sys_id: int = -1
    bid_sys_id: int = 0
    ask_sys_id: int = 0
    has_arrived: bool = False
    """The exchange has said something of it that could not be read, so it is never sent again."""
    cancels: tuple[int, ...] = ()

    @property
    def is_finished(self) -> bool:
        return all(side.status in FINAL_STATUSES for side in self.sides)


@dataclass
class Sweeping:
    """A cancel of many orders, whose answer waits for the last of them."""

    key: RequestKey | None
    waiting: int = 0
    cancelled: int = 0
    left: int = 0


class Unanswered(Untracked):
    """A request that was accepted here, and that the exchange has not answered."""

    serial: int
    seq: int
    key: RequestKey
    order: Order
    """For a quote, its first side."""
    is_cancel: bool = False
    quote: Quote | None = None
    sweep: Sweeping | None = None
    """Set on each cancel that the server itself makes."""


class Placed:
    """Whose order each of the exchanges' IDs is: all that are live, and the latest finished."""

    REMEMBERED = 65_536
    """Finished ones, at least. A cancel of an older one finds no such order."""

    def __init__(self) -> None:
        self._live: dict[int, Order] = {}
        self._finished: dict[int, int] = {}
        self._older: dict[int, int] = {}

    def add(self, order: Order, sys_id: int) -> None:
        self._live[sys_id << 8 | order.exchange_ref] = order

    def retire(self, order: Order, sys_id: int) -> None:
        if self._live.pop(key := sys_id << 8 | order.exchange_ref, None):
            self._finished[key] = order.key[0]
            if len(self._finished) == self.REMEMBERED:
                self._older, self._finished = self._finished, {}

    def find(self, exchange_ref: int, sys_id: int) -> tuple[int, int] | None:
        """Its account, and its local ID or, once it is done with, 0."""
        if order := self._live.get(key := sys_id << 8 | exchange_ref & 255):
            return order.key[0], order.local_id
        account = self._finished.get(key, self._older.get(key))
        return None if account is None else (account, 0)
