"""A quote's entry, and the exchange's one answer to it. Its sides then live as orders."""

from ydproto.enums import OrderStatus
from ydproto.generated.flow_pb2 import OrderUpdated, QuoteAnswered, QuoteEntered
from ydserver.trading.apply import orders, waiting
from ydserver.trading.notices import tell_quote
from ydserver.trading.orders import Quote
from ydserver.trading.state import State


def entered(state: State, record: QuoteEntered) -> None:
    kept = QuoteEntered()
    kept.CopyFrom(record)  # the original would keep its whole batch alive
    sides = tuple(orders.order_of(state, side) for side in (kept.bid, kept.ask) if side.local_id)
    quote, first = Quote(kept, sides), sides[0]
    trader = state.day.traders[first.key[0]]
    orders.note_request(state, trader, first)
    if first.error_no:
        tell_quote(state, quote, first.error_no)
        return
    state.day.quotes[first.local_id] = quote
    quote.waiting = waiting.begin(state, first.key, first, quote=quote)
    for side in sides:
        side.quote = first.local_id
        orders.reserve(state, trader, side)


def answered(state: State, record: QuoteAnswered) -> None:
    quote = state.day.quotes[record.local_id]
    waiting.end(state, quote.waiting, record.error_no)
    if not record.error_no:
        quote.sys_id = record.sys_id
        quote.bid_sys_id, quote.ask_sys_id = record.bid_sys_id, record.ask_sys_id
        state.day.placed_quotes.add(quote.sides[0], quote.sys_id)
    tell_quote(state, quote, record.error_no)
    for side in quote.sides:
        if record.error_no and side.status == OrderStatus.ACCEPTED:
            rejected = OrderUpdated(
                local_id=side.local_id,
                status=OrderStatus.REJECTED,
                error_no=record.error_no,
                time=record.time,
            )
            orders.updated(state, rejected)
    quote.waiting = 0
    orders.retire_quote_if_done(state, record.local_id)
