"""What every session is told: ticks, changes of status and requests for quote.

Each is kept as a part of a FromExchange message. All follow from the audit log, so a restart gives
the same ticks with the same numbers.
"""

from typing import Literal

from ydops.exchange import spreads
from ydops.exchange.book import Book
from ydproto.generated.exchange_pb2 import FromExchange
from ydproto.generated.seat_pb2 import Tick

KEPT = 100_000


class Recent:
    """A numbered series, of which at least the latest KEPT are remembered."""

    def __init__(self) -> None:
        self.count = 0
        self._kept: list[bytes] = []

    def add(self, item: bytes) -> None:
        self.count += 1
        self._kept.append(item)
        if len(self._kept) > KEPT + KEPT // 10:
            del self._kept[:-KEPT]

    def has_all_after(self, number: int) -> bool:
        return self.count - number <= len(self._kept)

    def after(self, number: int) -> list[bytes]:
        return self._kept[number - self.count :] if number < self.count else []


class MarketData:
    """The recent ticks and notices, and each instrument's latest tick."""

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
        """Today's ticks after that number. Yesterday's prices must not fire anything."""
        return self.ticks.after(max(after, self._day_start))

    def announce(self, notice: FromExchange) -> None:
        self.notices.add(notice.SerializeToString())

    def refresh(self, book: Book, now: int, traded: bool = False) -> None:
        """Publishes a trade in this book, and whatever best prices a change in it has moved."""
        bids, asks = book.bids.best, book.asks.best
        bid = None if bids is None else bids.price
        ask = None if asks is None else asks.price
        moved = bid != book.seen_bid or ask != book.seen_ask or book.status != book.seen_status
        if moved or traded:
            book.seen_bid, book.seen_ask, book.seen_status = bid, ask, book.status
            self._publish(book, now, traded)
        if moved:
            for spread in book.spreads:
                implies_legs = spread is book or spread.bids.best or spread.asks.best
                for related in (spread, *spread.legs) if implies_legs else (spread,):
                    if related is not book:
                        self._publish(related, now, traded=False)

    def _publish(self, book: Book, now: int, traded: bool) -> None:
        """Adds a tick, if there was a trade or a best price has moved."""
        tick, bids, asks = book.tick, book.bids.best, book.asks.best
        bid = None if bids is None else bids.price
        ask = None if asks is None else asks.price
        moved = bool(book.spreads) and _write_implied(book)
        if bid != book.tick_bid:
            book.tick_bid, moved = bid, True
            _write_price(tick, "bid", bid)
        if ask != book.tick_ask:
            book.tick_ask, moved = ask, True
            _write_price(tick, "ask", ask)
        if traded:
            book.statistics.write(tick)
        elif not moved:
            return
        tick.bid_volume = 0 if bids is None else bids.volume
        tick.ask_volume = 0 if asks is None else asks.volume
        tick.time = now
        tick.number = number = self.ticks.count + 1
        encoded = book.tick_message.SerializeToString()
        self.ticks.add(encoded)
        self._current[book.id] = number, encoded


def _write_implied(book: Book) -> bool:
    """Brings the implied prices in a book's tick up to date. Returns True if they have moved."""
    tick = book.tick
    bid, tick.implied_bid_volume = spreads.implied(book, buys=False)
    ask, tick.implied_ask_volume = spreads.implied(book, buys=True)
    if (bid, ask) == book.tick_implied:
        return False
    book.tick_implied = bid, ask
    _write_price(tick, "implied_bid", bid)
    _write_price(tick, "implied_ask", ask)
    return True


def _write_price(
    tick: Tick, field: Literal["bid", "ask", "implied_bid", "implied_ask"], price: int | None
) -> None:
    if price is None:
        tick.ClearField(field)
    else:
        setattr(tick, field, price)
