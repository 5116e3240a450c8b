"""What the seats were told, worked out from the audit log alone."""

from collections.abc import Iterable, Iterator, Mapping

import msgspec

from ydops.exchange.audit import Cancel, Event, Logon, Order, Trade
from ydproto.enums import OrderStatus


class OrderState(msgspec.Struct, gc=False):
    order: Order
    status: int  # by the order's latest ORDER report, as is `traded`
    traded: int
    in_trades: int = 0  # the volume of its TRADE reports, which come after the ORDER report


def report_counts(events: Iterable[Event]) -> Iterator[tuple[Event, Mapping[str, int]]]:
    """Each event, with how many reports each seat had by then. The mapping is reused."""
    counts: dict[str, int] = {}
    seats: dict[int, str] = {}
    for event in events:
        if isinstance(event, Order) and event.sys_id:
            seats[event.sys_id] = event.seat
        if isinstance(event, Order | Cancel | Logon):
            counts[event.seat] = event.reports
        elif isinstance(event, Trade):
            for sys_id, report in _sides(event):
                counts[seats[sys_id]] = max(counts[seats[sys_id]], report)
        yield event, counts


def order_states(
    events: Iterable[Event], as_of: Mapping[str, int] | None = None
) -> list[OrderState]:
    """Every order, repeats and rejections included, in order of arrival.

    With `as_of`, only each seat's reports up to that number count; a seat that is not named has
    had none. An order whose first report comes later is left out.
    """

    def told(seat: str, report: int) -> bool:
        return as_of is None or report <= as_of.get(seat, 0)

    states = []
    accepted: dict[int, OrderState] = {}
    incoming = 0
    for event in events:
        if isinstance(event, Trade):
            for sys_id, report in _sides(event):
                if (state := accepted.get(sys_id)) is None:
                    continue
                if sys_id != incoming and told(state.order.seat, report - 1):
                    state.traded += event.volume
                    if state.traded == state.order.volume:
                        state.status = OrderStatus.ALL_TRADED
                if told(state.order.seat, report):
                    state.in_trades += event.volume
            continue
        incoming = event.sys_id if isinstance(event, Order) else 0
        if isinstance(event, Order) and told(event.seat, event.reports - event.trades):
            states.append(OrderState(event, event.status, event.traded))
            if event.sys_id:
                accepted[event.sys_id] = states[-1]
        elif isinstance(event, Cancel) and event.sys_id and told(event.seat, event.reports):
            accepted[event.sys_id].status = OrderStatus.CANCELED
    return states


def _sides(trade: Trade) -> Iterator[tuple[int, int]]:
    """The sys_id and TRADE report number of each side that is not anonymous."""
    if trade.buy:
        yield trade.buy, trade.buy_report
    if trade.sell:
        yield trade.sell, trade.sell_report
