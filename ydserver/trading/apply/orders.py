"""An order's life, from its entry to its last report."""

from ydbooks.order import FIRST_EXCHANGE_ERROR, LIMIT, QUOTE_SIDE, Ticket
from ydproto.enums import FINAL_STATUSES, AccountFlag, OrderFlag, OrderStatus, OrderType
from ydproto.errors import ErrorNo
from ydproto.generated.client_pb2 import News
from ydproto.generated.flow_pb2 import OrderEntered, OrderMissing, OrderUpdated
from ydproto.generated.request_pb2 import Answer
from ydproto.wire import Down
from ydserver.trading.apply import cancels, filters, held, waiting
from ydserver.trading.notices import order_body, tell, tell_news, tell_order
from ydserver.trading.orders import Echo, Order, RequestKey, Sweeping
from ydserver.trading.state import State, Trader

UNWATCHED = frozenset({OrderFlag.REQUEST_FOR_QUOTE, OrderFlag.MARK})
"""These are never told as accepted, or as missing."""

MAX_GIVEN_UP = 8192
"""How many given-up orders are remembered: twice the requests at which a seat is full."""

_NO_ECHO = Echo()
_NOTIFY_ACCEPT = AccountFlag.NOTIFY_ORDER_ACCEPT.value
_REF_UNUSED = frozenset(
    {
        ErrorNo.INVALID_ORDER_REF,
        ErrorNo.INVALID_GROUP_ORDER_REF,
        ErrorNo.INVALID_ORDER_GROUP_ID,
        ErrorNo.QUOTE_NOT_SUPPORTED,
    }
)


def entered(state: State, record: OrderEntered, by_client: bool = True) -> None:
    order = order_of(state, record)
    trader = state.day.traders[order.key[0]]
    if external_id := record.external_id:
        order.is_external, order.sys_id = True, external_id
        order.unbooked = state.day.unbooked_lots.pop((order.seat, external_id), 0)
        state.day.placed.add(order, external_id)
        reserve(state, trader, order)
        return
    if record.recovered:
        _answer_the_overtaken(state, trader, order.key)
    if by_client:
        note_request(state, trader, order)
    if order.error_no:
        tell_order(state, order, order.key)
        return
    order.waiting = waiting.begin(state, order.key, order)
    reserve(state, trader, order)
    if record.recovered and order.ticket.type == OrderType.LIMIT:
        day = state.day
        if filters.is_stopped(day, order) or filters.was_swept_in_doubt(day, order, order.local_id):
            cancels.begin(state, order.key, order, Sweeping(None))


def _answer_the_overtaken(state: State, trader: Trader, key: RequestKey) -> None:
    """Earlier requests that are neither in the flow nor at the exchange were never placed."""
    account, client, request = key
    for lost in range(trader.clients[client].last_request + 1, request):
        answer = Answer(error_no=ErrorNo.CANNOT_SEND_TO_EXCHANGE)
        tell_news(state, account, News(request=lost, answer=answer), client)


def order_of(state: State, record: OrderEntered) -> Order:
    day, price = state.day, record.price
    ticket = Ticket(
        record.instrument,
        record.direction,
        record.offset,
        record.hedge,
        record.type,
        price,
        record.volume,
    )
    ticket.base_price = record.base_price if record.HasField("base_price") else price
    echo = _NO_ECHO
    if record.HasField("extras"):
        more = record.extras
        ticket.flag, ticket.attribute, ticket.min_volume = (
            more.flag,
            more.attribute,
            more.min_volume,
        )
        ticket.trigger_type, ticket.trigger_price = more.trigger_type, more.trigger_price
        echo = Echo(
            more.group, more.group_control, more.seat_selection, more.seat_asked, more.user_ref
        )
    instrument = day.catalog.instrument_of(ticket)
    order = Order(
        record.local_id,
        (record.account, record.client, record.request),
        ticket,
        record.order_ref,
        echo,
        -1 if instrument is None else instrument.exchange_ref,
        record.seat,
        record.connection,
        state.epoch,
        record.made_at,
    )
    if error_no := record.error_no:
        order.status, order.error_no = OrderStatus.REJECTED, error_no
        day.refused += 1
    day.last_local_id = max(day.last_local_id, order.local_id)
    day.orders += 1
    return order


