"""The register of orders and trades, which tells the seats and the audit log of each."""

from array import array
from collections.abc import Iterator, Sequence

from ydops.exchange import audit
from ydops.exchange.book import Fill, Order
from ydproto.enums import OrderStatus
from ydproto.errors import ErrorNo
from ydproto.framing import as_field
from ydproto.generated.exchange_pb2 import FromExchange
from ydproto.generated.seat_pb2 import Report
from ydproto.units import SCALE

Steps = Iterator[None]
"""Work that pauses at each fill, as one order may meet any number of others.

It must be run to its end before anything else is asked of the market.
"""

# Plain integers: looking a member up in its enumeration costs as much as a check does.
QUEUING, ALL_TRADED = OrderStatus.QUEUING.value, OrderStatus.ALL_TRADED.value
CANCELED, REJECTED = OrderStatus.CANCELED.value, OrderStatus.REJECTED.value
_ORDER, _TRADE = Report.ORDER, Report.TRADE

_CANCEL_REFUSALS = {
    QUEUING: 0,
    ALL_TRADED: ErrorNo.EXCHANGE_ORDER_FILLED.value,
    CANCELED: ErrorNo.EXCHANGE_ORDER_CANCELED.value,
}
_NOT_FOUND = ErrorNo.EXCHANGE_ORDER_NOT_FOUND.value


_PAGE = 64
_REPORTS = FromExchange.REPORTS_FIELD_NUMBER


