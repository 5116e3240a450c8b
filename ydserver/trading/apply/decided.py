"""The effects and the answer of a request that is neither an order nor a cancel."""

from ydproto.generated.client_pb2 import News
from ydproto.generated.flow_pb2 import Decided, HeldChanged
from ydproto.generated.request_pb2 import DAY_CLOSING, Answer
from ydserver.trading.apply import cancels, facts, held, orders, sweeps, unbooked, waiting
from ydserver.trading.notices import tell_news
from ydserver.trading.orders import Sweeping
from ydserver.trading.state import Ranking, State


def decided(state: State, record: Decided) -> None:
    day, key = state.day, (record.account, record.client, record.request)
    waiting.note_decided(state, key)
    for fact in record.facts:
        facts.change(state, fact, record.account if record.HasField("account") else None)
    if record.HasField("held"):
        held_changed(state, record.held)
    if record.HasField("ranked"):
        ranked = record.ranked
        day.rankings[ranked.exchange] = Ranking(tuple(ranked.connections), record.wall_time)
    if record.HasField("clearing"):
        order = day.live[record.clearing]
        order.is_clearing = True
        cancels.begin(state, key, day.quotes.get(order.quote, order), Sweeping(None))
    if record.HasField("resolved"):
        unbooked.resolved(state, record.resolved)
    if record.day_closing:
        day.stage = DAY_CLOSING
    if record.HasField("day_ended"):
        unpriced = set(record.day_ended.unpriced)
        prices = enumerate(record.day_ended.prices)
        day.settlement = {ref: price for ref, price in prices if ref not in unpriced}
        sweeps.end_day(state, record.at_once)
    if record.HasField("sweep"):
        sweeps.sweep(state, record.sweep, key, record.at_once)
    if record.sweep_goes_on:
        sweeps.go_on(state, record.at_once)
    if record.id:
        day.done[record.id] = record.checksum, Answer.FromString(record.answer.SerializeToString())
    if record.request and not record.sweep.awaited:
        news = News(request=record.request, answer=record.answer)
        tell_news(state, record.account, news, record.client)


def held_changed(state: State, record: HeldChanged) -> None:
    trader = state.day.traders[record.account]
    trader.max_refs[0] = max(trader.max_refs.get(0, 0), record.held.order_ref)
    held.keep(state, record.account, record.held, record.quiet)
    if record.HasField("order"):
        orders.entered(state, record.order, by_client=False)
        if order := state.day.live.get(record.order.local_id):
            order.was_held = True
    if record.HasField("cancel"):
        cancels.entered(state, record.cancel)
