"""Deciding clients' orders and cancels. Each gives exactly one record."""

from ydbooks import rates
from ydbooks.books import Books
from ydbooks.positions import position_key
from ydproto.enums import FINAL_STATUSES, Direction, Hedge, Offset, OrderStatus, OrderType
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.flow_pb2 import CancelEntered, OrderEntered, OrderUpdated, Record
from ydproto.units import MAX_MONEY, MAX_PRICE, SCALE, to_units
from ydproto.wire import CancelBody, OrderBody
from ydserver.trading.state import Market, Order, RequestKey, State

MAX_ORDERS = 1 << 24
MAX_CANCELS_WAITING = 16

_DIRECTIONS, _OFFSETS, _HEDGES, _TYPES = map(frozenset, (Direction, Offset, Hedge, OrderType))
_ANY_SEAT, _FIXED_SEAT, _PREFERRED_SEAT = range(3)


def decide_order(
    state: State, market: Market, key: RequestKey, body: OrderBody, made_at: int, can_place: bool
) -> Record:
    """`can_place` is false when no seat could take the order while it is fresh."""
    account, client, request = key
    price_is_a_number = abs(body.price) <= MAX_PRICE / SCALE  # not so for NaN
    record = Record()
    entered = record.order_entered
    entered.account, entered.client, entered.request = account, client, request
    entered.local_id = state.last_local_id + 1
    entered.instrument, entered.direction = body.instrument, body.direction
    entered.offset, entered.hedge, entered.type = body.offset, body.hedge, body.type
    entered.price = to_units(body.price) if price_is_a_number else 0
    entered.volume, entered.order_ref, entered.user_ref = body.volume, body.order_ref, body.user_ref
    entered.made_at = made_at

    error = _check_fields(state, body, price_is_a_number)
    if error is None:
        instrument, books = state.instruments[body.instrument], state.traders[account].books
        price = entered.price
        if body.type == OrderType.MARKET:
            price = _market_order_price(state, market, instrument)
        error = _check_volume(instrument, body) or _check_price(instrument, body, price)
        if error is None and body.offset == Offset.OPEN:
            error = _check_money(instrument, books, market, entered, price)
        elif error is None:
            error = _check_position(instrument, books, body)
    if error is None and not can_place:
        error = ErrorNo.CANNOT_SEND_TO_EXCHANGE
    if error is not None:
        entered.error_no, entered.margin_per_lot, entered.fee_per_lot = error, 0, 0
    return record


def _check_fields(state: State, body: OrderBody, price_is_a_number: bool) -> ErrorNo | None:
    if state.orders >= MAX_ORDERS:
        return ErrorNo.MEMORY_EXCEED
    if body.group:
        return ErrorNo.INVALID_ORDER_GROUP_ID
    if not 0 <= body.instrument < len(state.instruments):
        return ErrorNo.INVALID_INSTRUMENT
    if body.flag:
        return ErrorNo.ORDER_FLAG_NOT_SUPPORTED
    if body.type not in _TYPES:
        return ErrorNo.ORDER_TYPE_NOT_SUPPORTED
    if (
        body.direction not in _DIRECTIONS
        or body.offset not in _OFFSETS
        or body.hedge not in _HEDGES
        or (
            body.hedge == Hedge.ARBITRAGE and state.instruments[body.instrument].exchange != "CFFEX"
        )
        or not (price_is_a_number or body.type == OrderType.MARKET)
        or not _ANY_SEAT <= body.seat_selection <= _PREFERRED_SEAT
        or body.trigger_type
        or body.attribute
    ):
        return ErrorNo.ORDER_FIELD_ERROR
    if body.seat_selection != _ANY_SEAT and body.seat:
        return ErrorNo.INVALID_CONNECTION_ID
    return None


