"""Market data, trading status and seats."""

from collections.abc import Mapping, Sequence

from ydapi.calls import Call, done, request
from ydapi.client.reading import Reading
from ydapi.errors import Rejected
from ydapi.model.events import QuoteRequest, Seat, Segment, Tick
from ydproto.enums import TradingStatus
from ydproto.errors import ErrorNo
from ydproto.generated.request_pb2 import Ranking, Request


class Markets(Reading):
    @property
    def subscriptions(self) -> set[str]:
        return {self._day.reference.ids[ref] for ref in self._market.subscribed}

    @property
    def segments(self) -> Sequence[Segment]:
        """Those in force. A narrower one overrides a wider."""
        return list(self._market.segments.values())

    @property
    def seats(self) -> Sequence[Seat]:
        return list(self._market.seats.values())

    @property
    def quote_requests(self) -> Mapping[str, QuoteRequest]:
        """The latest of each instrument."""
        return self._market.quote_requests

    @request
    def subscribe(self, *instruments: str) -> Call[None]:
        """Returns once `tick` has their present prices. Read `events(Tick)` for the changes."""
        self._market.subscribe([self._ref(instrument) for instrument in instruments])
        self._news.set()
        return self._send_subscriptions()

    @request
    def unsubscribe(self, *instruments: str) -> Call[None]:
        self._market.unsubscribe([self._ref(instrument) for instrument in instruments])
        return self._send_subscriptions()

    def tick(self, instrument: str) -> Tick | None:
        """The latest that has come, if any has."""
        return self._market.tick(self._ref(instrument))

    def trading_status(self, instrument: str) -> TradingStatus:
        return self._market.status(self._ref(instrument))

    def recalculate(self) -> None:
        """Value the books at the latest ticks. With RecalcMode=auto they always are."""
        self._market.recalculate()

    @request
    def rank_seats(self, exchange: str, seats: Sequence[int]) -> Call[None]:
        """Every seat of the exchange, the fastest first. It needs account flag 1."""
        what = f"the ranking of {exchange}'s seats"
        if len(seats) > 16 or not all(seat in range(16) for seat in seats):
            raise Rejected(what, ErrorNo.INVALID_SELECT_CONNECTION)
        packed = sum(seat << 4 * place for place, seat in enumerate(seats))
        ranking = Ranking(exchange=exchange, seats=packed)
        return done(self._ask(what, lambda: Request(select_connections=ranking)))

    def _send_subscriptions(self) -> Call[None]:
        self._dialer.send_subscriptions()
        return self._until(lambda: self.is_connected and self._market.is_current)
