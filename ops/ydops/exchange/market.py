"""The trading rules: requests and the time go in, reports and audit events come out."""

from collections.abc import Iterable, Iterator

from ydops.exchange import audit
from ydops.exchange.book import Book, Fill, Order
from ydops.exchange.listing import Listing
from ydops.exchange.seat import Seat
from ydops.tables.ticks import TickRow
from ydproto.enums import Direction, OrderStatus, OrderType
from ydproto.errors import ErrorNo
from ydproto.generated.exchange_pb2 import SeatLogon, SetPhase
from ydproto.generated.seat_pb2 import Report, SeatOrder
from ydproto.units import SCALE

Steps = Iterator[None]
"""Work that pauses at each fill, as one order may meet any number of others.

It must be run to its end before anything else is asked of the market.
"""

# Plain integers: looking a member up in its enumeration costs as much as a check does.
_BUY = Direction.BUY.value
_LIMIT, _MARKET, _FOK = OrderType.LIMIT.value, OrderType.MARKET.value, OrderType.FOK.value
_QUEUING, _ALL_TRADED = OrderStatus.QUEUING.value, OrderStatus.ALL_TRADED.value
_CANCELED, _REJECTED = OrderStatus.CANCELED.value, OrderStatus.REJECTED.value
_ORDER, _TRADE = Report.ORDER, Report.TRADE
_CONTINUOUS, _AUCTION = SetPhase.CONTINUOUS, SetPhase.AUCTION

_ANY_PRICE = 2**63


