"""The ticks that the exchange publishes."""

from ydops.exchange.book import Book
from ydops.exchange.market import Market
from ydproto.generated.exchange_pb2 import FromExchange

_Prices = tuple[int | None, int | None, int | None]
_NO_PRICES: _Prices = (None, None, None)


class Quotes:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._published: dict[str, _Prices] = {}
        self._encoded: dict[str, bytes] = {}

    def instruments(self) -> list[str]:
        """Those that have a tick."""
        return list(self._published)

    def refresh(self) -> list[str]:
        """The instruments for which a new tick is due since the last call."""
        due = []
        for instrument, from_file in self._market.touched.items():
            self._encoded.pop(instrument, None)
            prices = _prices(self._market.books[instrument])
            if from_file or prices != self._published.get(instrument, _NO_PRICES):
                self._published[instrument] = prices
                due.append(instrument)
        self._market.touched.clear()
        return due

    def encoded(self, instrument: str, now: int) -> bytes:
        """The current tick, as a part of a FromExchange message."""
        if instrument not in self._encoded:
            book = self._market.books[instrument]
            last, bid, ask = _prices(book)
            message = FromExchange()
            message.ticks.add(
                instrument=instrument,
                last=last,
                bid=bid,
                ask=ask,
                bid_volume=book.bids.best.volume if book.bids.best else 0,
                ask_volume=book.asks.best.volume if book.asks.best else 0,
                volume=book.volume + book.outside_volume,
                time=now,
            )
            self._encoded[instrument] = message.SerializeToString()
        return self._encoded[instrument]


def _prices(book: Book) -> _Prices:
    bid, ask = book.bids.best, book.asks.best
    return book.last, bid.price if bid else None, ask.price if ask else None
