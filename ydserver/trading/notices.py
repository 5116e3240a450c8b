"""Clients' notifications. They follow from the flow alone, so every ydServer makes the same."""

from ydproto import wire
from ydproto.generated.flow_pb2 import Traded
from ydproto.units import to_float
from ydproto.wire import Down, short_id
from ydserver.trading.state import Order, RequestKey, State

Notice = tuple[int, bytes]
"""The account, and the frame as it is sent."""


def order_notice(state: State, order: Order, answers: RequestKey | None) -> Notice:
    _, client, request = answers or (0, 0, 0)
    body = wire.ORDER_NOTICE.pack(
        order.instrument,
        order.direction,
        order.offset,
        order.hedge,
        to_float(order.price),
        order.volume,
        order.order_ref,
        order.type,
        order.error_no,
        order.exchange_ref,
        short_id(order.sys_id),
        order.status,
        order.traded,
        order.time // 1000,
        order.local_id,
        order.user_ref,
        request,
        order.time,
        order.sys_id,
    )
    return _number(state, order.key[0], client, Down.ORDER, body)


def trade_notice(state: State, order: Order, trade: Traded) -> Notice:
    body = wire.TRADE_NOTICE.pack(
        order.instrument,
        order.direction,
        order.offset,
        order.hedge,
        short_id(trade.trade_id),
        short_id(order.sys_id),
        to_float(trade.price),
        trade.volume,
        trade.time // 1000,
        to_float(trade.commission),
        order.local_id,
        order.order_ref,
        trade.time,
        order.sys_id,
        trade.trade_id,
    )
    return _number(state, order.key[0], 0, Down.TRADE, body)


def failed_cancel_notice(
    state: State, key: RequestKey, exchange_ref: int, sys_id: int, error_no: int, order_ref: int = 0
) -> Notice:
    account, client, request = key
    body = wire.FAILED_CANCEL_NOTICE.pack(
        short_id(sys_id), exchange_ref, error_no, order_ref, request, sys_id
    )
    return _number(state, account, client, Down.FAILED_CANCEL, body)


def _number(state: State, account: int, client: int, kind: Down, body: bytes) -> Notice:
    trader = state.traders[account]
    trader.notifications += 1
    length = wire.HEADER_SIZE + len(body)
    header = wire.DOWN_HEADER.pack(length, client, kind, trader.notifications, account)
    return account, header + body
