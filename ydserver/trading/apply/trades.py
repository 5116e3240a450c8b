"""Booking a trade, and taking one back."""

from ydproto.generated.flow_pb2 import TradeBusted, Traded
from ydproto.wire import Down
from ydserver.trading.apply import held, orders
from ydserver.trading.notices import tell, trade_body
from ydserver.trading.orders import Order
from ydserver.trading.state import BookedTrade, State


def traded(state: State, record: Traded) -> None:
    day = state.day
    order, trade_id = day.live[record.local_id], record.trade_id
    trader, ticket = day.traders[order.key[0]], order.ticket
    trade = _booked(order, record)
    assert order.held is not None
    if record.HasField("leg"):
        leg = record.leg, *trader.ledger.leg(order.held, record.leg)
    else:
        leg = ticket.instrument, ticket.direction, ticket.offset
        order.filled += trade.volume
        order.cost += trade.price * trade.volume
        if record.may_be_busted:
            day.trades[order.seat, trade_id] = trade
    trader.ledger.fill(order.held, leg[0], trade.price, trade.volume, trade.commission, trade_id)
    tell(state, order.key[0], 0, Down.TRADE, trade_body(trade, trade_id, leg))
    if not trader.ledger.awaits_trades(order.held):
        day.owed_trades.discard(order.local_id)
    if order.local_id in day.held.protecting:
        held.follow_order(state, order)
    orders.retire_if_done(state, trader, order)


def busted(state: State, record: TradeBusted) -> None:
    day = state.day
    trade = day.trades.pop((record.seat, record.trade_id))
    order, ticket = trade.order, trade.order.ticket
    account, leg = order.key[0], (ticket.instrument, ticket.direction, ticket.offset)
    ledger = day.traders[account].ledger
    ledger.bust(*leg, ticket.hedge, trade.price, trade.volume, trade.commission, record.trade_id)
    tell(state, account, 0, Down.TRADE_BUSTED, trade_body(trade, record.trade_id, leg))
    if record.HasField("corrected"):
        trade_id = record.corrected.trade_id
        trade = day.trades[record.seat, trade_id] = _booked(order, record.corrected)
        ledger.rebook(*leg, ticket.hedge, trade.price, trade.volume, trade.commission, trade_id)
        tell(state, account, 0, Down.TRADE, trade_body(trade, trade_id, leg, corrects=True))


def _booked(order: Order, record: Traded) -> BookedTrade:
    return BookedTrade(order, record.price, record.volume, record.commission, record.time)
