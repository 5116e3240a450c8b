"""Orders that were placed through another system, or that came to light after being given up."""

import msgspec

from ydbooks.ticket import Ticket
from ydproto.enums import Direction, Hedge, Offset, OrderFlag, OrderType
from ydproto.generated.flow_pb2 import Record
from ydproto.generated.seat_pb2 import Report, SeatOrder
from ydproto.units import MAX_MONEY, MAX_PRICE
from ydserver.trading.decide.orders import write_order
from ydserver.trading.decide.send_first import read_tag
from ydserver.trading.decide.venues import Route
from ydserver.trading.orders import Order
from ydserver.trading.state import Day

_DIRECTIONS, _OFFSETS, _HEDGES, _TYPES = map(frozenset, (Direction, Offset, Hedge, OrderType))
_BOOKABLE = frozenset(
    {OrderFlag.NORMAL, OrderFlag.QUOTE_DERIVED, OrderFlag.EXERCISE, OrderFlag.ABANDON}
)


def find_or_enter(day: Day, seat: str, report: Report) -> Order | Record | str:
    """The order that a report is about; or the record that enters it, without checks; or why not.

    The reason is empty when there is nothing amiss."""
    if cleared := day.cleared.get(report.local_id):
        account, ticket = cleared.key[0], msgspec.structs.replace(cleared.ticket)
    elif report.tag and (late := read_tag(day, seat, report)):
        # The exchange sat on it beyond a takeover, and its client has been told that it failed.
        fields = late.direction, late.offset, late.hedge, late.type, late.price, late.volume
        account, ticket = late.account, Ticket(late.instrument, *fields)
    elif report.local_id:
        unknown = f"order {report.local_id} is unknown or finished"
        return _known(day, seat, report.sys_id) or unknown
    elif not report.HasField("order"):
        undescribed = f"order {report.sys_id} at the exchange is not described"
        return _known(day, seat, report.sys_id) or undescribed
    elif report.order.account not in day.account_refs:
        return ""  # another counter's account
    else:
        account, ticket = day.account_refs[report.order.account], _ticket(day, report.order)
    if report.sys_id <= 0:
        return ""  # it was rejected
    instrument = day.catalog.instrument_of(ticket)
    if instrument is None or not (cleared or _is_sound(ticket, instrument.multiple)):
        return f"order {report.sys_id} at the exchange is of a kind that cannot be booked"
    if known := day.placed.find(instrument.exchange_ref, report.sys_id):
        return day.live.get(known[1]) or f"order {report.sys_id} at the exchange is finished"
    if report.kind == Report.CANCEL_REFUSED:
        return ""
    if ticket.flag == OrderFlag.QUOTE_DERIVED:
        ticket.flag = OrderFlag.NORMAL  # its quote is not known here
    ticket.base_price = day.traders[account].ledger.base_price(ticket)
    record = Record()
    write_order(record.order_entered, day, (account, 0, 0), ticket, -1, Route(seat), 0)
    # Not the next local ID, which an order that was sent first may have.
    record.order_entered.local_id = -1 - day.orders
    record.order_entered.external_id = report.sys_id
    return record


def _known(day: Day, seat: str, sys_id: int) -> Order | None:
    """The exchange takes an order that was cleared here for ours, and does not describe it."""
    for exchange_ref in day.catalog.exchanges.values():
        _, local_id = day.placed.find(exchange_ref, sys_id) or (0, 0)
        if (order := day.live.get(local_id)) and order.is_external and order.seat == seat:
            return order
    return None


def _ticket(day: Day, order: SeatOrder) -> Ticket:
    instrument = day.catalog.refs.get(order.instrument, -1)
    fields = order.direction, order.offset, order.hedge, order.type, order.price, order.volume
    return Ticket(instrument, *fields, order.flag)


def _is_sound(ticket: Ticket, multiple: int) -> bool:
    return (
        ticket.direction in _DIRECTIONS
        and ticket.offset in _OFFSETS
        and ticket.hedge in _HEDGES
        and ticket.type in _TYPES
        and ticket.flag in _BOOKABLE
        and ticket.volume > 0
        and abs(ticket.price) <= MAX_PRICE
        and abs(ticket.price) * ticket.volume * multiple <= MAX_MONEY
    )
