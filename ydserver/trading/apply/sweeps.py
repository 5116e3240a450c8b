"""Cancelling many orders by one record, and expiring what is left when the day ends."""

from collections.abc import Callable, Iterator
from functools import cache

from ydbooks.exchanges import rules_of
from ydproto.enums import FINAL_STATUSES, OrderFlag, OrderStatus, OrderType
from ydproto.errors import ErrorNo
from ydproto.generated.flow_pb2 import OrderUpdated, QuoteAnswered, Sweep
from ydproto.generated.request_pb2 import CancelAll, HeldOrder
from ydserver.trading.apply import cancels, held, orders, quotes
from ydserver.trading.orders import Order, Quote, RequestKey, Sweeping
from ydserver.trading.state import Day, State

MAX_CANCELS_WAITING = 16

_TRADABLE = frozenset({OrderFlag.NORMAL, OrderFlag.QUOTE_DERIVED})


def sweep(state: State, record: Sweep, key: RequestKey) -> None:
    day, filters = state.day, record.filters
    if filters.held:
        held.end(state, _held_targets(day, record), HeldOrder.REMOVED)
    sweeping = Sweeping(key if record.awaited else None)
    for target in targets(day, record):
        if len(target.cancels) < MAX_CANCELS_WAITING:
            cancels.begin(state, key, target, sweeping)
        else:
            sweeping.left += 1
    cancels.answer_sweep(state, sweeping)


def targets(day: Day, record: Sweep) -> Iterator[Order | Quote]:
    """Working limit orders and quotes. Requests to exercise or abandon are left standing."""
    filters, last_quote = record.filters, 0
    live = day.traders[record.account].live if record.HasField("account") else day.live
    matches = _matcher(day, filters)
    # What a stop-loss has sent is not to go when the program that set it does.
    spares_held = filters.HasField("client") and not filters.held
    for order in live.values():
        ticket = order.ticket
        if (
            order.status in FINAL_STATUSES
            or ticket.flag not in _TRADABLE
            or ticket.type != OrderType.LIMIT
            or (spares_held and order.was_held)
            or not matches(ticket.instrument, ticket.direction, order.echo.group, order.key[1])
        ):
            continue
        if not order.quote or (
            filters.HasField("direction")
            and rules_of(day.catalog.instruments[ticket.instrument].exchange).cancels_quote_side
        ):
            yield order
        elif order.quote != last_quote:
            last_quote = order.quote
            yield day.quotes[order.quote]


def expire_all(state: State) -> None:
    day = state.day
    held.end(state, list(day.held.by_id), HeldOrder.EXPIRED)
    error_no = ErrorNo.NOT_PROPER_TIME
    for local_id, quote in list(day.quotes.items()):
        if quote.waiting:
            quotes.answered(state, QuoteAnswered(local_id=local_id, error_no=error_no, time=-1))
    for order in list(day.live.values()):
        ended = OrderUpdated(local_id=order.local_id, traded=order.traded, time=-1)
        if order.status == OrderStatus.ACCEPTED:
            ended.status, ended.error_no = OrderStatus.REJECTED, error_no
        elif order.status == OrderStatus.QUEUING and (
            order.ticket.flag in _TRADABLE or order.cancels
        ):
            ended.status = OrderStatus.CANCELED
        else:
            continue
        orders.updated(state, ended)


def _held_targets(day: Day, record: Sweep) -> list[int]:
    by_id, matches = day.held.by_id, _matcher(day, record.filters)
    ids = day.held.of_account.get(record.account, ()) if record.HasField("account") else by_id
    if record.filters == CancelAll(held=True):
        return list(ids)
    waiting = (by_id[held_id][1] for held_id in ids)
    return [it.id for it in waiting if matches(it.instrument, it.direction, 0, it.client)]


def _matcher(day: Day, filters: CancelAll) -> Callable[[int, int, int, int], bool]:
    @cache
    def matches(instrument: int, direction: int, group: int, client: int) -> bool:
        return (
            day.catalog.covers(filters.scope, day.catalog.instruments[instrument])
            and (not filters.HasField("direction") or filters.direction == direction)
            and (not filters.HasField("group") or filters.group == group)
            and (not filters.HasField("client") or filters.client == client)
        )

    return matches
