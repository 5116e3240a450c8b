"""What every session is told: ticks, changes of status and requests for quote.

Each is kept as a part of a FromExchange message. All follow from the audit log, so a restart gives
the same ticks with the same numbers.
"""

from typing import Literal, get_args

from ydops.exchange import spreads
from ydops.exchange.book import Book
from ydproto.framing import as_field
from ydproto.generated.exchange_pb2 import FromExchange

KEPT = 100_000

_TICKS = FromExchange.TICKS_FIELD_NUMBER
_Price = Literal["bid", "ask", "implied_bid", "implied_ask"]
_PRICES: tuple[_Price, ...] = get_args(_Price)


class Recent:
    """A numbered series, of which at least the latest KEPT are remembered."""

    def __init__(self) -> None:
        self.count = 0
        self._kept: list[bytes] = []

    def add(self, item: bytes) -> None:
        self.count += 1
        self._kept.append(item)
        if len(self._kept) > KEPT * 1.1:
            del self._kept[:-KEPT]

    def has_all_after(self, number: int) -> bool:
        return self.count - number <= len(self._kept)

    def after(self, number: int) -> list[bytes]:
        return self._kept[number - self.count :] if number < self.count else []


class MarketData:
    def __init__(self) -> None:
        self.ticks = Recent()
        self.notices = Recent()  # segments and requests for quote
        self._current: dict[str, tuple[int, bytes]] = {}
        self._day_start = 0

    def current(self, after: int = 0) -> list[bytes]:
        """Each instrument's latest tick, if it is later than that number; the oldest first."""
        return [tick for number, tick in sorted(self._current.values()) if number > after]

    def start_day(self) -> None:
        self._current.clear()
        self._day_start = self.ticks.count

    def missed(self, after: int) -> list[bytes]:
        """Today's only: yesterday's prices must not fire anything."""
        return self.ticks.after(max(after, self._day_start))

    def announce(self, notice: FromExchange) -> None:
        self.notices.add(notice.SerializeToString())

    def refresh(self, book: Book, now: int, traded: bool = False) -> None:
        """Publishes a trade in this book, and whatever best prices a change in it has moved."""
        bid, ask = book.bids.best, book.asks.best
        state = bid.price if bid else None, ask.price if ask else None, book.status
        moved = state != book.refreshed
        if moved or traded:
            book.refreshed = state
            self._publish(book, now, traded)
        if moved:
            for spread in book.spreads:
                implies_legs = spread is book or spread.bids.best or spread.asks.best
                for related in (spread, *spread.legs) if implies_legs else (spread,):
                    if related is not book:
                        self._publish(related, now, traded=False)

    def _publish(self, book: Book, now: int, traded: bool) -> None:
        bid, ask = book.bids.best, book.asks.best
        implied_bid = implied_ask = None
        tick = book.tick
        if book.spreads:
            implied_bid, tick.implied_bid_volume = spreads.implied(book, buys=False)
            implied_ask, tick.implied_ask_volume = spreads.implied(book, buys=True)
        prices = bid.price if bid else None, ask.price if ask else None, implied_bid, implied_ask
        if prices != book.published:
            for field, price, old in zip(_PRICES, prices, book.published, strict=True):
                if price == old:
                    continue
                if price is None:
                    tick.ClearField(field)
                else:
                    setattr(tick, field, price)
            book.published = prices
        elif not traded:
            return
        if traded:
            book.statistics.write(tick)
        tick.bid_volume = bid.volume if bid else 0
        tick.ask_volume = ask.volume if ask else 0
        tick.time = now
        tick.number = number = self.ticks.count + 1
        encoded = as_field(_TICKS, tick.SerializeToString())
        self.ticks.add(encoded)
        self._current[book.id] = number, encoded