def _check_volume(instrument: Instrument, body: OrderBody) -> ErrorNo | None:
    if body.type == OrderType.MARKET:
        least, most = instrument.min_market_volume, instrument.max_market_volume
    else:
        least, most = instrument.min_limit_volume, instrument.max_limit_volume
    if not least <= body.volume <= most or body.volume % least:
        return ErrorNo.INVALID_ORDER_VOLUME
    return None


def _check_price(instrument: Instrument, body: OrderBody, price: int) -> ErrorNo | None:
    if body.type != OrderType.MARKET and (
        price <= 0
        or price < instrument.lower_limit
        or (instrument.HasField("upper_limit") and price > instrument.upper_limit)
    ):
        return ErrorNo.PRICE_OUT_OF_LIMIT
    if price * instrument.multiple * body.volume > MAX_MONEY:
        return ErrorNo.ORDER_FIELD_ERROR
    return None


def _market_order_price(state: State, market: Market, instrument: Instrument) -> int:
    """The upper limit; for an instrument without one, the highest price that is known."""
    if instrument.HasField("upper_limit"):
        return instrument.upper_limit
    prices = [instrument.pre_settlement, state.order_prices.get(instrument.ref, 0)]
    if tick := market.ticks.get(instrument.ref):
        prices += [tick.last, tick.bid, tick.ask]
    return max(prices)


def _check_money(
    instrument: Instrument, books: Books, market: Market, entered: OrderEntered, price: int
) -> ErrorNo | None:
    """Also notes, in `entered`, what is to be frozen and why."""
    margin = rates.margin_per_lot(instrument, entered.direction, price)
    fee = rates.open_fee_per_lot(instrument, price)
    profit = books.position_profit(market.last)
    entered.base_price, entered.margin_per_lot, entered.fee_per_lot = price, margin, fee
    entered.position_profit = max(-MAX_MONEY, min(profit, MAX_MONEY))
    if books.usable(profit) <= (margin + fee) * entered.volume:
        return ErrorNo.NO_MONEY_TO_OPEN
    return None


def _check_position(instrument: Instrument, books: Books, body: OrderBody) -> ErrorNo | None:
    position = books.positions.get(
        position_key(instrument, body.direction, body.offset, body.hedge)
    )
    if position is None or position.closable < body.volume:
        return ErrorNo.NO_POSITION_TO_CLOSE
    return None


def decide_cancel(state: State, key: RequestKey, body: CancelBody) -> Record:
    account, client, request = key
    sys_id = body.sys_id or body.short_sys_id
    owner, local_id = state.placed.find(body.exchange_ref, sys_id) or (None, 0)
    live = state.live.get(local_id)
    error = None
    if body.flag or body.group:
        error = ErrorNo.CANCEL_ORDER_FIELD_ERROR
    elif owner is None:
        error = ErrorNo.ORDER_NOT_FOUND
    elif owner != account:
        error = ErrorNo.ORDER_NOT_BELONG_TO_ACCOUNT
    elif live is None or live.order.status in FINAL_STATUSES:
        error = ErrorNo.ORDER_FINISHED
    elif live.order.type != OrderType.LIMIT:
        error = ErrorNo.ONLY_LIMIT_ORDER_CAN_BE_CANCELED
    elif len(live.order.cancels) >= MAX_CANCELS_WAITING:
        error = ErrorNo.TOO_MANY_CANCELS
    entered = CancelEntered(
        account=account,
        client=client,
        request=request,
        local_id=0 if error else local_id,
        exchange_ref=body.exchange_ref,
        sys_id=sys_id,
        error_no=error or 0,
    )
    return Record(cancel_entered=entered)


def never_placed(order: Order) -> Record:
    """For an order that is too old to send, and that the exchange is known not to have."""
    updated = OrderUpdated(
        local_id=order.local_id,
        status=OrderStatus.REJECTED,
        error_no=ErrorNo.CANNOT_SEND_TO_EXCHANGE,
        time=-1,
    )
    return Record(order_updated=updated)
