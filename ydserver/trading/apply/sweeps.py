"""Cancelling many orders, and expiring what is left when the day ends.

One record settles which orders are meant. It deals with the first few, and the primary, or the next
one, writes a record for each further few, so that no record holds up a heartbeat.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator

from ydbooks.reference.exchanges import rules_of
from ydproto import releases
from ydproto.enums import OrderStatus, OrderType
from ydproto.errors import ErrorNo
from ydproto.generated.flow_pb2 import OrderUpdated, QuoteAnswered, Sweep
from ydproto.generated.request_pb2 import DAY_ENDED, CancelAll, HeldOrder
from ydserver.held.index import copy_of
from ydserver.trading.apply import cancels, held, orders, quotes
from ydserver.trading.apply.filters import TRADABLE, covered, matches
from ydserver.trading.orders import Order, Quote, RequestKey, Sweeping
from ydserver.trading.state import Day, State, Walk

MAX_CANCELS_WAITING = 16

AT_ONCE = 512
"""Orders, and held orders, that the primary lets one record look at."""


def sweep(state: State, record: Sweep, key: RequestKey, at_once: int) -> None:
    account = record.account if record.HasField("account") else None
    state.day.sweeps[account] += not record.absent
    if record.in_doubt:
        state.day.sweeps_in_doubt[account][record.SerializeToString()] = state.day.last_local_id
    # It waits for the walk as for one more cancel.
    tally = Sweeping(key if record.awaited else None, waiting=1)
    _take_step(state, _walk_of(state.day, record, key, tally), at_once)


def end_day(state: State, at_once: int) -> None:
    """The day has ended once all that still works has expired."""
    state.day.is_ending = True
    everything = Sweep(filters=CancelAll(held=True))
    _take_step(state, _walk_of(state.day, everything, (0, 0, 0), None), at_once)


def go_on(state: State, at_once: int) -> None:
    """The broker's come first, and those of clients take turns."""
    _take_step(state, state.day.walks.popleft(), at_once)


def live_of(day: Day, record: Sweep) -> dict[int, Order]:
    return day.traders[record.account].live if record.HasField("account") else day.live


def under_way(day: Day) -> Counter[int]:
    """How many sweeps of each single account have orders yet to look at."""
    return Counter(it.sweep.account for it in day.walks if it.sweep.HasField("account"))


def targets(day: Day, record: Sweep, among: Iterable[Order]) -> Iterator[Order | Quote]:
    """Working limit orders and quotes. Requests to exercise or abandon are left standing."""
    filters, last_quote = record.filters, 0
    for order in covered(day, record, among):
        ticket = order.ticket
        if ticket.type != OrderType.LIMIT:
            continue
        if not order.quote or (
            filters.HasField("direction")
            and rules_of(day.catalog.instruments[ticket.instrument].exchange).cancels_quote_side
        ):
            yield order
        elif order.quote != last_quote:
            last_quote = order.quote
            yield day.quotes[order.quote]


def ended(day: Day, account: int, old: HeldOrder) -> HeldOrder | None:
    """As a sweep that has yet to reach it will leave it. It must not fire or change meanwhile."""
    return next(filter(None, (_ended_by(day, walk, account, old) for walk in day.walks)), None)


def _walk_of(day: Day, record: Sweep, key: RequestKey, tally: Sweeping | None) -> Walk:
    kept, index = Sweep(), day.held
    kept.CopyFrom(record)  # the original would keep its whole batch alive
    ids = index.of_account.get(record.account, ()) if record.HasField("account") else index.by_id
    held_ids = deque(ids if record.filters.held else ())
    return Walk(
        kept, key, tally, deque(live_of(day, record)), held_ids, index.last_id, day.last_local_id
    )


def _take_step(state: State, walk: Walk, at_once: int) -> None:
    day = state.day
    for _ in range(min(at_once, len(walk.held))):
        found = day.held.by_id.get(walk.held.popleft())
        if found and (last := _ended_by(day, walk, *found)):
            held.keep(state, found[0], last)
    if walk.tally is None:
        for order in _next_orders(day, walk, at_once):
            _expire(state, order)
    else:
        among = list(_next_orders(day, walk, at_once))
        for order in covered(
            day, walk.sweep, (it for it in among if it.ticket.type != OrderType.LIMIT)
        ):
            order.call_offs += 1  # no cancel can follow it, but it may be unsent
            if day.rules >= releases.CANCEL_ALL_AWAITS:
                _await_answer(order, walk.tally)
        for target in targets(day, walk.sweep, among):
            if len(target.cancels) < MAX_CANCELS_WAITING:
                cancels.begin(state, walk.key, target, walk.tally)
            else:
                walk.tally.left += 1
    if walk.orders or walk.held:
        is_clients = walk.sweep.awaited or walk.sweep.absent
        (day.walks.append if is_clients else day.walks.appendleft)(walk)
    elif walk.tally is None:
        day.stage = DAY_ENDED
    else:
        cancels.count_down(state, walk.tally)


def _await_answer(order: Order, tally: Sweeping) -> None:
    if order.waiting and len(order.sweeps) < MAX_CANCELS_WAITING:
        order.sweeps += (tally,)
        tally.waiting += 1
    else:
        tally.left += 1


def _next_orders(day: Day, walk: Walk, at_once: int) -> Iterator[Order]:
    """The two sides of a quote come in one step."""
    ids, order = walk.orders, None
    for _ in range(min(at_once, len(ids))):
        if order := day.live.get(ids.popleft()):
            yield order
    if order and order.quote and ids and ids[0] == order.quote + 1:
        yield from filter(None, [day.live.get(ids.popleft())])


def _expire(state: State, order: Order) -> None:
    error_no = ErrorNo.NOT_PROPER_TIME
    if order.quote and state.day.quotes[order.quote].waiting:
        quotes.answered(state, QuoteAnswered(local_id=order.quote, error_no=error_no, time=-1))
    last = OrderUpdated(local_id=order.local_id, traded=order.traded, time=-1)
    if order.status == OrderStatus.ACCEPTED:
        last.status, last.error_no = OrderStatus.REJECTED, error_no
    elif order.status == OrderStatus.QUEUING and (order.ticket.flag in TRADABLE or order.cancels):
        last.status = OrderStatus.CANCELED
    else:
        return
    orders.updated(state, last)


def _ended_by(day: Day, walk: Walk, account: int, old: HeldOrder) -> HeldOrder | None:
    record = walk.sweep
    if not (record.filters.held and old.id <= walk.last_held):
        return None
    if record.HasField("account") and record.account != account:
        return None
    if not matches(day, record.filters, old, 0, old.client):
        return None
    last = copy_of(old)
    last.state = HeldOrder.REMOVED if walk.tally else HeldOrder.EXPIRED
    return last
