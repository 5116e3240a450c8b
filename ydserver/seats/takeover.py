"""Taking over the exchange after each logon, and sending there what is committed. No I/O.

1. Log on, which ends the older session, and commit a record. A deposed primary can do the first
   and never the second, so it sends nothing.
2. Book the seat's reports, up to the proof that older sessions have no more.
3. What is still unanswered never arrived: send it if it is fresh, and reject it if not.
4. From then on, do the same with each new request as it commits.
"""

import logging
from collections import deque
from enum import Enum

from ydcluster.rules.node import Node
from ydcluster.rules.timing import Millis
from ydproto.enums import OrderType
from ydproto.generated.flow_pb2 import Record, SeatLoggedOn
from ydproto.generated.seat_pb2 import SeatRequest
from ydserver.flow import Flow
from ydserver.seats.seat import Seat, SeatNews
from ydserver.trading.reports import LATE_REFUSAL, decide_report
from ydserver.trading.requests import never_placed
from ydserver.trading.state import Market, Order, Unanswered

logger = logging.getLogger(__name__)

MAX_AT_EXCHANGE = 4096
"""Requests that may wait for an open seat's answer before clients are made to wait."""

_SEND_AT_ONCE = 1024


class Stage(Enum):
    DOWN = "down"
    CONNECTED = "connected, not logged on"
    LOGGING_ON = "logging on"
    REPLAYING = "reading the reports that it missed"
    CONFIRMING = "waiting for its logon record to commit"
    OPEN = "open"


class Takeover:
    def __init__(self, node: Node, flow: Flow, market: Market) -> None:
        self.stage = Stage.DOWN
        self._node = node
        self._flow = flow
        self._market = market
        self._seat: Seat | None = None
        self._trouble = "not connected yet"
        self._logon_seq = 0
        self._logon_at: Millis = 0
        self._closed_since: Millis | None = None
        self._unsent: deque[Unanswered] = deque()
        """Known not to be at the exchange."""

    def describe(self) -> str:
        return f"down: {self._trouble}" if self.stage is Stage.DOWN else self.stage.value

    @property
    def has_room(self) -> bool:
        return self.stage is not Stage.OPEN or len(self._flow.state.unanswered) < MAX_AT_EXCHANGE

    @property
    def has_more_to_send(self) -> bool:
        return (
            self.stage is Stage.OPEN
            and bool(self._unsent)
            and self._flow.is_committed(self._unsent[0].seq)
        )

    def can_place(self, age: Millis, now: Millis) -> bool:
        """An order may wait for a seat that has only just closed: a takeover is quick."""
        closed_for = 0 if self._closed_since is None else now - self._closed_since
        return max(age, closed_for) < self._node.timing.max_resend_age

    def submit(self, request: Unanswered) -> None:
        self._unsent.append(request)

    def connected(self, seat: Seat) -> None:
        self._seat, self.stage = seat, Stage.CONNECTED

    def dropped(self, reason: str) -> None:
        if self._seat:
            self._seat.close()
        if self.stage not in (Stage.DOWN, Stage.LOGGING_ON) or reason != self._trouble:
            logger.warning("the seat is down: %s", reason)
        self._seat, self.stage, self._trouble = None, Stage.DOWN, reason

    def is_using(self, seat: Seat) -> bool:
        return seat is self._seat

    def hear(self, news: SeatNews) -> None:
        flow, state = self._flow, self._flow.state
        if self.stage is Stage.LOGGING_ON and news.logged_on:
            logged_on = SeatLoggedOn(after_ms=self._logon_at - self._node.promotion.stood_at)
            self._logon_seq = flow.record(Record(seat_logged_on=logged_on))
            self.stage = Stage.REPLAYING
        if self.stage in (Stage.DOWN, Stage.CONNECTED, Stage.LOGGING_ON):
            return
        for tick in news.ticks:
            if tick.instrument in state.instrument_refs:
                self._market.update(state.instrument_refs[tick.instrument], tick)
        for report in news.reports:
            if report.number > state.last_report + 1:
                self.dropped(f"report {report.number} came after {state.last_report}")
                return
            for record in decide_report(state, report):
                flow.record(record)
                if record.HasField("report_skipped"):
                    _log_skipped(record)
        if self.stage is Stage.REPLAYING and news.replayed:
            self.stage = Stage.CONFIRMING

    def step(self, now: Millis) -> None:
        flow, node = self._flow, self._node
        if not flow.is_leading:
            return
        if self._seat and self.stage is Stage.CONNECTED and node.can_commit:
            self.stage, self._logon_at = Stage.LOGGING_ON, now
            self._seat.log_on(flow.state.last_report, node.name, node.log.promised)
        elif self.stage not in (Stage.DOWN, Stage.CONNECTED) and not node.can_commit:
            self.dropped("this primary cannot commit")
        elif self.stage is Stage.CONFIRMING and flow.is_committed(self._logon_seq):
            self.stage = Stage.OPEN
            self._unsent = deque(flow.state.unanswered.values())
            logger.info("the seat is open; %d requests had not reached it", len(self._unsent))
        if self._seat and self.stage is Stage.OPEN:
            self._closed_since = None
            self._send(self._seat, now)
        else:
            self._closed_since = now if self._closed_since is None else self._closed_since
            self._expire(now)

    def _send(self, seat: Seat, now: Millis) -> None:
        requests = []
        for _ in range(_SEND_AT_ONCE):
            if not self.has_more_to_send:
                break
            waiting = self._unsent.popleft()
            if waiting.key not in self._flow.state.unanswered:
                continue  # a cancel whose order has finished
            if waiting.is_cancel or self._is_fresh(waiting.order, now):
                requests.append(self._request(waiting))
            else:
                self._flow.record(never_placed(waiting.order))
        if requests:
            seat.send(requests)

    def _expire(self, now: Millis) -> None:
        """Cancels leave the queue too, but stay unanswered, so the next takeover sends them."""
        while self._unsent:
            waiting = self._unsent[0]
            if not waiting.is_cancel and waiting.key in self._flow.state.unanswered:
                if self._is_fresh(waiting.order, now):
                    return
                self._flow.record(never_placed(waiting.order))
            self._unsent.popleft()

    def _is_fresh(self, order: Order, now: Millis) -> bool:
        age = self._node.age(order.epoch, order.made_at, now)
        return age is not None and age < self._node.timing.max_resend_age

    def _request(self, waiting: Unanswered) -> SeatRequest:
        state, order, request = self._flow.state, waiting.order, SeatRequest()
        if waiting.is_cancel:
            request.cancel.local_id = order.local_id
            return request
        sent = request.order
        sent.local_id, sent.account = order.local_id, state.traders[order.key[0]].account.id
        sent.instrument, sent.volume = state.instruments[order.instrument].id, order.volume
        sent.direction, sent.offset, sent.hedge = order.direction, order.offset, order.hedge
        sent.type, sent.price = order.type, 0 if order.type == OrderType.MARKET else order.price
        return request


def _log_skipped(record: Record) -> None:
    skipped = record.report_skipped
    if skipped.reason != LATE_REFUSAL:
        logger.error("report %d is not booked: %s", skipped.report, skipped.reason)
