"""What ydServer needs of a connection to an exchange, of whatever kind."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ydproto.generated.seat_pb2 import Report, SeatRequest, Tick


class SeatNews(NamedTuple):
    """To be read in this order."""

    logged_on: bool = False
    """From here on, no older session can act at the exchange."""
    ticks: Sequence[Tick] = ()
    reports: Sequence[Report] = ()
    """Numbered without gaps; repeats are harmless."""
    replayed: bool = False
    """Everything that older sessions caused, rejections included, has now been reported."""


class Seat(Protocol):
    """One connection. Opening it must not disturb the session of another."""

    def log_on(self, after_report: int, node: str, epoch: int) -> None: ...

    def send(self, requests: Sequence[SeatRequest]) -> None:
        """In order, and on this connection or not at all."""

    async def receive(self) -> SeatNews:
        """Raises OSError, with the reason, once the connection is closed or silent."""

    def close(self) -> None: ...
