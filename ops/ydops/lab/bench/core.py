"""The trading core alone: each order is decided and applied, and so is the exchange's answer."""

import time
from collections.abc import Sequence

from ydbooks.order import Ticket
from ydcluster.config import DEFAULT_SEAT, Trading
from ydproto.enums import Direction, Hedge, Offset, OrderStatus, OrderType, TradingStatus
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.flow_pb2 import ClientJoined, Record, Records
from ydproto.generated.seat_pb2 import Report
from ydproto.layouts import OrderBody
from ydserver.trading.apply import apply
from ydserver.trading.decide.orders import decide_order
from ydserver.trading.decide.reports import decide_report
from ydserver.trading.decide.venues import Route
from ydserver.trading.orders import Order
from ydserver.trading.state import State
from ydstorage.batch import Batch

_ROUTE = Route(DEFAULT_SEAT, 0)


class _OneOpenSeat:
    settings = Trading()
    is_in_doubt = False

    def route(
        self,
        account: int,
        instrument: Instrument,
        tickets: Sequence[Ticket],
        selection: int,
        asked: int,
        made_at: int,
    ) -> Route:
        return _ROUTE

    def can_call_off(self, order: Order, made_at: int) -> bool:
        return False

    def route_cancel(self, order: Order, made_at: int) -> int:
        return 0

    def seat_count(self, exchange: str) -> int:
        return 1

    def status(self, instrument: Instrument) -> int | None:
        return TradingStatus.CONTINUOUS

    def has_prices(self, instrument: Instrument) -> bool:
        return True

    def latest_request_for_quote(self, instrument: int) -> int:
        return 0


def orders_per_second(opening: Sequence[Batch], orders: int, price: float) -> float:
    """The rate for FAK orders that miss, by this thread's processor time."""
    state, venues = State(), _OneOpenSeat()
    for batch in opening:
        for record in Records.FromString(batch.payload).records:
            apply(state, record)
    apply(state, Record(client_joined=ClientJoined(account=0, client=1)))
    terms = Direction.BUY.value, Offset.OPEN.value, Hedge.SPECULATION.value, 0, price, 1
    body = OrderBody(0, *terms, 1, OrderType.FAK.value)
    reports = [
        Report(number=n, kind=Report.ORDER, local_id=n, sys_id=n, status=OrderStatus.CANCELED)
        for n in range(1, orders + 1)
    ]
    day, started = state.day, time.thread_time()
    for request, report in enumerate(reports, 1):
        apply(state, decide_order(day, venues, (0, 1, request), body, 0))
        apply(state, decide_report(day, DEFAULT_SEAT, report))
    seconds = time.thread_time() - started
    assert day.last_accepted == orders and not day.live
    return orders / seconds
