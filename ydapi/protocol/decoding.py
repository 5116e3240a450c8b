"""From the wire's layouts to what a strategy reads, and to what the books take."""

from ydapi.model.orders import (
    CONTROLS,
    DIRECTIONS,
    FLAGS,
    HEDGES,
    OFFSETS,
    SELECTIONS,
    STATUSES,
    TRIGGERS,
    TYPES,
    Order,
    Quote,
    Trade,
)
from ydapi.model.reference import Reference
from ydbooks.order import Ticket
from ydproto.enums import OrderFlag
from ydproto.errors import ErrorNo
from ydproto.framing import ProtocolError
from ydproto.layouts import OrderBody, OrderNotice, QuoteNotice, TradeNotice
from ydproto.units import MAX_MONEY, SCALE

_MOST = MAX_MONEY / SCALE
_BLANK = dict.fromkeys(OrderNotice._fields, 0) | {"sys_id": -1}


def units(amount: float) -> int:
    if not abs(amount) <= _MOST:  # true for NaN too
        raise ProtocolError(f"an amount of {amount} yuan")
    return round(amount * SCALE)


def ticket_of(n: OrderNotice | OrderBody) -> Ticket:
    return Ticket(
        n.instrument,
        n.direction,
        n.offset,
        n.hedge,
        n.type,
        units(n.price),
        n.volume,
        n.flag,
        n.trigger_type,
        units(n.trigger_price) if n.trigger_type else 0,
        n.attribute,
    )


def order_of(n: OrderNotice, listed: Reference) -> Order:
    order = Order(
        n.order_ref,
        listed.ids.get(n.instrument, ""),
        DIRECTIONS[n.direction],
        OFFSETS[n.offset],
        HEDGES[n.hedge],
        TYPES[n.type],
        n.price,
        n.volume,
        n.traded,
        STATUSES[n.status],
        n.error_no,
        n.local_id,
        n.sys_id,
        n.time,
        listed.exchange_ids.get(n.exchange_ref, ""),
        FLAGS[n.flag],
        n.group,
        CONTROLS[n.group_control],
        SELECTIONS[n.seat_selection],
        n.seat,
        n.real_seat,
        TRIGGERS[n.trigger_type],
        n.trigger_price,
        n.triggered != 0,
        n.attribute == 1,
        n.user_ref,
        n.cancel_time,
        n.session,
        _max_order_ref(n) if n.error_no else 0,
    )
    if n.flag:
        _name_the_rest(order, n, listed)
    return order


def unanswered_order(body: OrderBody, session: int, listed: Reference) -> Order:
    terms = listed.catalog.instrument_of(Ticket(body.instrument, 0, 0, 0, 0, 0, 0, body.flag))
    known = {name: value for name, value in body._asdict().items() if name in _BLANK}
    known |= {"session": session, "exchange_ref": terms.exchange_ref if terms else -1}
    return order_of(OrderNotice(**(_BLANK | known)), listed)


def trade_of(n: TradeNotice, listed: Reference) -> Trade:
    if n.instrument not in listed.ids or n.volume <= 0:
        raise ProtocolError(f"a trade of {n.volume} lots in instrument {n.instrument}")
    return Trade(
        n.order_ref,
        listed.ids[n.instrument],
        DIRECTIONS[n.direction],
        OFFSETS[n.offset],
        HEDGES[n.hedge],
        n.price,
        n.volume,
        n.commission,
        n.trade_id,
        n.local_id,
        n.sys_id,
        n.time,
        listed.exchange_ids[listed.catalog.instruments[n.instrument].exchange_ref],
        n.group,
        n.real_seat,
        n.user_ref,
        n.corrects != 0,
    )


def quote_of(n: QuoteNotice, listed: Reference) -> Quote:
    return Quote(
        n.order_ref,
        listed.ids.get(n.instrument, ""),
        listed.exchange_ids.get(n.exchange_ref, ""),
        *(OFFSETS[n.bid_offset], HEDGES[n.bid_hedge], n.bid_price, n.bid_volume, n.bid_sys_id),
        *(OFFSETS[n.ask_offset], HEDGES[n.ask_hedge], n.ask_price, n.ask_volume, n.ask_sys_id),
        n.error_no,
        n.local_id,
        n.sys_id,
        n.request_id,
        n.flags,
        n.group,
        CONTROLS[n.group_control],
        SELECTIONS[n.seat_selection],
        n.seat,
        n.real_seat,
        n.attribute == 1,
        n.user_ref,
        n.session,
        _max_order_ref(n),
    )


def _max_order_ref(n: OrderNotice | QuoteNotice) -> int:
    return n.short_sys_id if n.error_no == ErrorNo.INVALID_GROUP_ORDER_REF else 0


def _name_the_rest(order: Order, n: OrderNotice, listed: Reference) -> None:
    """Two instructions use the instrument's and the price's fields for other things."""
    number = int(n.price) if abs(n.price) <= _MOST else -1
    if n.flag == OrderFlag.EXERCISE_TOGETHER:
        order.instrument2, order.price = listed.ids.get(number, ""), 0.0
    elif n.flag == OrderFlag.COMBINATION:
        order.instrument, order.detail_id, order.price = "", number, 0.0
        if 0 <= n.instrument < len(listed.catalog.combinations):
            terms = listed.catalog.combinations[n.instrument]
            order.instrument, order.combination = listed.ids[terms.left.instrument], terms.id