class Market:
    def __init__(self, listings: Iterable[Listing]) -> None:
        self.books = {listing.id: Book(listing) for listing in listings}
        self.seats: dict[str, Seat] = {}
        self.phase = _CONTINUOUS
        self.orders = 0  # accepted so far, and so the latest sys_id
        self.trades = 0
        self.events: list[audit.Event] = []  # for the driver to take away, as is `touched`
        self.touched: dict[str, bool] = {}  # by instrument: whether a tick file moved it

    def log_on(self, logon: SeatLogon, now: int) -> Seat:
        seat = self.seats.setdefault(logon.seat, Seat(logon.seat))
        seat.node, seat.epoch = logon.node, logon.epoch
        self.events.append(
            audit.Logon(seat.name, seat.node, seat.epoch, logon.after_report, seat.reports, now)
        )
        return seat

    def insert(self, seat: Seat, request: SeatOrder, now: int) -> Steps:
        price = request.price
        line = audit.Order(
            request.account, request.instrument, price / SCALE, request.volume,
            request.direction, request.offset, request.hedge, request.type, request.local_id,
            seat.name, seat.node, seat.epoch,
            sys_id=0, error_no=0, status=_REJECTED, traded=0, trades=0, reports=0, time=now,
            trading_day=request.trading_day,
        )  # fmt: skip
        line.error_no = self._refusal(line, price)
        if line.error_no:
            self._reject(seat, line)
            return
        book = self.books[line.instrument]
        order = self._accept(book, line, price)
        opposite = book.asks if order.buys else book.bids
        fills = []
        if (
            opposite.within(order.price) is not None
            and self.phase == _CONTINUOUS
            and (line.type != _FOK or opposite.can_fill(order.price, order.volume))
        ):
            for fill in book.match(order):
                fills.append(fill)
                yield
        line.status = self._rest_or_finish(seat, book, order, line.type)
        line.traded, line.trades = order.traded, len(fills)
        line.reports = _report_order(seat, order, line.status, order.traded, now) + len(fills)
        self.events.append(line)
        if fills:
            yield from self._publish(fills, now, incoming=order)

    def cancel(self, seat: Seat, local_id: int, day: int, now: int) -> None:
        order = seat.resting.get(local_id)
        sys_id = error_no = 0
        if self.phase != _CONTINUOUS and self.phase != _AUCTION:
            error_no = ErrorNo.EXCHANGE_WRONG_PHASE.value
        elif order is None:
            error_no = seat.cancel_refusal(local_id)
        else:
            sys_id = order.sys_id
            self.books[order.instrument].side_of(order).remove(order)
            self.touched.setdefault(order.instrument, False)
            seat.finish(local_id, _CANCELED)
            _report_order(seat, order, _CANCELED, order.traded, now)
        if error_no:
            kind = Report.CANCEL_REFUSED
            seat.report(
                Report(kind=kind, local_id=local_id, error_no=error_no, time=now, trading_day=day)
            )
        self.events.append(
            audit.Cancel(
                local_id, seat.name, seat.node, seat.epoch, sys_id, error_no, seat.reports, now, day
            )
        )

    def set_phase(self, phase: SetPhase.Phase.ValueType, now: int) -> Steps:
        fills = []
        if self.phase == _AUCTION and phase != _AUCTION:
            for instrument, book in self.books.items():
                for fill in book.uncross():
                    fills.append(fill)
                    self.touched.setdefault(instrument, False)
                    yield
        self.phase = phase
        self.events.append(audit.Phase(phase, len(fills), now))
        yield from self._publish(fills, now)

    def follow(self, row: TickRow, now: int) -> Steps:
        """Moves the market's anonymous orders to a recorded tick's bid and ask."""
        if self.phase != _CONTINUOUS:
            return
        book = self.books[row.instrument]
        for order in book.anonymous:
            if order.traded < order.volume:
                book.side_of(order).remove(order)
        book.anonymous = _anonymous_orders(row)
        fills = []
        for order in book.anonymous:
            for fill in book.match(order):
                fills.append(fill)
                yield
            if order.traded < order.volume:
                book.side_of(order).add(order)
        if row.last is not None:
            book.last = row.last
        book.outside_volume = row.volume
        self.touched[row.instrument] = True
        last, bid, ask = (p if p is None else p / SCALE for p in (row.last, row.bid, row.ask))
        volumes = row.bid_volume, row.ask_volume, row.volume
        self.events.append(audit.Tick(row.instrument, last, bid, ask, *volumes, len(fills), now))
        yield from self._publish(fills, now)

    def _refusal(self, line: audit.Order, price: int) -> int:
        book = self.books.get(line.instrument)
        if book is None:
            return ErrorNo.EXCHANGE_UNKNOWN_INSTRUMENT.value
        if self.phase != _CONTINUOUS and (self.phase != _AUCTION or line.type != _LIMIT):
            return ErrorNo.EXCHANGE_WRONG_PHASE.value
        return book.listing.refusal(line.direction, line.type, price, line.volume)

    def _reject(self, seat: Seat, line: audit.Order) -> None:
        report = Report(kind=_ORDER, local_id=line.local_id, status=_REJECTED, time=line.time)
        report.error_no, report.trading_day = line.error_no, line.trading_day
        line.reports = seat.report(report)
        self.events.append(line)

    def _accept(self, book: Book, line: audit.Order, price: int) -> Order:
        line.sys_id = self.orders = self.orders + 1
        buys = line.direction == _BUY
        if line.type == _MARKET:
            price = _ANY_PRICE if buys else -_ANY_PRICE
        instrument = book.listing.id
        self.touched.setdefault(instrument, False)
        return Order(
            line.sys_id,
            line.seat,
            line.local_id,
            instrument,
            buys,
            price,
            line.volume,
            0,
            line.trading_day,
        )

    def _rest_or_finish(self, seat: Seat, book: Book, order: Order, order_type: int) -> int:
        if order.traded < order.volume and order_type == _LIMIT:
            book.side_of(order).add(order)
            seat.resting[order.local_id] = order
            return _QUEUING
        status = _ALL_TRADED if order.traded == order.volume else _CANCELED
        seat.finish(order.local_id, status)
        return status

    def _publish(self, fills: list[Fill], now: int, incoming: Order | None = None) -> Steps:
        """Reports and audits the fills. An incoming order's TRADE reports all come first."""
        own_report = 0
        if incoming is not None:
            seat = self.seats[incoming.seat]
            own_report = seat.reports
            for trade_id, fill in enumerate(fills, self.trades + 1):
                _report_trade(seat, incoming, fill, trade_id, now)
                yield
        for fill in fills:
            self.trades += 1
            own_report += 1
            buy, sell = fill.buy, fill.sell
            buy_report = own_report if buy is incoming else self._report_fill(buy, fill, now)
            sell_report = own_report if sell is incoming else self._report_fill(sell, fill, now)
            self.events.append(
                audit.Trade(
                    buy.instrument, fill.price / SCALE, fill.volume, self.trades,
                    buy.sys_id, sell.sys_id, buy_report, sell_report, now,
                )
            )  # fmt: skip
            yield

    def _report_fill(self, resting: Order, fill: Fill, now: int) -> int:
        """The number of the TRADE report, or 0 for an anonymous order."""
        if not resting.sys_id:
            return 0
        seat = self.seats[resting.seat]
        traded = fill.buy_traded if resting.buys else fill.sell_traded
        status = _ALL_TRADED if traded == resting.volume else _QUEUING
        if status == _ALL_TRADED and seat.resting.get(resting.local_id) is resting:
            seat.finish(resting.local_id, status)
        _report_order(seat, resting, status, traded, now)
        return _report_trade(seat, resting, fill, self.trades, now)


def _report_order(seat: Seat, order: Order, status: int, traded: int, now: int) -> int:
    # Assigning the fields is quicker than passing them by keyword.
    report = Report()
    report.kind = _ORDER
    report.local_id = order.local_id
    report.sys_id = order.sys_id
    report.status = status
    report.volume = traded
    report.time = now
    report.trading_day = order.trading_day
    return seat.report(report)


def _report_trade(seat: Seat, order: Order, fill: Fill, trade_id: int, now: int) -> int:
    report = Report()
    report.kind = _TRADE
    report.local_id = order.local_id
    report.sys_id = order.sys_id
    report.trade_id = trade_id
    report.price = fill.price
    report.volume = fill.volume
    report.time = now
    report.trading_day = order.trading_day
    return seat.report(report)


def _anonymous_orders(row: TickRow) -> list[Order]:
    quotes = ((True, row.bid, row.bid_volume), (False, row.ask, row.ask_volume))
    orders = [
        Order(0, "", 0, row.instrument, buys, price, volume)
        for buys, price, volume in quotes
        if price is not None and volume > 0
    ]
    # A tick recorded during an auction can be crossed, and the market must not trade with itself.
    return [] if len(orders) == 2 and orders[0].price >= orders[1].price else orders
