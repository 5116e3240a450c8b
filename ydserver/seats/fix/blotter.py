"""The seat's working orders, and what the venue's messages about them mean. No I/O.

CumQty decides what is new. So a fill that comes twice is booked once, on whichever host, and one
that never comes is noticed at the order's next report. What cannot be booked goes to the operator.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

from ydproto.enums import OrderStatus
from ydproto.errors import ErrorNo
from ydproto.generated.seat_pb2 import Report, SeatOrder
from ydproto.units import MAX_VOLUME
from ydserver.seats.fix import unreadable
from ydserver.seats.fix.codec import Invalid, Message
from ydserver.seats.fix.options import Venue
from ydserver.seats.fix.orders import NO_ORDER, OrderKey, derived_id, key_of
from ydserver.seats.fix.tags import Flaw, Tag
from ydserver.seats.seat import InFlight

logger = logging.getLogger(__name__)

MAX_BUSTED = 16
"""Working orders with a busted fill: as many as a memo holds."""

MAX_REMEMBERED = 50_000
"""Recent fills, busts, cancel rejects, orders and troubles, by which a repeat is known."""

# ExecType and OrdStatus share their letters.
FILLED, DONE_FOR_DAY, CANCELED, REJECTED, PENDING_NEW, EXPIRED = "2", "3", "4", "8", "A", "C"
REPLACED, PENDING_CANCEL, CALCULATED, RESTATED = "5", "6", "B", "D"
TRADE, TRADE_CORRECT, TRADE_CANCEL, STATUS = "F", "G", "H", "I"
_DEALS = {TRADE: "trade", TRADE_CORRECT: "correction", TRADE_CANCEL: "bust"}
_FINAL = (FILLED, DONE_FOR_DAY, CANCELED, REJECTED, CALCULATED, EXPIRED)
_NO_ORDER_ID = ("", "NONE")

# OrdRejReason.
UNKNOWN_ORDER, DUPLICATE_ORDER, _OTHER = 5, 6, 99
_ORDER_ERRORS = {
    1: ErrorNo.EXCHANGE_UNKNOWN_INSTRUMENT,
    2: ErrorNo.EXCHANGE_WRONG_PHASE,
    4: ErrorNo.EXCHANGE_WRONG_PHASE,
    11: ErrorNo.EXCHANGE_BAD_FIELD,
    13: ErrorNo.EXCHANGE_BAD_VOLUME,
}


@dataclass
class Working:
    order: SeatOrder
    is_placed: bool = False
    traded: int = 0
    turnover: int | None = 0
    """Price times lots, over the venue's CumQty; None if that is not known."""
    order_id: str = ""
    is_guessed: bool = False
    """Fills were booked from CumQty alone, so their own reports may yet come."""
    cancels: int = 0
    """Sent in this session, and not answered."""
    overdue: int = 0
    """Those of them that went before a status request, and so are answered before it."""


