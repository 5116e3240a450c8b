"""Reports that could not be booked: they wait for an operator, and no caller waits for them."""

from ydproto.enums import OrderStatus
from ydproto.errors import ErrorNo
from ydproto.generated.flow_pb2 import OrderMissing, OrderUpdated, ReportSkipped, Resolved
from ydserver.trading.apply import cancels, orders, trades, waiting
from ydserver.trading.notices import tell_order
from ydserver.trading.orders import Order, Quote, Sweeping
from ydserver.trading.state import State

MAX_LISTED = 10_000
"""Further ones are counted, and are in the flow."""


def skipped(state: State, record: ReportSkipped) -> None:
    if not record.HasField("unbooked"):
        return
    if len(state.unbooked) < MAX_LISTED:
        state.unbooked[record.unbooked.id] = record.unbooked.SerializeToString()
    else:
        state.unlisted += 1
    order, it = state.day.live.get(record.local_id), record.unbooked
    if order is None:
        if record.lots and it.id in state.unbooked:
            state.day.unbooked_lots[it.seat, it.sys_id] += record.lots
    elif record.lots and order.status != OrderStatus.ACCEPTED:
        _give_up_lots(state, order, record.lots)
    else:
        order.unbooked += record.lots
        _give_up_answer(state, order, it.time)


def resolved(state: State, record: Resolved) -> None:
    if record.HasField("rest"):
        state.unbooked[record.id] = record.rest.SerializeToString()
    elif record.id:
        state.unbooked.pop(record.id, None)  # a replay of one day lacks those of earlier days
    else:
        state.unbooked.clear()
        state.unlisted = 0
    if record.HasField("trade"):
        entered, trade = record.order, record.trade
        filled = OrderUpdated(local_id=entered.local_id, traded=trade.volume, time=trade.time)
        filled.status = OrderStatus.ALL_TRADED
        orders.entered(state, entered)
        orders.updated(state, filled)
        trades.traded(state, trade)


def _give_up_lots(state: State, order: Order, lots: int) -> None:
    """The order is told again without them, so that every client stops waiting for their trade."""
    reported = order.traded + order.unbooked
    if order.traded > order.filled:  # its own report has counted them already
        reported = max(reported, order.filled + order.unbooked + lots)
    order.unbooked += lots
    again = OrderUpdated(local_id=order.local_id, status=order.status, traded=reported)
    again.time = order.cancel_time
    orders.updated(state, again)


def _give_up_answer(state: State, order: Order, time: int) -> None:
    """The exchange has answered, so the order is never sent again. What it said is not known."""
    if order.waiting:
        answers, order.waiting = waiting.end(state, order.waiting).key, 0
        tell_order(state, order, answers)
    if order.status == OrderStatus.ACCEPTED and not order.is_missing:
        orders.missing(state, OrderMissing(local_id=order.local_id, time=time))
    _release_cancels(state, order)
    cancels.release_sweeps(state, order)
    if quote := state.day.quotes.get(order.quote):
        quote.has_arrived = True
        _release_cancels(state, quote)


def _release_cancels(state: State, target: Order | Quote) -> None:
    """Their callers are answered. One cancel takes their place, since they may be unsent."""
    waited_for = (state.unanswered[serial] for serial in target.cancels)
    if first := next((it for it in waited_for if not it.sweep or it.sweep.key), None):
        cancels.fail_all(state, target, ErrorNo.REPORT_NOT_BOOKED)
        cancels.begin(state, first.key, target, Sweeping(None))
