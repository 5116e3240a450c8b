"""What ydServer needs of any connection to an exchange. See docs/developers/seats.md."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ydproto.generated.seat_pb2 import (
    QuoteRequest,
    Report,
    SeatOrder,
    SeatRequest,
    Segment,
    Tick,
)


class InFlight(NamedTuple):
    """An order of this seat that is not done with, as the flow has it."""

    order: SeatOrder
    sys_id: int
    """0 if the exchange has not answered, so that it may or may not have the order."""
    traded: int
    """By the trades that are booked, busted ones included."""
    cancels: int
    """That the exchange has not answered."""


class Logon(NamedTuple):
    after_report: int
    memo: bytes
    """That of the latest report which had one."""
    node: str
    epoch: int
    trading_day: int
    orders: Sequence[InFlight] = ()
    """Empty unless the kind `wants_orders`."""
    instruments: Sequence[str] = ()
    """Those of the exchanges that the seat serves."""
    after_tick: int | None = None
    """Held orders would like to see the ticks after this one, unless it is None."""
    in_use: Sequence[str] = ()
    """The instruments whose prices the books use. Their latest ticks go before `replayed`."""


class SeatNews(NamedTuple):
    """To be read in this order."""

    logged_on: bool = False
    """From here on, no older session can act at the exchange."""
    ticks: Sequence[Tick] = ()
    reports: Sequence[Report] = ()
    """Numbered without gaps; repeats are harmless. Before `logged_on`, memos only."""
    replayed: bool = False
    """Everything that older sessions caused, rejections included, has now been reported."""
    segments: Sequence[Segment] = ()
    quote_requests: Sequence[QuoteRequest] = ()
    waiting_for: str = ""
    """While it is not open: why, in words for `ydctl status`."""


class Seat(Protocol):
    """One connection. Opening it must not disturb the session of another."""

    def log_on(self, logon: Logon) -> None:
        """Called once at most, and only on the primary."""

    def committed(self, report: int) -> None:
        """The reports up to this one, with their memos, will survive any failover."""

    def send(self, requests: Sequence[SeatRequest]) -> None:
        """In order, and on this connection or not at all."""

    # It may also have `room() -> int`: how many requests it can send at once now. After saying 0,
    # it gives news, if only empty, when it has room again.

    async def receive(self) -> SeatNews:
        """Raises OSError, with the reason, once the connection is closed or silent.

        The first news shows that the exchange can be reached, and needs no logon.
        """

    def close(self) -> None: ...


class SeatKind(Protocol):
    """Made once for each seat, from its SeatConfig. Bad options raise SetupError."""

    wants_orders: bool
    """Each logon lists the seat's orders, and each cancel carries its order."""
    busts_trades: bool
    """The exchange may take a trade back, so the day's trades are remembered."""
    # It may also have `echoes_tags = True`, which lets orders leave before their commit. Then the
    # first report on an order must carry that order's tag, also when it is replayed, and first
    # reports must come in the order of sending.

    def refusal(self, order: SeatOrder) -> int:
        """The error number of an order, or a side of a quote, that it cannot carry; or 0."""

    async def connect(self) -> Seat:
        """Raises OSError, with the reason. A standby calls it too."""
