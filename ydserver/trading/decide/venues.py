"""What a decision needs to know of the seats and the market, which are not in the flow."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ydbooks.order import Ticket
from ydcluster.config import Trading
from ydproto.generated.day_pb2 import Instrument
from ydserver.trading.orders import Order

MUST_WAIT = -1
"""In place of an error number: the seat is full, so the request is to be decided again later."""


class Route(NamedTuple):
    seat: str = ""
    connection: int = -1
    error_no: int = 0


class Venues(Protocol):
    settings: Trading

    @property
    def is_in_doubt(self) -> bool:
        """Orders that the flow lacks may be at a seat which has not been read yet."""

    def route(
        self,
        account: int,
        instrument: Instrument,
        tickets: Sequence[Ticket],
        selection: int,
        asked: int,
        made_at: int,
    ) -> Route:
        """Asked last, since a route counts against the seat's flow control."""

    def can_call_off(self, order: Order, made_at: int) -> bool:
        """False if it is known to have left, or will leave ahead of a cancel made at this time."""

    def route_cancel(self, order: Order, made_at: int) -> int:
        """Asked last, as `route` is. Returns an error number, MUST_WAIT or 0."""

    def seat_count(self, exchange: str) -> int: ...

    def status(self, instrument: Instrument) -> int | None:
        """Its TradingStatus, or None while no open seat can tell."""

    def has_prices(self, instrument: Instrument) -> bool:
        """Whether what is known of its price is recent enough to pay out money by."""

    def latest_request_for_quote(self, instrument: int) -> int: ...
