"""Cancels, one by one or in a sweep. Each gets exactly one answer."""

from ydproto.enums import FINAL_STATUSES, OrderStatus
from ydproto.errors import ErrorNo
from ydproto.generated.client_pb2 import News
from ydproto.generated.flow_pb2 import CancelEntered, CancelRefused
from ydproto.generated.request_pb2 import Answer
from ydserver.trading.apply import waiting
from ydserver.trading.notices import tell_failed_cancel, tell_news, tell_order
from ydserver.trading.orders import Order, Quote, RequestKey, Sweeping, Unanswered
from ydserver.trading.state import State

_TOO_LATE = frozenset({ErrorNo.ORDER_FINISHED, ErrorNo.QUOTE_FINISHED})


def entered(state: State, record: CancelEntered) -> None:
    key = record.account, record.client, record.request
    waiting.note_decided(state, key)
    if record.error_no:
        tell_failed_cancel(state, record)
    else:
        begin(state, key, _target(state, record))


def begin(
    state: State, key: RequestKey, target: Order | Quote, sweep: Sweeping | None = None
) -> None:
    order, quote = (target.sides[0], target) if isinstance(target, Quote) else (target, None)
    order.call_offs += 1
    target.cancels += (waiting.begin(state, key, order, True, quote, sweep),)
    if sweep:
        sweep.waiting += 1


def refused(state: State, record: CancelRefused) -> None:
    _fail(state, _take_oldest(state, _target(state, record)), record.error_no)


def tell_final(state: State, order: Order, answers: RequestKey | None) -> None:
    """Tell that the order is final, which answers every cancel of it, and perhaps of its quote."""
    targets: list[Order | Quote] = [order]
    if order.quote and (quote := state.day.quotes[order.quote]).is_finished:
        targets.append(quote)
    target = next((each for each in targets if each.cancels), None)
    # An order that is cancelled in its first report ended by itself, whatever came after it.
    if answers or target is None or order.status != OrderStatus.CANCELED:
        tell_order(state, order, answers)
    else:
        cancel = _take_oldest(state, target)
        tell_order(state, order, None if cancel.sweep else cancel.key)
        if cancel.sweep:
            cancel.sweep.cancelled += 1
            count_down(state, cancel.sweep)
    for target in targets:
        too_late = ErrorNo.ORDER_FINISHED if target is order else ErrorNo.QUOTE_FINISHED
        fail_all(state, target, too_late)


def fail_all(state: State, target: Order | Quote, error_no: int) -> None:
    while target.cancels:
        _fail(state, _take_oldest(state, target), error_no)


def release_sweeps(state: State, order: Order) -> None:
    """The exchange has answered an order that they could not cancel."""
    for sweep in order.sweeps:
        sweep.left += order.status not in FINAL_STATUSES
        count_down(state, sweep)
    order.sweeps = ()


def count_down(state: State, sweep: Sweeping) -> None:
    sweep.waiting -= 1
    if sweep.key and not sweep.waiting:
        account, client, request = sweep.key
        answer = Answer(cancelled=sweep.cancelled, left=sweep.left)
        tell_news(state, account, News(request=request, answer=answer), client)


def _target(state: State, record: CancelEntered | CancelRefused) -> Order | Quote:
    return (state.day.quotes if record.is_quote else state.day.live)[record.local_id]


def _take_oldest(state: State, target: Order | Quote) -> Unanswered:
    serial, target.cancels = target.cancels[0], target.cancels[1:]
    return waiting.end(state, serial)


def _fail(state: State, cancel: Unanswered, error_no: int) -> None:
    order = cancel.order
    if cancel.sweep:
        cancel.sweep.left += error_no not in _TOO_LATE
        count_down(state, cancel.sweep)
        return
    account, client, request = cancel.key
    failed = CancelEntered(
        account=account,
        client=client,
        request=request,
        exchange_ref=order.exchange_ref,
        sys_id=(cancel.quote or order).sys_id,
        error_no=error_no,
        is_quote=cancel.quote is not None,
        group=order.echo.group,
        order_ref=order.order_ref,
        flag=0 if cancel.quote else order.ticket.flag,
    )
    tell_failed_cancel(state, failed)
