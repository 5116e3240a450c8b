"""An order may leave before its commit, bearing its own record as a tag that the seat echoes.

If that record is then lost, the next primary reads it back from the seat's reports before it
decides anything. This is safe while every uncommitted record before the order can be read back too:
it is a report, or an order that went ahead on the same connection. Any other record holds later
orders back until it commits.
"""

from google.protobuf.message import DecodeError

from ydbooks.order import Ticket
from ydproto.generated.flow_pb2 import OrderEntered, Record
from ydproto.generated.seat_pb2 import Report
from ydserver.records import has_unknown_fields
from ydserver.trading.decide.soundness import is_sound
from ydserver.trading.orders import Order
from ydserver.trading.state import Day

MOST_AHEAD = 4096
"""Records by which an order may run ahead of the commit. So many local IDs may be in doubt."""
_MAX_TAG = 256


def is_recoverable(record: Record) -> bool:
    entered = record.order_entered
    return entered.local_id > 0 and not (
        entered.error_no or entered.recovered or entered.extras.flag
    )


def tag_of(record: Record) -> bytes:
    return record.order_entered.SerializeToString()


def tag_of_committed(order: Order) -> bytes:
    """Only a restore can lose its record. With no client in it, it is then booked as external."""
    ticket, entered = order.ticket, OrderEntered(account=order.key[0], seat=order.seat)
    entered.local_id, entered.instrument = order.local_id, ticket.instrument
    entered.direction, entered.offset, entered.hedge = ticket.direction, ticket.offset, ticket.hedge
    entered.type, entered.price, entered.volume = ticket.type, ticket.price, ticket.volume
    return entered.SerializeToString()


def recover(day: Day, seat: str, report: Report) -> Record | None:
    """The lost record of the order that a report is about. It is entered without checks."""
    entered = read_tag(day, seat, report)
    if entered is None or entered.local_id <= day.last_accepted:
        return None
    client = day.traders[entered.account].clients.get(entered.client)
    if client is None or entered.request > client.last_request + MOST_AHEAD:
        return None  # its login or earlier requests were lost too, so nobody waits for it
    entered.recovered = True
    return Record(order_entered=entered)


def ticket_in(tag: OrderEntered) -> Ticket:
    fields = tag.direction, tag.offset, tag.hedge, tag.type, tag.price, tag.volume
    return Ticket(tag.instrument, *fields)


def read_tag(day: Day, seat: str, report: Report) -> OrderEntered | None:
    if len(report.tag) > _MAX_TAG:
        return None
    try:
        entered = OrderEntered.FromString(report.tag)
    except DecodeError:
        return None
    is_ours = (
        entered.local_id == report.local_id
        and entered.seat == seat
        and 0 <= entered.instrument < len(day.catalog.instruments)
        and 0 <= entered.account < len(day.traders)
        and not (entered.error_no or entered.external_id or entered.extras.flag)
        and not has_unknown_fields(entered)
        and is_sound(day, ticket_in(entered))
    )
    return entered if is_ours else None
