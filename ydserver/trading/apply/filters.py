"""Which orders a sweep means."""

from collections.abc import Iterable, Iterator

from ydbooks.order import Ticket
from ydproto.enums import FINAL_STATUSES, OrderFlag
from ydproto.generated.flow_pb2 import Sweep
from ydproto.generated.request_pb2 import DAY_OPEN, CancelAll, HeldOrder
from ydserver.trading.orders import Order
from ydserver.trading.state import Day

TRADABLE = frozenset({OrderFlag.NORMAL, OrderFlag.QUOTE_DERIVED})


def covered(day: Day, record: Sweep, among: Iterable[Order]) -> Iterator[Order]:
    """The working orders that match, of any type."""
    filters, absent = record.filters, set(record.absent)
    # What a stop-loss has sent is not to go when the program that set it does.
    spares_held = (absent or filters.HasField("client")) and not filters.held
    for order in among:
        ticket, client = order.ticket, order.key[1]
        if not (
            order.status in FINAL_STATUSES
            or ticket.flag not in TRADABLE
            or (spares_held and order.was_held)
            or (absent and client not in absent)
            or not matches(day, filters, ticket, order.echo.group, client)
        ):
            yield order


def is_stopped(day: Day, order: Order) -> bool:
    """For an order that has just come to light: the kill switch or the close could not see it."""
    return day.stopped or day.stage != DAY_OPEN or day.traders[order.key[0]].ledger.stopped


def is_being_swept(day: Day, order: Order) -> bool:
    """True if a sweep that is under way covers it, whether or not it has got to it."""
    return any(
        order.local_id <= walk.last_order and any(covered(day, walk.sweep, [order]))
        for walk in day.walks
        if not walk.sweep.HasField("account") or walk.sweep.account == order.key[0]
    )


def was_swept_in_doubt(day: Day, order: Order, sent_as: int) -> bool:
    """True if a sweep would have cancelled it, had it been known. `sent_as` is its local ID."""
    return any(
        sent_as <= last_local_id and any(covered(day, Sweep.FromString(sweep), [order]))
        for account in (order.key[0], None)
        for sweep, last_local_id in day.sweeps_in_doubt.get(account, {}).items()
    )


def matches(
    day: Day, filters: CancelAll, terms: Ticket | HeldOrder, group: int, client: int
) -> bool:
    return (
        day.catalog.covers(filters.scope, day.catalog.instruments[terms.instrument])
        and (not filters.HasField("direction") or filters.direction == terms.direction)
        and (not filters.HasField("group") or filters.group == group)
        and (not filters.HasField("client") or filters.client == client)
    )
