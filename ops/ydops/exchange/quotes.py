"""Market makers' quotes. Each side is an order; the quote only ties the two together."""

import msgspec

from ydops.exchange import audit, checks
from ydops.exchange.book import Book, Order, order_line
from ydops.exchange.matching import Matching
from ydops.exchange.register import REJECTED, Register, Seat, Steps
from ydproto.enums import Direction, OrderFlag, OrderType, QuoteFlag
from ydproto.errors import ErrorNo
from ydproto.generated.seat_pb2 import Report, SeatOrder, SeatQuote

_REPLACING = frozenset({"SHFE", "INE", "DCE", "GFEX", "CZCE", "SSE", "SZSE"})
_TWO_SIDED = frozenset({"CFFEX", "SSE", "SZSE"})
INDIVISIBLE = frozenset({"SHFE", "INE", "CZCE"})
"""The exchanges at which the sides have equal volumes, and cannot be cancelled alone."""

_Sides = dict[Direction, SeatOrder]


class _Quote(msgspec.Struct, gc=False):
    seat: str
    maker: tuple[str, str]  # the account and the instrument
    sides: range  # their sys_ids


class Quotes:
    """Checks quotes, enters their sides, and replaces the older ones."""

    def __init__(self, register: Register, matching: Matching) -> None:
        self._register = register
        self._matching = matching
        self._quotes: dict[int, _Quote] = {}  # by sys_id
        self._latest: dict[tuple[str, str], int] = {}

    def insert(self, seat: Seat, request: SeatQuote) -> Steps:
        register = self._register
        both = {Direction.BUY: request.bid, Direction.SELL: request.ask}
        sides = {direction: side for direction, side in both.items() if side.volume}
        first = next(iter(sides.values()), request.bid if request.HasField("bid") else request.ask)
        day, book = first.trading_day, self._matching.books.get(first.instrument)
        labels = seat.name, seat.node, seat.epoch, register.now
        lines = [order_line(side, *labels) for side in sides.values()]
        error_no = self._refusal(book, request, sides, lines)
        report = Report(kind=Report.QUOTE, local_id=request.local_id, trading_day=day)
        report.error_no, report.time = error_no, register.now
        if not error_no:
            report.sys_id = register.new_sys_id(seat)
            sys_ids = {direction: report.sys_id + n for n, direction in enumerate(sides, 1)}
            report.bid_sys_id = sys_ids.get(Direction.BUY, 0)
            report.ask_sys_id = sys_ids.get(Direction.SELL, 0)
            seat.quotes.put(day, request.local_id, report.sys_id)
        register.events.append(
            audit.Quote(
                request.local_id, day, seat.name, seat.node, seat.epoch, report.sys_id, error_no,
                seat.report(report), request.SerializeToString(), register.now,
            )
        )  # fmt: skip
        if book and not error_no:
            own = range(report.sys_id + 1, report.sys_id + 1 + len(sides))
            quote = _Quote(seat.name, (first.account, book.id), own)
            self._replace(book, request, quote, report.sys_id)
        for side, line in zip(sides.values(), lines, strict=True):
            line.flag = OrderFlag.QUOTE_DERIVED.value
            register.events.append(line)
            if book and not error_no:
                yield from self._matching.enter(seat, book, line, side.price) or ()
            else:
                line.error_no, line.status = error_no, REJECTED
                line.report = line.reports = seat.reports

    def live_sides(self, sys_id: int) -> list[Order]:
        sides = self._quotes[sys_id].sides if sys_id in self._quotes else ()
        return [order for side in sides if (order := self._register.live.get(side))]

    def cancel_refusal(self, seat: Seat, sys_id: int) -> int:
        quote = self._quotes.get(sys_id)
        if quote is None or quote.seat != seat.name:
            return ErrorNo.EXCHANGE_ORDER_NOT_FOUND.value
        refusals = [self._register.cancel_refusal(seat, side) for side in quote.sides]
        return max(refusals) if all(refusals) else 0  # "filled" only if every side is

    def _replace(self, book: Book, request: SeatQuote, quote: _Quote, sys_id: int) -> None:
        old = []
        if request.flags & QuoteFlag.REPLACE_NAMED:
            old.append(request.replaces)
        if book.listing.exchange in _REPLACING or (
            request.flags & QuoteFlag.REPLACE_LAST and not old
        ):
            old.append(self._latest.get(quote.maker, 0))
        for each in old:
            for order in self.live_sides(each):
                self._matching.remove(order, "replaced")
        self._quotes[sys_id] = quote
        self._latest[quote.maker] = sys_id

    def _refusal(
        self, book: Book | None, request: SeatQuote, sides: _Sides, lines: list[audit.Order]
    ) -> int:
        if book is None:
            return ErrorNo.EXCHANGE_UNKNOWN_INSTRUMENT.value
        for side, line in zip(sides.values(), lines, strict=True):
            if error_no := checks.order_refusal(book, line, side.price):
                return error_no
        if not _has_allowed_volumes(book.listing.exchange, request):
            return ErrorNo.EXCHANGE_BAD_VOLUME.value
        maker = lines[0].account, book.id
        crossed = len(sides) == 2 and request.bid.price >= request.ask.price
        if book.legs or crossed or not all(_is_side(*each, maker) for each in sides.items()):
            return ErrorNo.EXCHANGE_BAD_FIELD.value
        if request.flags & QuoteFlag.REPLACE_NAMED:
            named = self._quotes.get(request.replaces)
            if named is None or named.maker != maker:
                return ErrorNo.EXCHANGE_ORDER_NOT_FOUND.value
        return 0


def _is_side(direction: Direction, side: SeatOrder, maker: tuple[str, str]) -> bool:
    plain = side.type == OrderType.LIMIT and not side.trigger_type
    return plain and side.direction == direction and (side.account, side.instrument) == maker


def _has_allowed_volumes(exchange: str, request: SeatQuote) -> bool:
    bid, ask = request.bid.volume, request.ask.volume
    if exchange in INDIVISIBLE:
        return bid == ask > 0
    return (min if exchange in _TWO_SIDED else max)(bid, ask) > 0
