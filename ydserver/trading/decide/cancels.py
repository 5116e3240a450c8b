"""Deciding the cancel of an order or of a quote."""

from ydbooks.reference.exchanges import rules_of
from ydproto.enums import FINAL_STATUSES, OrderFlag, OrderType, SeatSelection
from ydproto.errors import ErrorNo
from ydproto.generated.flow_pb2 import CancelEntered, Record
from ydproto.layouts import CancelBody, CancelQuoteBody
from ydserver.trading.apply.sweeps import MAX_CANCELS_WAITING
from ydserver.trading.decide.orders import GROUPS
from ydserver.trading.decide.venues import Venues
from ydserver.trading.orders import Order, Quote, RequestKey
from ydserver.trading.state import Day

_SELECTIONS = frozenset(SeatSelection)
_CANCELLABLE = frozenset(
    {
        OrderFlag.NORMAL,
        OrderFlag.QUOTE_DERIVED,
        OrderFlag.EXERCISE,
        OrderFlag.ABANDON,
        OrderFlag.EXERCISE_TOGETHER,
    }
)
_OF_QUOTES: dict[int, int] = {
    ErrorNo.CANCEL_ORDER_FIELD_ERROR: ErrorNo.CANCEL_QUOTE_FIELD_ERROR,
    ErrorNo.ORDER_NOT_FOUND: ErrorNo.QUOTE_NOT_FOUND,
    ErrorNo.ORDER_NOT_BELONG_TO_ACCOUNT: ErrorNo.QUOTE_NOT_BELONG_TO_ACCOUNT,
    ErrorNo.ORDER_FINISHED: ErrorNo.QUOTE_FINISHED,
}


def decide_cancel(
    day: Day,
    venues: Venues,
    key: RequestKey,
    body: CancelBody | CancelQuoteBody,
    made_at: int,
    error_no: int = 0,
) -> Record:
    """`error_no` is for a fault in the way that the cancel came."""
    record = Record()
    cancel = record.cancel_entered
    cancel.account, cancel.client, cancel.request = key
    cancel.exchange_ref = body.exchange_ref
    if body.group:
        cancel.group, cancel.order_ref = body.group, body.short_sys_id
    else:
        cancel.sys_id = body.sys_id or body.short_sys_id
    if isinstance(body, CancelQuoteBody):
        cancel.is_quote = True
        if body.by_instrument:
            error_no = ErrorNo.CANNOT_CANCEL_QUOTE_BY_INSTRUMENT
    else:
        cancel.flag = body.flag
    if body.group >= GROUPS:
        error_no = ErrorNo.INVALID_ORDER_GROUP_ID
    elif body.seat_selection not in _SELECTIONS or cancel.flag not in _CANCELLABLE:
        error_no = ErrorNo.CANCEL_ORDER_FIELD_ERROR
    target = error_no or _find(day, cancel)
    if isinstance(target, int):
        error_no = target
    elif not (error_no := check_cancel(day, venues, target, made_at)):
        cancel.local_id = (target.sides[0] if isinstance(target, Quote) else target).local_id
    cancel.error_no = _OF_QUOTES.get(error_no, error_no) if cancel.is_quote else error_no
    return record


def check_cancel(day: Day, venues: Venues, target: Order | Quote, made_at: int) -> int:
    if isinstance(target, Quote):
        order, is_finished = target.sides[0], target.is_finished
    else:
        order, is_finished = target, target.status in FINAL_STATUSES
    ticket = order.ticket
    if is_finished:
        return ErrorNo.ORDER_FINISHED
    if day.is_ending:
        return ErrorNo.NOT_PROPER_TIME  # the statements count on what was left standing
    is_in_time = ticket.type == OrderType.LIMIT or venues.can_call_off(order, made_at)
    if not is_in_time or ticket.flag not in _CANCELLABLE:
        return ErrorNo.ONLY_LIMIT_ORDER_CAN_BE_CANCELED
    if order is target and order.quote:
        exchange = day.catalog.instruments[ticket.instrument].exchange
        if not rules_of(exchange).cancels_quote_side:
            return ErrorNo.CANNOT_CANCEL_QUOTE_SIDE
    if len(target.cancels) >= MAX_CANCELS_WAITING:
        return ErrorNo.TOO_MANY_CANCELS
    return venues.route_cancel(order, made_at)


def _find(day: Day, cancel: CancelEntered) -> Order | Quote | int:
    """What it names, or the error."""
    if cancel.group:
        trader = day.traders[cancel.account]
        local_id = trader.by_ref.get((cancel.group, cancel.order_ref))
        if local_id is None:
            was_used = 0 < cancel.order_ref <= trader.max_refs.get(cancel.group, 0)
            return ErrorNo.ORDER_FINISHED if was_used else ErrorNo.ORDER_NOT_FOUND
        if (local_id in day.quotes) != cancel.is_quote:
            return ErrorNo.ORDER_NOT_FOUND
    else:
        placed = day.placed_quotes if cancel.is_quote else day.placed
        found = placed.find(cancel.exchange_ref, cancel.sys_id)
        if found is None:
            return ErrorNo.ORDER_NOT_FOUND
        if found[0] != cancel.account:
            return ErrorNo.ORDER_NOT_BELONG_TO_ACCOUNT
        local_id = found[1]
    target = day.quotes.get(local_id) if cancel.is_quote else day.live.get(local_id)
    return ErrorNo.ORDER_FINISHED if target is None else target
