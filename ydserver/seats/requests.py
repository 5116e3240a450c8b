"""Orders, quotes and cancels, as a seat is given them."""

from ydbooks.order import Ticket
from ydproto.enums import OrderFlag, OrderType
from ydproto.generated.seat_pb2 import SeatOrder, SeatRequest
from ydproto.units import SCALE
from ydserver.seats.seat import InFlight
from ydserver.trading.orders import Order, Unanswered
from ydserver.trading.state import Day


def request_of(day: Day, waiting: Unanswered, with_order: bool) -> SeatRequest:
    request, order, quote = SeatRequest(), waiting.order, waiting.quote
    if waiting.is_cancel:
        cancel = request.cancel
        cancel.local_id = 0 if order.is_external else order.local_id
        cancel.trading_day, cancel.is_quote = day.trading_day, quote is not None
        cancel.sys_id = max((quote or order).sys_id, 0)
        if with_order:
            _write(cancel.order, day, order)
    elif quote is None:
        _write(request.order, day, order)
    else:
        sent, entered = request.quote, quote.entered
        sent.local_id, sent.flags = order.local_id, entered.flags
        sent.request_id, sent.replaces = entered.request_id, entered.replaces
        for side in quote.sides:
            _write(sent.ask if side.ticket.direction else sent.bid, day, side)
    return request


def in_flight(day: Day, seat: str) -> list[InFlight]:
    found = []
    for order in day.live.values():
        if order.seat == seat:
            found.append(
                InFlight(SeatOrder(), max(order.sys_id, 0), order.filled, len(order.cancels))
            )
            _write(found[-1].order, day, order)
    return found


def write_ticket(sent: SeatOrder, day: Day, account: int, ticket: Ticket) -> None:
    catalog, flag = day.catalog, ticket.flag
    instrument = catalog.instrument_of(ticket)
    assert instrument is not None
    sent.account, sent.trading_day = day.traders[account].ledger.account.id, day.trading_day
    sent.instrument, sent.exchange, sent.volume = instrument.id, instrument.exchange, ticket.volume
    sent.direction, sent.offset = ticket.direction, ticket.offset
    sent.hedge, sent.type = ticket.hedge, ticket.type
    if flag == OrderFlag.COMBINATION:
        sent.instrument = catalog.combinations[ticket.instrument].id
        sent.detail_id = ticket.price // SCALE
    elif flag == OrderFlag.EXERCISE_TOGETHER:
        sent.instrument2 = catalog.instruments[ticket.price // SCALE].id
    elif ticket.type != OrderType.MARKET:
        sent.price = ticket.price
    if flag or ticket.min_volume or ticket.attribute or ticket.trigger_type:
        sent.flag, sent.min_volume, sent.attribute = flag, ticket.min_volume, ticket.attribute
        sent.trigger_type, sent.trigger_price = ticket.trigger_type, ticket.trigger_price


def _write(sent: SeatOrder, day: Day, order: Order) -> None:
    write_ticket(sent, day, order.key[0], order.ticket)
    sent.local_id = 0 if order.is_external else order.local_id