class LocalIds:
    """The sys_id of the latest order with each trading day and local ID."""

    def __init__(self) -> None:
        self._pages: dict[int, array[int]] = {}

    def put(self, trading_day: int, local_id: int, sys_id: int) -> None:
        key = (trading_day << 32) + local_id
        page = self._pages.get(key // _PAGE)
        if page is None:
            page = self._pages[key // _PAGE] = array("Q", bytes(8 * _PAGE))
        page[key % _PAGE] = sys_id

    def get(self, trading_day: int, local_id: int) -> int:
        key = (trading_day << 32) + local_id
        page = self._pages.get(key // _PAGE)
        return page[key % _PAGE] if page else 0


class Seat:
    """Holds its past as bytes: millions of objects would stall the collector and the heartbeats."""

    def __init__(self, name: str, index: int) -> None:
        self.name = name
        self.index = index
        self.node = ""  # node and epoch are the latest logon's labels
        self.epoch = 0
        self.reports = 0
        self.orders = LocalIds()
        self.quotes = LocalIds()
        self.to_swallow = 0
        self.swallowed: list[bytes] = []
        self._encoded = bytearray()
        self._ends = array("Q", [0])

    def report(self, report: Report) -> int:
        """Gives the report the next number, and keeps it."""
        report.number = self.reports = self.reports + 1
        encoded = self._encoded
        encoded += as_field(_REPORTS, report.SerializeToString())
        self._ends.append(len(encoded))
        return self.reports

    def encoded_reports(self, after: int, last: int) -> bytearray:
        """Those reports, as a part of a FromExchange message."""
        return self._encoded[self._ends[after] : self._ends[last]]


class Register:
    def __init__(self) -> None:
        self.now = 0  # the time of the request in hand
        self.seats: dict[str, Seat] = {}
        self.live: dict[int, Order] = {}  # by sys_id, the oldest first
        self.external: dict[int, audit.Order] = {}  # by sys_id, finished ones too
        self.trades = 0
        self.events: list[audit.Event] = []
        self._statuses = bytearray(1)  # by sys_id, as is `_owners`; 0 for a quote
        self._owners = bytearray(1)

    @property
    def last_sys_id(self) -> int:
        return len(self._statuses) - 1

    def new_sys_id(self, seat: Seat, status: int = 0) -> int:
        self._statuses.append(status)
        self._owners.append(seat.index)
        return len(self._statuses) - 1

    def accept(self, seat: Seat, line: audit.Order, buys: bool, price: int) -> Order:
        line.sys_id = sys_id = self.new_sys_id(seat, QUEUING)
        order = self.live[sys_id] = Order(line, sys_id, buys, price, line.volume)
        if line.external:
            self.external[sys_id] = line
        else:
            seat.orders.put(line.trading_day, line.local_id, sys_id)
        return order

    def reject(self, seat: Seat, line: audit.Order) -> None:
        line.status = REJECTED
        if not line.external:  # the other system hears of it, and nobody else
            report = Report(kind=_ORDER, status=REJECTED, error_no=line.error_no, time=self.now)
            report.local_id, report.trading_day = line.local_id, line.trading_day
            report.tag = line.tag
            line.report = seat.report(report)
        line.reports = seat.reports

    def finish(self, order: Order, status: int) -> None:
        del self.live[order.sys_id]
        self._statuses[order.sys_id] = status

    def cancel_refusal(self, seat: Seat, sys_id: int) -> int:
        """Why the seat has no such live order, or 0 if it has."""
        if not 0 < sys_id < len(self._owners) or self._owners[sys_id] != seat.index:
            return _NOT_FOUND
        return _CANCEL_REFUSALS.get(self._statuses[sys_id], _NOT_FOUND)

    def report_order(self, order: Order, status: int, traded: int) -> int:
        if status != QUEUING:
            self.finish(order, status)
        report = self._report_on(order)
        report.kind = _ORDER
        report.status = status
        report.volume = traded
        if order.triggered:
            report.triggered = True
        return self.seats[order.terms.seat].report(report)

    def report_own_fills(self, order: Order, fills: Sequence[Fill]) -> Steps:
        """An incoming order's TRADE reports all come before those of the orders that it met."""
        for trade_id, fill in enumerate(fills, self.trades + 1):
            if fill.buy is order or fill.sell is order:
                self._report_trade(order, fill, trade_id)
                yield

    def publish(self, fills: Sequence[Fill], incoming: Order | None = None, own: int = 0) -> Steps:
        """Audits and reports the fills. An incoming order's reports, from `own`, are made."""
        for fill in fills:
            self.trades += 1
            buy, sell = fill.buy, fill.sell
            own += buy is incoming or sell is incoming
            buy_report = own if buy is incoming else self._report_fill(buy, fill)
            sell_report = own if sell is incoming else self._report_fill(sell, fill)
            self.events.append(
                fill.line(
                    fill.instrument, fill.price / SCALE, fill.volume, self.trades,
                    buy.sys_id, sell.sys_id, buy_report, sell_report, self.now, fill.leg,
                )
            )  # fmt: skip
            yield

    def _report_fill(self, resting: Order, fill: Fill) -> int:
        """The number of the TRADE report, or 0 for an anonymous order."""
        if not resting.sys_id:
            return 0
        if fill.instrument == resting.terms.instrument:
            traded = fill.buy_traded if resting.buys else fill.sell_traded
            self.report_order(resting, ALL_TRADED if traded == resting.volume else QUEUING, traded)
        return self._report_trade(resting, fill, self.trades)

    def _report_trade(self, order: Order, fill: Fill, trade_id: int) -> int:
        report = self._report_on(order)
        report.kind = _TRADE
        report.trade_id = trade_id
        report.price = fill.price
        report.volume = fill.volume
        if fill.line is audit.SpreadTrade or fill.instrument != order.terms.instrument:
            report.instrument = fill.instrument
        return self.seats[order.terms.seat].report(report)

    def _report_on(self, order: Order) -> Report:
        # Assigning the fields is quicker than passing them by keyword.
        report, terms = Report(), order.terms
        report.local_id = terms.local_id
        report.trading_day = terms.trading_day
        report.sys_id = order.sys_id
        report.time = self.now
        if terms.tag and order.sys_id == len(self._statuses) - 1:  # it has just come
            report.tag = terms.tag
        if terms.external:
            report.order.CopyFrom(audit.request_of(terms))
        return report
