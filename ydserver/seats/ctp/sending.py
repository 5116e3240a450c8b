"""This session's orders, quotes and cancels, from their calls to CTP's first answer. No I/O.

CTP tells of its own refusals twice, or once, or not at all, so they are not among the stream's
reports. They are reported from here, once each.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ydproto.enums import FINAL_STATUSES, Direction, OrderStatus, QuoteFlag
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.seat_pb2 import Report, SeatCancel, SeatQuote, SeatRequest
from ydproto.units import to_units
from ydserver.seats.ctp import records, requests
from ydserver.seats.ctp.dialog import Dialog
from ydserver.seats.ctp.options import Settings
from ydserver.seats.ctp.records import Callback, Fields, Session
from ydserver.seats.ctp.stream import Placed, Quote, Stream

logger = logging.getLogger(__name__)

_KINDS = "Order", "ExecOrder", "Quote"
INSERT_REFUSALS = {f"{on}{it}Insert": f"{it}Ref" for it in _KINDS for on in ("OnRsp", "OnErrRtn")}
"""The callbacks by which CTP refuses an order, each with the field that names the order."""
CANCEL_REFUSALS = {f"{on}{it}Action": f"{it}Ref" for it in _KINDS for on in ("OnRsp", "OnErrRtn")}

_FINISHED, _BEYOND_LIMITS = 26, 163
_CANCEL_REJECTED = "5"


@dataclass
class _Cancel:
    """A cancel that has no answer."""

    wanted: SeatCancel
    names: Fields
    request: int = 0
    """The number of its call; 0 while it waits for the exchange to answer its order."""


class Sending:
    """Makes the calls for ydServer's requests, and reads CTP's refusals of them."""

    def __init__(
        self,
        settings: Settings,
        dialog: Dialog,
        stream: Stream,
        mark: str,
        listed: Mapping[str, Instrument],
    ) -> None:
        self.session = Session(0, 0)
        self.last_action = 0
        """The last reference of a cancel. They rise within a session."""
        self.queried = Stream(settings, mark)
        """What queries have shown, for the orders that the stream lacks."""
        self.request_for_quote: Callable[[int], str] = lambda id: ""
        self._settings, self._dialog, self._stream, self._mark = settings, dialog, stream, mark
        self._listed = listed
        self._orders: dict[int, requests.Call] = {}
        """By local ID, the calls that CTP has not answered."""
        self._cancels: dict[int, _Cancel] = {}
        """By their references."""
        self._cancels_of: dict[int, list[int]] = {}
        """Their references, by their order's local ID, or its sys_id if it has none."""

    def send(self, request: SeatRequest) -> list[Report]:
        """Queues a request's call. Returns its answer, if that needs no call."""
        if request.HasField("cancel"):
            return self._cancel(request.cancel)
        if request.HasField("quote"):
            local_id, call = request.quote.local_id, self._quote(request.quote)
        else:
            local_id = request.order.local_id
            call = requests.new_order(request.order, self._settings, self._mark)
        self._orders[local_id] = call._replace(request=self._dialog.call(call, ("order", local_id)))
        return []

    def _quote(self, quote: SeatQuote) -> requests.Call:
        replaces = ""
        if quote.flags & (QuoteFlag.REPLACE_NAMED | QuoteFlag.REPLACE_LAST):
            known = reversed(self._stream.quotes.values())
            replaces = next((it.exchange_id for it in known if _is_replaced(it, quote)), "")
        answers = self.request_for_quote(quote.request_id)
        return requests.new_quote(quote, self._settings, self._mark, answers, replaces)

    def _cancel(self, wanted: SeatCancel) -> list[Report]:
        order, names = self._order_of(wanted), self._names_of(wanted)
        if names is None or self._has_ended(wanted):
            return [self._refuse(wanted, self._why_too_late(wanted))]
        self.last_action += 1
        cancel = self._cancels[self.last_action] = _Cancel(wanted, names)
        self._cancels_of.setdefault(wanted.local_id or wanted.sys_id, []).append(self.last_action)
        # CZCE cannot cancel an order that it has not answered.
        if names["ExchangeID"] != "CZCE" or (order and order.status != OrderStatus.ACCEPTED):
            call = requests.cancel(names, self._settings, self.last_action)
            cancel.request = self._dialog.call(call, ("cancel", self.last_action))
        return []

    def _order_of(self, cancel: SeatCancel) -> Placed | None:
        for known in self._stream, self.queried:
            if order := known.own.get(cancel.local_id) or known.orders.get(cancel.sys_id):
                return order
        return None

    def _names_of(self, cancel: SeatCancel) -> Fields | None:
        order = self._order_of(cancel)
        if order and not cancel.is_quote:
            return order.names
        if order and order.quote:
            return order.quote.names
        ours = {"FrontID": self.session.front, "SessionID": self.session.id}
        for local_id in cancel.local_id, cancel.local_id - 1:  # an ask is in its bid's call
            call = self._orders.get(local_id)
            if call and (names := _unanswered(call.fields, cancel, local_id)):
                return names | ours
        return None

    def _has_ended(self, cancel: SeatCancel) -> bool:
        if (order := self._order_of(cancel)) is None:
            return False
        sides = order.quote.sides if cancel.is_quote and order.quote else [order]
        is_rejected = order.quote is not None and order.quote.is_rejected
        return is_rejected or all(side.status in FINAL_STATUSES for side in sides)

    def _why_too_late(self, cancel: SeatCancel) -> int:
        if (order := self._order_of(cancel)) is None or order.status == OrderStatus.REJECTED:
            return ErrorNo.EXCHANGE_ORDER_NOT_FOUND
        is_filled = order.status == OrderStatus.ALL_TRADED
        return ErrorNo.EXCHANGE_ORDER_FILLED if is_filled else ErrorNo.EXCHANGE_ORDER_CANCELED

    def _refuse(self, cancel: SeatCancel, error_no: int) -> Report:
        report = Report(kind=Report.CANCEL_REFUSED, error_no=error_no, is_quote=cancel.is_quote)
        report.local_id, report.trading_day, report.time = cancel.local_id, cancel.trading_day, -1
        if not cancel.local_id:
            report.sys_id = cancel.sys_id
        return report

    def follow(self, callback: Callback) -> list[Report]:
        """Takes a callback of the private stream, after the stream has read it."""
        record, order = callback.data, self._stream.latest
        if (name := self._stream.name_of(record, "QuoteRef")) and name[0] in self._stream.quotes:
            self._dialog.answered(("order", name[0]))
            if self._stream.quotes[name[0]].is_rejected:
                return self._drop_order(name[0])
        if order is None:
            return []
        first = order.quote.answer.local_id if order.quote else order.local_id
        self._dialog.answered(("order", first))
        if not order.quote or order.quote.is_answered:
            self._orders.pop(first, None)
        keys = {first or order.sys_id, order.local_id or order.sys_id}
        return self._exchange_refusal(order, record) + self._review_cancels(*keys)

    def _drop_order(self, local_id: int) -> list[Report]:
        self._dialog.answered(("order", local_id))
        self._orders.pop(local_id, None)
        return self._review_cancels(local_id, local_id + 1)

    def _review_cancels(self, *orders: int) -> list[Report]:
        """Forgets the cancels whose orders have ended, and sends those that waited for theirs."""
        reports = []
        for action in [it for order in orders for it in self._cancels_of.get(order, ())]:
            cancel = self._cancels[action]
            if self._has_ended(cancel.wanted) or self._names_of(cancel.wanted) is None:
                self._forget(action)
            elif not cancel.request:
                reports += self._cancel(self._forget(action))
        return reports

    def _forget(self, action: int) -> SeatCancel:
        self._dialog.answered(("cancel", action))
        wanted = self._cancels.pop(action).wanted
        self._cancels_of[order := wanted.local_id or wanted.sys_id].remove(action)
        if not self._cancels_of[order]:
            del self._cancels_of[order]
        return wanted

    def _exchange_refusal(self, order: Placed, record: Fields) -> list[Report]:
        """The exchange's refusal of a cancel, which an order's report may be alone in showing."""
        was_refusal = order.shows_refusal
        order.shows_refusal = record["OrderSubmitStatus"] == _CANCEL_REJECTED
        if order.shows_refusal and not was_refusal and order.status not in FINAL_STATUSES:
            for action in self._cancels_of.get(order.local_id or order.sys_id, ()):
                if self._cancels[action].request:
                    return [self._refuse(self._forget(action), records.exchange_error(record))]
        return []

    def refusal(self, callback: Callback) -> list[Report]:
        """Reads a callback that has an error. It gives a report if it is the first on a request."""
        if (action := self._refused_cancel(callback)) is not None:
            if callback.error == _FINISHED:
                return []  # it has overtaken the order's last report, which will end the cancel
            return [self._refuse(self._forget(action), records.error_no(callback.error))]
        local_id = self._refused_order(callback)
        # What the exchange rejects is reported on the stream too, and so from there.
        if local_id is None or local_id in self._stream.own or local_id in self._stream.quotes:
            return []
        rejection = self.rejection(local_id, self._orders[local_id].fields, callback)
        return [rejection, *self._drop_order(local_id)]

    def _refused_cancel(self, callback: Callback) -> int | None:
        if key := CANCEL_REFUSALS.get(callback.name):
            record = callback.data
            action: int = record.get(key.replace("Ref", "ActionRef"), 0)
            cancel = self._cancels.get(action)
            if cancel and record[key].strip() == cancel.names.get(key, "").strip():
                return action
        calls = self._cancels.items() if callback.request else ()
        return next((action for action, it in calls if it.request == callback.request), None)

    def _refused_order(self, callback: Callback) -> int | None:
        name = self._stream.name_of(callback.data, INSERT_REFUSALS.get(callback.name, ""))
        if name and name[0] in self._orders:
            return name[0]
        calls = self._orders.items() if callback.request else ()
        return next((local_id for local_id, it in calls if it.request == callback.request), None)

    def rejection(self, local_id: int, fields: Fields, refusal: Callback) -> Report:
        """The report of an order or quote that CTP itself has refused."""
        logger.info("seat %s: CTP refuses order %d with %s", self._settings.seat, local_id, refusal)
        report = Report(kind=Report.QUOTE, local_id=local_id, time=-1)
        if "QuoteRef" not in fields:
            report.kind, report.status = Report.ORDER, OrderStatus.REJECTED
        report.error_no = records.error_no(refusal.error)
        if refusal.error == _BEYOND_LIMITS and "LimitPrice" in fields:
            report.error_no = self._which_limit(fields)
        return report

    def _which_limit(self, order: Fields) -> int:
        listed = self._listed.get(order["InstrumentID"])
        is_above = order["Direction"] == str(Direction.BUY.value)
        if listed and listed.HasField("pre_settlement"):
            is_above = to_units(order["LimitPrice"]) > listed.pre_settlement
        above, below = ErrorNo.EXCHANGE_ABOVE_UPPER_LIMIT, ErrorNo.EXCHANGE_BELOW_LOWER_LIMIT
        return above if is_above else below


def _is_replaced(old: Quote, new: SeatQuote) -> bool:
    """True if the new quote names the old one, or may replace it as its account's last."""
    if new.flags & QuoteFlag.REPLACE_NAMED:
        return old.answer.sys_id == new.replaces
    side = new.bid if new.bid.volume else new.ask
    return any(
        (it.terms.account, it.terms.instrument) == (side.account, side.instrument)
        and it.status == OrderStatus.QUEUING
        for it in old.sides
    )


def _unanswered(call: Fields, cancel: SeatCancel, local_id: int) -> Fields | None:
    """The fields that name what a cancel is for, if that is in the call with this local ID."""
    if cancel.is_quote or "QuoteRef" not in call:
        return call if local_id == cancel.local_id else None
    has_both = bool(call.get("BidVolume") and call.get("AskVolume"))
    if local_id != cancel.local_id and not has_both:
        return None
    is_ask = local_id != cancel.local_id or not call.get("BidVolume")
    place = {it: call[it] for it in ("InvestorID", "ExchangeID", "InstrumentID")}
    return place | {"OrderRef": call["AskOrderRef" if is_ask else "BidOrderRef"]}
