"""What the exchanges say to everybody. It is not in the flow: each primary hears it afresh."""

from collections.abc import Callable, Iterable

from ydbooks.reference.catalog import Catalog
from ydproto.enums import TradingStatus
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.seat_pb2 import QuoteRequest, Segment, Tick
from ydserver.trading.state import Day

_Scope = tuple[str, str, str]
"""Exchange, product and instrument; the last one or two may be empty."""


def _ignore(*_: object) -> None:
    pass


class Market:
    def __init__(self) -> None:
        self.segments: dict[_Scope, Segment] = {}
        """The wider come before the narrower within them."""
        self.quote_requests: dict[int, int] = {}
        """The latest ID, by instrument."""
        self.version = 0
        """Rises when a trading status changes, or becomes known."""
        self.on_tick: Callable[[int, Tick, bool], None] = _ignore
        """Also takes whether the tick is live, as opposed to replayed."""
        self.on_segment: Callable[[Segment], None] = _ignore
        self.on_quote_request: Callable[[int, QuoteRequest], None] = _ignore

    def status(self, instrument: Instrument) -> int:
        """A seat that tells no status is taken to be trading."""
        segments, exchange = self.segments, instrument.exchange
        found = (
            segments.get((exchange, instrument.product, instrument.id))
            or segments.get((exchange, instrument.product, ""))
            or segments.get((exchange, "", ""))
        )
        return TradingStatus.CONTINUOUS if found is None else found.status

    def hear_tick(self, day: Day, instrument: int, tick: Tick, is_live: bool) -> None:
        known, mark = day.catalog.ticks.get(instrument), day.marks.get(instrument)
        if not is_live and mark is not None and 0 < tick.number < mark.tick:
            return  # it is replayed for the held orders, and the books have a later price
        if known is None or not 0 < tick.number <= known.number:  # each seat brings it
            day.catalog.hear(instrument, tick)
            self.on_tick(instrument, tick, is_live)

    def hear_segment(self, catalog: Catalog, segment: Segment, exchanges: Iterable[str]) -> None:
        """`exchanges` are those of the seat that brought it."""
        for scope in _scopes(catalog, segment, exchanges):
            exchange, product, instrument = scope
            told = Segment(
                exchange=exchange,
                product=product,
                instrument=instrument,
                status=segment.status,
                time=segment.time,
            )
            depth = 3 - scope.count("")
            within = (
                [scope] if instrument else [s for s in self.segments if s[:depth] == scope[:depth]]
            )
            if [self.segments.get(each) for each in within] == [told]:
                continue
            for each in within:
                self.segments.pop(each, None)
            self.segments[scope] = told
            self.version += 1
            self.on_segment(told)

    def hear_quote_request(self, catalog: Catalog, request: QuoteRequest) -> None:
        instrument = catalog.refs.get(request.instrument)
        if instrument is not None and self.quote_requests.get(instrument) != request.id:
            self.quote_requests[instrument] = request.id
            self.on_quote_request(instrument, request)


def _scopes(catalog: Catalog, segment: Segment, exchanges: Iterable[str]) -> list[_Scope]:
    if segment.instrument:
        ref = catalog.refs.get(segment.instrument)
        found = [] if ref is None else [catalog.instruments[ref]]
        scopes = {(it.exchange, it.product, it.id) for it in found}
    elif segment.product:
        found = [it for it in catalog.instruments if it.product == segment.product]
        scopes = {(it.exchange, it.product, "") for it in found}
    else:
        scopes = {(exchange, "", "") for exchange in catalog.exchanges}
    served = set(exchanges)
    return sorted(s for s in scopes if s[0] in served and segment.exchange in ("", s[0]))