class Blotter:
    def __init__(
        self, venue: Venue, orders: Iterable[InFlight], busted: dict[OrderKey, int]
    ) -> None:
        self.orders = {
            key_of(o.order): Working(o.order, bool(o.sys_id), o.traded, None if o.traded else 0)
            for o in orders
            if o.order.local_id  # or else the flow no longer has its ClOrdID
        }
        self.doubted = {key for key, working in self.orders.items() if not working.is_placed}
        """Those that the venue had not answered at the logon."""
        self._seat, self._options = venue.seat, venue.options
        self._busted = busted
        self._seen: dict[int, None] = {}
        self._troubles: list[str] = []
        """Of the message in hand."""
        self._unbooked = 0
        """Its lots that are not booked."""
        for key in busted.keys() - self.orders.keys():
            del busted[key]

    def execution(self, key: OrderKey, message: Message) -> list[Report]:
        """Changes nothing if it raises Invalid. UNREADABLE comes first, and then ORDER."""
        kind = message.choice(Tag.EXEC_TYPE, "03456789ABCDEFGHI")
        status = message.choice(Tag.ORD_STATUS, "0123456789ABCDE")
        cum, time = message.lots(Tag.CUM_QTY), message.time_of_day()
        order_id = message.text(Tag.ORDER_ID, "")
        error_no = _order_error(message) if status == REJECTED else 0
        deal = self._deal(key, kind, message)
        working = self.orders.get(key)
        if deal and self._has_seen(key, message.text(Tag.EXEC_ID)):
            return []
        self._troubles, self._unbooked = [], 0
        if working is None:
            reports = self._stray(key, deal, message)
        else:
            average = message.price(Tag.AVG_PX) if Tag.AVG_PX in message else 0
            is_outdated = kind in (TRADE_CORRECT, TRADE_CANCEL) and _is_outdated(message, working)
            self._take_order_id(key, working, order_id, kind, status)
            before = working.is_placed, working.traded
            if deal and deal.kind == Report.TRADE_BUSTED:
                deals = [deal]
                if not is_outdated:
                    self._note_bust(key, working.traded - cum, kind)
            else:
                if (kind == STATUS or status in _FINAL) and status != REJECTED:
                    self._check_count(key, working, cum)
                deals = self._fills(key, working, deal, cum, average)
                if deal and not message.flag(Tag.POSS_RESEND):
                    self._check_fill(key, working, deals, message)
            if deals:
                working.turnover = average * cum if average or not cum else None
            reports = self._update(key, working, status, error_no, before) + deals
            if kind == STATUS and status != PENDING_CANCEL:
                reports += self.refuse_overdue(key, time)
        if deal:
            self._remember(key, message.text(Tag.EXEC_ID))
        troubles = self._trouble_in(key, message, working is not None)
        return troubles + [self._stamp(each, key, time) for each in reports]

    def foreign(self, message: Message) -> list[Report]:
        """For an execution report that names no order of ours."""
        kind, status = message.text(Tag.EXEC_TYPE), message.text(Tag.ORD_STATUS)
        name = message.says(Tag.CL_ORD_ID) if Tag.CL_ORD_ID in message else "without a ClOrdID"
        if kind in _DEALS:
            news, id = f"has a {_DEALS[kind]}", message.text(Tag.EXEC_ID)
        elif status in _FINAL and not message.lots(Tag.CUM_QTY):
            return []
        else:
            news, id = "is at the venue", message.text(Tag.ORDER_ID, "")
        if not self._is_new(NO_ORDER, f"{name} {news} {id}"):
            return []
        trouble = f"another system's order {name} {news}"
        return [unreadable.about_message(self._seat, None, trouble, message, self._options)]

    def invalid(self, key: OrderKey | None, trouble: str, message: Message) -> list[Report]:
        """For a message that cannot be read. It may yet show that the venue has the order."""
        working = self.orders.get(key) if key else None
        if working:
            trouble += ". The order's next report books what CumQty counts: do not book that twice"
        report = unreadable.about_message(self._seat, key, trouble, message, self._options)
        if not (key and working):
            return [report]
        # With a trade ID, ydServer would take its lots out of the order's later counts.
        report.trade_id = 0
        if working.is_placed or not unreadable.shows_an_order(message):
            return [report]
        working.is_placed = True
        queuing = Report(kind=Report.ORDER, status=OrderStatus.QUEUING, volume=working.traded)
        return [report, self._stamp(queuing, key, report.time)]

    def trouble(self, key: OrderKey, trouble: str, time: int) -> list[Report]:
        """Once a session."""
        if not self._is_new(key, trouble):
            return []
        return [unreadable.about_order(self._seat, key, trouble, time)]

    def cancel_reject(self, key: OrderKey, message: Message) -> list[Report]:
        reason, status = message.number(Tag.CXL_REJ_REASON, _OTHER), message.text(Tag.ORD_STATUS)
        cancel_id, time = message.text(Tag.CL_ORD_ID), message.time_of_day()
        if not self._is_new(key, cancel_id):
            return []
        if reason == 1:
            error_no: int = ErrorNo.EXCHANGE_ORDER_NOT_FOUND
        elif status == FILLED:
            error_no = ErrorNo.EXCHANGE_ORDER_FILLED
        elif status in _FINAL:
            error_no = ErrorNo.EXCHANGE_ORDER_CANCELED
        else:
            error_no = 1700 + min(reason, _OTHER)
        return self.refuse_cancel(key, error_no, time)

    def refuse_cancel(self, key: OrderKey, error_no: int, time: int) -> list[Report]:
        if working := self.orders.get(key):
            working.cancels = max(working.cancels - 1, 0)
            working.overdue = max(working.overdue - 1, 0)
        return [self._stamp(Report(kind=Report.CANCEL_REFUSED, error_no=error_no), key, time)]

    def refuse_overdue(self, key: OrderKey, time: int) -> list[Report]:
        """The status has come, and their answers have not: those were lost."""
        reports = []
        while key in self.orders and self.orders[key].overdue:
            reports += self.refuse_cancel(key, ErrorNo.SEND_ERROR, time)
        return reports

    def reject(self, key: OrderKey, error_no: int, time: int) -> list[Report]:
        """For an order that never got as far as an execution report."""
        if key not in self.orders or self.orders[key].is_placed:
            return []
        del self.orders[key]
        report = Report(kind=Report.ORDER, status=OrderStatus.REJECTED, error_no=error_no)
        return [self._stamp(report, key, time)]

    def _trouble_in(self, key: OrderKey, message: Message, was_working: bool) -> list[Report]:
        if not self._troubles:
            return []
        trouble = "; ".join(self._troubles)
        report = unreadable.about_message(self._seat, key, trouble, message, self._options)
        report.volume = self._unbooked
        if not self._unbooked:
            report.price = 0  # whatever trade it has is booked
        if was_working or not self._unbooked:
            report.trade_id = 0
        return [report]

    def _take_order_id(
        self, key: OrderKey, working: Working, order_id: str, kind: str, status: str
    ) -> None:
        if order_id in _NO_ORDER_ID or status in (PENDING_NEW, REJECTED):
            return
        is_another = working.order_id not in ("", order_id) and kind not in (REPLACED, RESTATED)
        if is_another and self._is_new(key, "doubled\x01"):
            self._troubles.append(
                f"the venue has two orders called {key}: cancel one of them there"
            )
        working.order_id = order_id

    def _check_count(self, key: OrderKey, working: Working, cum: int) -> None:
        if cum < (booked := working.traded - self._busted.get(key, 0)):
            trouble = (
                f"the venue counts {cum} lots of order {key} as filled, and the books {booked}:"
                " a bust may have been lost"
            )
            self._troubles += [trouble] if self._is_new(key, trouble) else []

    def _check_fill(
        self, key: OrderKey, working: Working, booked: list[Report], message: Message
    ) -> None:
        """A new fill that CumQty does not count follows a lost bust, or is a second order's."""
        lots = message.lots(Tag.LAST_QTY) - (booked[-1].volume if booked else 0)
        if lots > self._unbooked and not working.is_guessed:
            self._unbooked = lots
            self._troubles.append(f"CumQty does not count {lots} lots of a fill of order {key}")

    def _deal(self, key: OrderKey, kind: str, message: Message) -> Report | None:
        if kind not in _DEALS:
            return None
        own_id = derived_id(self._seat, key, message.text(Tag.EXEC_ID))
        deal = Report(kind=Report.TRADE, trade_id=own_id)
        if kind != TRADE:
            deal.kind = Report.TRADE_BUSTED
            deal.trade_id = derived_id(self._seat, key, message.text(Tag.EXEC_REF_ID))
        if kind != TRADE_CANCEL:
            deal.price, deal.volume = message.price(Tag.LAST_PX), message.lots(Tag.LAST_QTY)
        if kind == TRADE and not deal.volume:
            raise Invalid(Flaw.VALUE_OUT_OF_RANGE, Tag.LAST_QTY)
        if kind == TRADE_CORRECT and deal.volume:
            deal.new_trade_id = own_id
        return deal

    def _stray(self, key: OrderKey, deal: Report | None, message: Message) -> list[Report]:
        """For an order that has ended here. ydServer decides whether its trades are booked."""
        is_repeat = message.flag(Tag.POSS_RESEND)
        if deal and not (is_repeat and deal.kind == Report.TRADE):
            return [deal]
        if deal:
            self._unbooked = deal.volume
            self._troubles.append(
                f"a fill of order {key} is sent again after its end: book it only if the account"
                " has no trade with this ID"
            )
            return []
        if message.text(Tag.ORD_STATUS) in _FINAL:
            lots = message.lots(Tag.CUM_QTY) if key in self.doubted else 0
            trouble = f"has filled {lots} lots of order {key}" if lots else ""
        else:
            has_lots_left = Tag.LEAVES_QTY not in message or message.lots(Tag.LEAVES_QTY)
            trouble = f"has order {key} working" if has_lots_left and not is_repeat else ""
        if trouble and self._is_new(key, _name_of(message.text(Tag.ORDER_ID, ""))):
            self._troubles.append(f"the venue {trouble}, which has ended here or was never placed")
        return []

    def _fills(
        self, key: OrderKey, working: Working, fill: Report | None, cum: int, average: int
    ) -> list[Report]:
        new = cum + self._busted.get(key, 0) - working.traded
        if new > (left := working.order.volume - working.traded):
            self._unbooked = min(new - left, MAX_VOLUME)
            self._troubles.append(f"{new - left} lots of order {key} are filled beyond its volume")
            new = left
        if new <= 0:
            return []
        fills = [fill] if fill else []
        if fill:
            fill.volume = min(fill.volume, new)
        if missed := new - sum(f.volume for f in fills):
            price = average or working.order.price
            if average and working.turnover is not None:
                rest = average * cum - working.turnover - sum(f.price * f.volume for f in fills)
                price = rest // missed if 0 < rest // missed < 2 * average else average
            logger.error(
                "seat %s: the venue never sent the fills of %d lots of order %s; they are booked"
                " as one trade at their average price. Check it against the venue's statement",
                *(self._seat, missed, key),
            )
            if not average:
                self._troubles.append(
                    f"the venue gives no price for {missed} lots of order {key}, which are booked"
                    " at the order's own: do not book them again"
                )
            working.is_guessed = True
            trade_id = derived_id(self._seat, key, f"missed after {working.traded}")
            fills.insert(
                0, Report(kind=Report.TRADE, trade_id=trade_id, price=price, volume=missed)
            )
        working.traded += new
        return fills

    def _update(
        self, key: OrderKey, working: Working, status: str, error_no: int, before: tuple[bool, int]
    ) -> list[Report]:
        report = Report(kind=Report.ORDER, status=OrderStatus.QUEUING, volume=working.traded)
        if working.traded == working.order.volume:
            report.status = OrderStatus.ALL_TRADED
            if status not in _FINAL and self._busted.get(key, 0) > 0:
                self._troubles.append(
                    f"the venue has put the busted lots of order {key} back on the market:"
                    " cancel it there"
                )
        elif status == REJECTED and not (working.is_placed or working.traded):
            report.status, report.error_no = OrderStatus.REJECTED, error_no
        elif status in _FINAL:
            report.status = OrderStatus.CANCELED
        working.is_placed = True
        if report.status != OrderStatus.QUEUING:
            del self.orders[key]
            self._busted.pop(key, None)
            self._remember(key, _name_of(working.order_id))
        elif before == (True, working.traded):
            return []
        return [report]

    def _note_bust(self, key: OrderKey, lots: int, kind: str) -> None:
        if kind == TRADE_CANCEL:
            # A bust adds no lots. If CumQty says so, this is an old one, or fills were missed.
            lots = max(lots, self._busted.get(key, 0))
        if not lots:
            self._busted.pop(key, None)
        elif key in self._busted or len(self._busted) < MAX_BUSTED:
            self._busted[key] = lots
        else:
            self._troubles.append(
                f"over {MAX_BUSTED} working orders have a busted fill, so later fills of order"
                f" {key} may go unbooked: cancel it"
            )

    def _has_seen(self, key: OrderKey, id: str) -> bool:
        return derived_id(self._seat, key, id) in self._seen

    def _is_new(self, key: OrderKey, id: str) -> bool:
        """From now on it is not."""
        is_new = not self._has_seen(key, id)
        self._remember(key, id)
        return is_new

    def _remember(self, key: OrderKey, id: str) -> None:
        if len(self._seen) >= MAX_REMEMBERED:
            self._seen = dict.fromkeys(list(self._seen)[MAX_REMEMBERED // 2 :])
        self._seen[derived_id(self._seat, key, id)] = None  # an ID may be very long

    def _stamp(self, report: Report, key: OrderKey, time: int) -> Report:
        report.trading_day, report.local_id, report.time = key.trading_day, key.local_id, time
        if report.status != OrderStatus.REJECTED and report.kind != Report.CANCEL_REFUSED:
            report.sys_id = derived_id(self._seat, key)
        return report


def _name_of(order_id: str) -> str:
    """It has a delimiter, so that it equals no ExecID."""
    return f"order\x01{order_id}"


def _is_outdated(bust: Message, working: Working) -> bool:
    """A repeat from before the latest fill, whose CumQty says nothing of the present."""
    if not (bust.flag(Tag.POSS_RESEND) and Tag.LEAVES_QTY in bust):
        return False
    return bust.lots(Tag.LEAVES_QTY) != working.order.volume - working.traded


def _order_error(message: Message) -> int:
    reason = message.number(Tag.ORD_REJ_REASON, _OTHER)
    return _ORDER_ERRORS.get(reason, 1900 + min(reason, _OTHER))