def note_request(state: State, trader: Trader, order: Order) -> None:
    waiting.note_decided(state, order.key)
    if order.error_no in _REF_UNUSED:
        return
    group, ref = order.echo.group, order.order_ref
    if ref > trader.max_refs.get(group, 0):
        trader.max_refs[group] = ref
    if not group:
        refs, numbered = trader.clients[order.key[1]].last_refs, order.key[2] > 0
        refs[numbered] = max(refs[numbered], ref)
    elif not order.error_no:
        trader.by_ref[group, ref] = order.local_id


def reserve(state: State, trader: Trader, order: Order) -> None:
    day, ticket = state.day, order.ticket
    order.held = trader.ledger.enter(ticket)
    day.last_accepted = max(day.last_accepted, order.local_id)
    day.live[order.local_id] = trader.live[order.local_id] = order
    if not ticket.flag and ticket.type != OrderType.MARKET:
        day.catalog.order_prices[ticket.instrument] = ticket.price
    if trader.ledger.account.flags & _NOTIFY_ACCEPT and not (
        order.is_external or ticket.flag in UNWATCHED
    ):
        tell_order(state, order)


def updated(state: State, record: OrderUpdated) -> None:
    order, status = state.day.live[record.local_id], record.status
    trader = state.day.traders[order.key[0]]
    answers = None
    if order.status == OrderStatus.ACCEPTED:
        if order.waiting:
            answers, order.waiting = waiting.end(state, order.waiting, record.error_no).key, 0
        if order.is_missing:
            state.day.missing.pop(order.local_id, None)
        order.time = record.time
        if status != OrderStatus.REJECTED and record.sys_id:
            order.sys_id = record.sys_id
            state.day.placed.add(order, order.sys_id)
        ticket = order.ticket
        if status == OrderStatus.QUEUING and ticket.type == LIMIT and ticket.flag <= QUOTE_SIDE:
            state.day.catalog.note_shown(ticket.instrument, ticket.price)
    order.status, order.traded, order.error_no = status, record.traded, record.error_no
    order.triggered |= record.triggered
    if order.unbooked:
        order.traded = max(order.traded - order.unbooked, min(order.filled, order.traded))
        order.error_no = ErrorNo.REPORT_NOT_BOOKED
    assert order.held is not None
    trader.ledger.update(order.held, status, order.traded, order.sys_id, order.error_no)
    if order.traded and trader.ledger.awaits_trades(order.held):
        state.day.owed_trades.add(order.local_id)
    elif order.unbooked:
        state.day.owed_trades.discard(order.local_id)
    if status in FINAL_STATUSES:
        if status == OrderStatus.CANCELED:
            order.cancel_time = record.time
        if 0 < record.error_no < FIRST_EXCHANGE_ERROR:
            _note_given_up(state.day.given_up, order)
        cancels.tell_final(state, order, answers)
        retire_if_done(state, trader, order)
    else:
        tell_order(state, order, answers)
    if order.sweeps:
        cancels.release_sweeps(state, order)


def _note_given_up(given_up: dict[int, Order], order: Order) -> None:
    given_up[order.local_id] = order
    if len(given_up) > MAX_GIVEN_UP:
        del given_up[next(iter(given_up))]


def missing(state: State, record: OrderMissing) -> None:
    order = state.day.missing[record.local_id] = state.day.live[record.local_id]
    order.is_missing, order.time = True, record.time
    tell(state, order.key[0], 0, Down.MISSING_ORDER, order_body(order, 0, -1))


def retire_if_done(state: State, trader: Trader, order: Order) -> None:
    assert order.held is not None
    if order.status not in FINAL_STATUSES or not trader.ledger.is_done(order.held):
        return
    day = state.day
    del day.live[order.local_id], trader.live[order.local_id]
    day.placed.retire(order, order.sys_id)
    if order.quote:
        retire_quote_if_done(state, order.quote)
    elif order.echo.group:
        trader.by_ref.pop((order.echo.group, order.order_ref), None)
    if order.local_id in day.held.protecting:
        held.follow_order(state, order)


def retire_quote_if_done(state: State, local_id: int) -> None:
    day = state.day
    quote = day.quotes[local_id]
    if not quote.waiting and not any(side.local_id in day.live for side in quote.sides):
        del day.quotes[local_id]
        first = quote.sides[0]
        day.placed_quotes.retire(first, quote.sys_id)
        day.traders[first.key[0]].by_ref.pop((first.echo.group, first.order_ref), None)
