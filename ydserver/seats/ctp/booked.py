"""What the flow has of the seat's orders, and the reports that bring it up to CTP's. No I/O."""

from collections.abc import Iterator, Sequence

from ydproto.enums import OrderStatus
from ydproto.generated.seat_pb2 import Report
from ydserver.seats.ctp.stream import Placed, Stream
from ydserver.seats.seat import InFlight


class Booked:
    """The orders that the flow had at the logon."""

    def __init__(self, orders: Sequence[InFlight]) -> None:
        self.orders = orders
        self.in_doubt = {it.order.local_id for it in orders if not it.sys_id}
        self._placed = {it.order.local_id: it.sys_id for it in orders if it.order.local_id}
        """The sys_id in the flow by local ID, which is 0 while the order is in doubt."""

    def unanswered(self, stream: Stream) -> list[Placed]:
        """The orders in doubt that CTP has, and that the exchange has not answered."""
        found = (stream.own.get(local_id) for local_id in sorted(self.in_doubt))
        return [it for it in found if it and _is_unanswered(it)]

    def has(self, local_id: int) -> bool:
        return local_id in self._placed

    def absent(self, stream: Stream) -> list[InFlight]:
        return [it for it in self.orders if find(it, stream) is None]

    def count_as_queuing(self, order: Placed) -> list[Report]:
        """The reports that keep an order from being sent again, before the exchange's answer."""
        reports = [order.report(OrderStatus.QUEUING)]
        quote = order.quote
        if quote and not (
            quote.is_answered or any(self._placed.get(it.local_id) for it in quote.sides)
        ):
            reports.insert(0, _copy(quote.answer))
        self._placed[order.local_id] = order.sys_id
        return reports

    def adapt(self, report: Report, stream: Stream) -> list[Report]:
        """A report of the stream as the flow can take it.

        The flow may have an order as queuing that the exchange had not answered, and then rejects.
        """
        if not (sys_id := self._placed.get(report.local_id)):
            return [report]
        if report.kind == Report.QUOTE:
            sides = stream.quotes[report.local_id].sides if report.error_no else []
            return [side.report(OrderStatus.CANCELED) for side in sides]
        order = stream.own.get(report.local_id)
        is_doubled = order is None or report.sys_id not in (0, order.sys_id)
        return [report if is_doubled else _as_booked(report, sys_id)]

    def reconcile(self, sources: Sequence[Stream]) -> Iterator[Report]:
        """The reports that the flow lacks, when the stream cannot say which those are.

        Only the flow's working orders can be compared. The rest may be booked already, perhaps
        under other keys, so they go to the operator.
        """
        matched: set[int] = set()
        for booked in self.orders:
            found = [order for source in sources if (order := find(booked, source))]
            matched.update(order.sys_id for order in found)
            if found:
                yield from (_as_booked(it, booked.sys_id) for it in _missing(booked, found))
                if booked.order.local_id and not booked.sys_id:
                    self._placed[booked.order.local_id] = found[0].sys_id
            elif booked.sys_id:
                yield _trouble(booked, "the broker no longer has this working order")
        if others := {it for source in sources for it in of_other_terminals(source)} - matched:
            yield may_be_unbooked(len(others))


def of_other_terminals(stream: Stream) -> set[int]:
    """The sys_ids of other terminals' orders that are working or have traded."""
    return {
        order.sys_id
        for order in stream.orders.values()
        if not order.local_id and (order.traded or order.status == OrderStatus.QUEUING)
    }


def may_be_unbooked(orders: int) -> Report:
    trouble = (
        f"CTP has cleared its streams, and {orders} orders of other terminals"
        " may not be in the books; compare them with ydctl verify"
    )
    return Report(kind=Report.UNREADABLE, time=-1, trouble=trouble)


def find(booked: InFlight, stream: Stream) -> Placed | None:
    return stream.orders.get(booked.sys_id) or stream.own.get(booked.order.local_id)


def is_behind(booked: InFlight, order: Placed) -> bool:
    """True if CTP knows more of an order than the flow does."""
    is_working = order.status in (OrderStatus.ACCEPTED, OrderStatus.QUEUING)
    return not (booked.sys_id and is_working and {*_lots(booked).values()} == {order.traded})


def _lots(booked: InFlight) -> dict[str, int]:
    """The booked lots, by the instrument that a TRADE report names. Only a spread's names one."""
    return dict(booked.legs) or {"": booked.traded}


def _is_unanswered(order: Placed) -> bool:
    return order.status == OrderStatus.ACCEPTED and not (order.quote and order.quote.is_rejected)


def _missing(booked: InFlight, found: list[Placed]) -> Iterator[Report]:
    """An order's latest state, and its trades beyond the lots that the flow has."""
    order = max(found, key=lambda it: (it.status > OrderStatus.QUEUING, it.traded, it.status))
    if not is_behind(booked, order):
        return
    if order.quote and not booked.sys_id and order.quote.answer.local_id == order.local_id:
        yield _copy(order.quote.answer)
    yield order.report(max(order.status, OrderStatus.QUEUING))
    known = _lots(booked)
    # The query has the older trades, so it goes first.
    trades = {name: trade for it in reversed(found) for name, trade in it.trades.items()}
    for trade in map(Report.FromString, trades.values()):
        known[trade.instrument] = known.get(trade.instrument, 0) - trade.volume
        if known[trade.instrument] < 0:
            yield trade


def _as_booked(report: Report, sys_id: int) -> Report:
    """A report on an order that the flow has under this sys_id, if it has one.

    CTP gives an order new keys when it clears its streams.
    """
    if sys_id:
        report.sys_id = sys_id
        if report.status == OrderStatus.REJECTED:
            report.status, report.error_no = OrderStatus.CANCELED, 0
    return report


def _copy(report: Report) -> Report:
    copy = Report()
    copy.CopyFrom(report)
    return copy


def _trouble(booked: InFlight, trouble: str) -> Report:
    report = Report(kind=Report.UNREADABLE, trouble=trouble, sys_id=booked.sys_id, time=-1)
    report.local_id, report.trading_day = booked.order.local_id, booked.order.trading_day
    return report
