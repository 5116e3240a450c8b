"""Trading status: what has been said of which instruments, and what a change does to orders."""

from ydops.exchange.book import Book
from ydops.exchange.checks import GOOD_IN_SESSION, STANDING
from ydops.exchange.market_data import MarketData
from ydops.exchange.matching import Matching
from ydops.exchange.register import Register, Steps
from ydproto.enums import TradingStatus
from ydproto.generated.exchange_pb2 import FromExchange
from ydproto.generated.seat_pb2 import Segment

_Scope = tuple[int, str]
"""An index into _FIELDS, and that field's value; or _EVERYTHING."""

_FIELDS = ("exchange", "product", "instrument")
_EVERYTHING: _Scope = (-1, "")

_CONTINUOUS, _AUCTION = TradingStatus.CONTINUOUS.value, TradingStatus.AUCTION.value
_CLOSED = TradingStatus.CLOSED.value


class Status:
    """The trading status of every instrument."""

    def __init__(self, register: Register, matching: Matching, market_data: MarketData) -> None:
        self._register = register
        self._matching = matching
        self._market_data = market_data
        self._books = matching.books
        self._said: dict[_Scope, Segment] = {_EVERYTHING: Segment(status=_CONTINUOUS)}
        self._own: dict[Book, int] = {}  # a spread's status before its legs' are considered
        self._members: dict[_Scope, dict[Book, None]] = {}

    def index(self) -> None:
        """Notes which books each scope has. Call it when the instruments have changed."""
        self._own.clear()
        self._members = {_EVERYTHING: {}}
        for book in self._books.values():
            self._join(book)

    def add(self, book: Book) -> None:
        """Gives a book that is listed during the day the status of its narrowest scope."""
        book.status = [self._said[it].status for it in self._join(book) if it in self._said][-1]
        if book.legs:
            self._own[book] = book.status
            self._follow_legs(book)

    def _join(self, book: Book) -> list[_Scope]:
        scopes = [_EVERYTHING, *enumerate((book.listing.exchange, book.listing.product, book.id))]
        for scope in scopes:
            self._members.setdefault(scope, {})[book] = None
        return scopes

    def current(self) -> list[bytes]:
        """The segments that still apply, in the order in which they are to be applied."""
        return [FromExchange(segments=[each]).SerializeToString() for each in self._said.values()]

    def of(self, instrument: str, exchange: str) -> int:
        """The status of an instrument, or that of the exchange if it is not listed."""
        if book := self._books.get(instrument):
            return book.status
        return self._said.get((0, exchange), self._said[_EVERYTHING]).status

    def fault_in(self, segment: Segment) -> str:
        if segment.status not in tuple(TradingStatus):
            return f"there is no phase {segment.status}"
        if sum(bool(getattr(segment, field)) for field in _FIELDS) > 1:
            return "a status is for one exchange, one product or one instrument"
        if (scope := _scope(segment)) not in self._members:
            return f"it lists no {_FIELDS[scope[0]]} {scope[1][:64]!r}"
        return ""

    def change(self, segment: Segment) -> Steps:
        named = self._members[_scope(segment)]
        self._say(segment)
        before = {book: book.status for book in named}
        before |= {spread: spread.status for book in named for spread in book.spreads}
        for book in named:
            book.status = segment.status
            if book.legs:
                self._own[book] = segment.status
        for spread in before:
            if spread.legs:
                self._follow_legs(spread)
        changed = {book: old for book, old in before.items() if old != book.status}
        yield from self._carry_out(changed)

    def _say(self, segment: Segment) -> None:
        scope = _scope(segment)
        named = self._members[scope].keys()
        if scope == _EVERYTHING:
            self._said.clear()
        elif segment.instrument:
            self._said.pop(scope, None)
        else:
            for old in list(self._said):
                if old == scope or (old[0] > scope[0] and self._members[old].keys() <= named):
                    del self._said[old]
        segment.time = self._register.now
        self._said[scope] = segment
        self._market_data.announce(FromExchange(segments=[segment]))

    def _follow_legs(self, spread: Book) -> None:
        statuses = [self._own.get(spread, _CONTINUOUS), *(leg.status for leg in spread.legs)]
        status = min(statuses, key=lambda s: (s != _CLOSED, s != _AUCTION, s == _CONTINUOUS))
        if status != spread.status:
            spread.status = status
            self._say(Segment(instrument=spread.id, status=status))

    def _carry_out(self, changed: dict[Book, int]) -> Steps:
        """Does to the orders what the change implies. `changed` has each book's former status."""
        matching = self._matching
        for book, old in changed.items():
            if old == _AUCTION and not book.legs:
                yield from matching.end_auction(book)
        for order in list(self._register.live.values()) if changed else ():
            book = self._books[order.terms.instrument]
            if book not in changed or order.terms.flag in STANDING:
                continue
            if book.status == _CLOSED:
                matching.remove(order, "closed")
            elif order.terms.attribute == GOOD_IN_SESSION:
                matching.remove(order, "session ended")
            elif book.legs and changed[book] == _AUCTION:
                matching.remove(order, "auction")
            yield
        for book in changed:
            if book.status == _CLOSED:
                matching.clear_recorded(book)
            if book.legs:
                yield from matching.resume(book)
            matching.check_triggers(book)
            self._market_data.refresh(book, self._register.now)
            yield


def _scope(segment: Segment) -> _Scope:
    named = enumerate(getattr(segment, field) for field in _FIELDS)
    return next((scope for scope in named if scope[1]), _EVERYTHING)
