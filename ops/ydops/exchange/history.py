"""What the seats were told, worked out from the audit log alone.

With `as_of`, only each seat's reports up to that number count; a seat that is not named has had
none. An order belongs to the trading day that it names.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

import msgspec

from ydops.exchange.audit import (
    Cancel,
    Event,
    Logon,
    Match,
    Order,
    Quote,
    Removal,
    SpreadTrade,
    Trigger,
)
from ydops.exchange.matching import OPENING
from ydproto.enums import OrderStatus

AsOf = Mapping[str, int] | None


class OrderState(msgspec.Struct, gc=False):
    order: Order
    status: int  # by the order's latest ORDER report, as are `traded` and `triggered`
    traded: int
    in_trades: int = 0  # the volume of its TRADE reports, a spread's legs aside
    triggered: bool = False


class Execution(msgspec.Struct, gc=False):
    """One order's side of a trade in an outright instrument: a spread order has two a fill."""

    order: Order
    trade: Match  # which has the instrument, price, volume and trade_id
    buys: bool
    opens: bool


def report_counts(events: Iterable[Event]) -> Iterator[tuple[Event, Mapping[str, int]]]:
    """Each event, with how many reports each seat had by then. The mapping is reused."""
    counts: dict[str, int] = {}
    seats: dict[int, str] = {}
    for event in events:
        if isinstance(event, Order) and event.sys_id:
            seats[event.sys_id] = event.seat
        if isinstance(event, Order | Cancel | Quote | Logon | Removal | Trigger):
            counts[event.seat] = max(counts.get(event.seat, 0), event.reports)
        elif isinstance(event, Match):
            for sys_id, report, _ in _sides(event):
                counts[seats[sys_id]] = max(counts[seats[sys_id]], report)
        yield event, counts


def order_states(
    events: Iterable[Event], as_of: AsOf = None, trading_day: int | None = None
) -> list[OrderState]:
    """Every order, repeats, rejections and quotes' sides included, in order of arrival."""
    states = []
    accepted: dict[int, OrderState] = {}
    incoming = 0
    for event in events:
        if isinstance(event, Match):
            for sys_id, report, _ in _sides(event):
                if (state := accepted.get(sys_id)) and state.order.instrument == event.instrument:
                    _fill(state, event, report, as_of, rested=sys_id != incoming)
            continue
        incoming = event.sys_id if isinstance(event, Order | Trigger) else 0
        if isinstance(event, Order):
            if trading_day in (None, event.trading_day) and _told(as_of, event.seat, event.report):
                states.append(OrderState(event, event.status, event.traded))
                if event.sys_id:
                    accepted[event.sys_id] = states[-1]
        elif isinstance(event, Cancel | Removal | Trigger) and (
            state := accepted.get(event.sys_id)
        ):
            if not isinstance(event, Trigger):
                if _told(as_of, event.seat, event.reports):
                    state.status = OrderStatus.CANCELED
            elif _told(as_of, event.seat, event.report):
                state.status, state.traded, state.triggered = event.status, event.traded, True
    return states


def executions(
    events: Iterable[Event], as_of: AsOf = None, trading_day: int | None = None
) -> list[Execution]:
    """Every account's trades, in order. Of a spread's fill, only the legs."""
    found = []
    orders: dict[int, Order] = {}
    for event in events:
        if isinstance(event, Order) and trading_day in (None, event.trading_day):
            orders[event.sys_id] = event
        elif isinstance(event, Match) and not isinstance(event, SpreadTrade):
            for sys_id, report, buys in _sides(event):
                if (order := orders.get(sys_id)) and _told(as_of, order.seat, report):
                    found.append(Execution(order, event, buys, order.offset in OPENING[event.leg]))
    return found


def positions(
    trades: Iterable[Execution], account: str, through_day: int | None = None
) -> dict[tuple[str, bool], int]:
    """The lots that these trades leave, by instrument and by whether they are long.

    The exchange knows nothing of lots that were carried in, exercised or expired.
    """
    lots: Counter[tuple[str, bool]] = Counter()
    for each in trades:
        in_time = through_day is None or each.order.trading_day <= through_day
        if each.order.account == account and in_time:
            change = each.trade.volume if each.opens else -each.trade.volume
            lots[each.trade.instrument, each.opens == each.buys] += change
    return {key: volume for key, volume in lots.items() if volume}


def _fill(state: OrderState, match: Match, report: int, as_of: AsOf, rested: bool) -> None:
    """A resting order's ORDER report comes just before the TRADE."""
    if rested and _told(as_of, state.order.seat, report - 1):
        state.traded += match.volume
        if state.traded == state.order.volume:
            state.status = OrderStatus.ALL_TRADED
    if _told(as_of, state.order.seat, report):
        state.in_trades += match.volume


def _told(as_of: AsOf, seat: str, report: int) -> bool:
    return as_of is None or 0 < report <= as_of.get(seat, 0)


def _sides(match: Match) -> Iterator[tuple[int, int, bool]]:
    """For each side that is an order: its sys_id, its TRADE report's number and whether it buys."""
    if match.buy:
        yield match.buy, match.buy_report, True
    if match.sell:
        yield match.sell, match.sell_report, False
