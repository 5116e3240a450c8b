"""Taking over one seat after each logon, and sending there what is committed. No I/O.

1. Log on, which ends the older session, and commit a record. A deposed primary can do the first
   and never the second, so it sends nothing.
2. Book the seat's reports, up to the proof that older sessions have no more.
3. What is still unanswered never arrived: check it again at the latest prices. Send it if it is
   fresh and nobody has stopped or cancelled it, and reject it if not.
4. From then on, do the same with each new request as it commits.
"""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from typing import TypeVar

from ydcluster.config import SeatConfig
from ydcluster.consensus.node import Node
from ydcluster.consensus.timing import Millis
from ydproto.generated.flow_pb2 import Record, SeatLoggedOn
from ydproto.generated.seat_pb2 import SeatRequest
from ydserver.flow import Flow
from ydserver.seats import booking, requests
from ydserver.seats.seat import Logon, Seat, SeatKind, SeatNews
from ydserver.seats.window import Window
from ydserver.trading.decide import unsent
from ydserver.trading.decide.reports import never_placed
from ydserver.trading.orders import Order, Unanswered

logger = logging.getLogger(__name__)

T = TypeVar("T")

MAX_AT_EXCHANGE = 4096
"""Requests that may wait for an open seat's answer before new orders are made to wait."""

MAX_SWEPT_AT_EXCHANGE = 1024
"""Likewise the server's own cancels, so that nobody's order queues behind a whole sweep."""

SENT_TOGETHER: Millis = 50
"""A cancel that is made so soon after its order counts as sent with it."""

_SEND_AT_ONCE = 1024
_LOGON_PAUSES: tuple[Millis, ...] = (0, 0, 0, 100, 200, 400, 800, 1600, 3200, 5000)
"""Before a logon, by how many in a row have come to nothing."""
_STEADY: Millis = 10_000
"""A session that has been open for so long clears that count, also after a fault."""
_MAX_TROUBLE = 500


class Stage(Enum):
    DOWN = "down"
    CONNECTED = "connected, not logged on"
    LOGGING_ON = "logging on"
    REPLAYING = "reading the reports that it missed"
    CONFIRMING = "waiting for its logon record to commit"
    OPEN = "open"


class Takeover:
    def __init__(
        self,
        node: Node,
        flow: Flow,
        config: SeatConfig,
        kind: SeatKind,
        on_market: Callable[["Takeover", SeatNews], None],
    ) -> None:
        self.name = config.name
        self.config = config
        self.kind = kind
        self.stage = Stage.DOWN
        self.is_jammed = False
        """It has been full and silent for as long as an order stays fresh: nobody waits for it."""
        self.not_before: Millis = 0
        """It does not log on before then."""
        self.open_at: int | None = None
        """The wall time at which this primary last had it open."""
        self.inserts = Window(config.insert_flow_control)
        self.cancels = Window(config.cancel_flow_control)
        self.marks = flow.state.seats[config.name]
        self._node = node
        self._flow = flow
        self._on_market = on_market
        self._seat: Seat | None = None
        self._trouble = "not connected yet"
        self._waiting_for = ""
        self._knows_all = False
        self._last_sent = 0
        """The highest serial number that has left in this session."""
        self._failed_logons = 0
        self._now: Millis = 0
        self._logon_seq = 0
        self._logon_at: Millis = 0
        self._closed_since: Millis | None = None
        self._moved_at: Millis = 0
        """When it last had room, or answered a request."""
        self._unsent: deque[Unanswered] = deque()
        """Known not to be at the exchange. Each must pass `_is_due` as it leaves."""
        self._following: dict[int, int] = {}
        """By an unsent order's serial number: how many cancels were sent together with it."""
        self._swept: deque[Unanswered] = deque()
        """The server's own cancels, which wait for flow control rather than fail."""
        self._swept_out: list[int] = []
        """The serial numbers of those that were sent, and may be unanswered."""
        self._uncommitted: deque[tuple[int, int]] = deque()
        """Sequence numbers, each with the last report that it holds."""

    def describe(self) -> str:
        if self.stage is Stage.DOWN:
            return f"down: {self._trouble}"
        if self.stage is Stage.CONNECTED and self._now < self.not_before:
            return f"waiting {self.not_before - self._now} ms to log on again: {self._trouble}"
        if self.is_jammed:
            return f"open, but {self.marks.waiting} requests are unanswered"
        is_waiting = self._waiting_for and self.stage is not Stage.OPEN
        return f"{self.stage.value}: {self._waiting_for}" if is_waiting else str(self.stage.value)

    def serves(self, exchange: str) -> bool:
        return not self.config.exchanges or exchange in self.config.exchanges

    @property
    def is_in_doubt(self) -> bool:
        """An earlier primary may have sent orders here that the flow knows nothing of."""
        return self.marks.sends_first and not self._knows_all

    @property
    def has_room(self) -> bool:
        return self.stage is not Stage.OPEN or self.marks.waiting < MAX_AT_EXCHANGE

    def has_room_for(self, account: int) -> bool:
        """An account with few requests under way does not wait for those that filled the seat."""
        few = max(MAX_AT_EXCHANGE // 256, 1)
        return self.has_room or self._flow.state.day.traders[account].waiting < few

    def has_room_to_cancel(self, account: int) -> bool:
        """Cancels have a quarter more room than orders, and never wait for a jammed seat."""
        has_room = self.marks.waiting < MAX_AT_EXCHANGE + MAX_AT_EXCHANGE // 4
        return has_room or self.is_jammed or self.has_room_for(account)

    @property
    def takes_orders(self) -> bool:
        return self.stage is Stage.OPEN and not self.is_jammed

    def has_more_to_send(self, now: Millis) -> bool:
        return self.stage is Stage.OPEN and self._next_queue(now) is not None and self._room() > 0

    def closed_for(self, now: Millis) -> Millis:
        return 0 if self._closed_since is None else now - self._closed_since

    def submit(self, request: Unanswered) -> None:
        self._unsent.append(request)

    def can_call_off(self, order: Order, made_at: Millis) -> bool:
        last_sent = self._last_sent if self.stage is Stage.OPEN else 0
        return order.waiting > last_sent and not self._is_followed(order, made_at)

    def accept_cancel(self, order: Order, made_at: Millis, now: Millis) -> None:
        self.cancels.count(now)
        serial = self._flow.state.day.quotes[order.quote].waiting if order.quote else order.waiting
        if serial > self._last_sent and self._is_followed(order, made_at):
            self._following[serial] = self._following.get(serial, 0) + 1

    def _is_followed(self, order: Order, made_at: Millis) -> bool:
        """A cancel that is sent with its order takes effect after it, as at the exchange itself."""
        is_ours = order.epoch == self._node.log.promised
        return self.takes_orders and is_ours and made_at - order.made_at <= SENT_TOGETHER

    def send_now(self, now: Millis) -> None:
        if self._seat and self.stage is Stage.OPEN:
            self._send(self._seat, now)

    def connected(self, seat: Seat) -> None:
        self._seat, self.stage, self._waiting_for = seat, Stage.CONNECTED, ""

    def hold_back(self, until: Millis, reason: str) -> None:
        self.not_before, self._trouble = until, reason

    def failed(self, error: Exception) -> None:
        """The seat's own code has raised what it should not. That must not stop ydServer."""
        reason = f"it failed with {error!r}"[:_MAX_TROUBLE]
        if reason != self._trouble:
            logger.error("seat %s has failed", self.name, exc_info=error)
        self.dropped(reason, is_fault=True)

    def dropped(self, reason: str, is_fault: bool = False) -> None:
        reason = reason[:_MAX_TROUBLE]
        if self._seat:
            with suppress(Exception):
                self._seat.close()
        if self.stage is Stage.OPEN and (not is_fault or self._now - self._logon_at > _STEADY):
            self._failed_logons = 0
        elif self.stage not in (Stage.DOWN, Stage.CONNECTED):
            self._failed_logons = min(self._failed_logons + 1, len(_LOGON_PAUSES) - 1)
            self.not_before = self._now + _LOGON_PAUSES[self._failed_logons]
        if self.stage not in (Stage.DOWN, Stage.LOGGING_ON) or reason != self._trouble:
            logger.warning("seat %s is down: %s", self.name, reason)
        self._seat, self.stage, self._trouble = None, Stage.DOWN, reason
        self._uncommitted.clear()
        self._following.clear()

    def is_using(self, seat: Seat) -> bool:
        return seat is self._seat

    def hear(self, news: SeatNews) -> None:
        flow = self._flow
        if (waiting_for := news.waiting_for[:_MAX_TROUBLE]) not in ("", self._waiting_for):
            logger.info("seat %s: %s", self.name, waiting_for)
        self._waiting_for = waiting_for
        if self.stage in (Stage.DOWN, Stage.CONNECTED):
            return
        if self.stage is Stage.LOGGING_ON and news.logged_on:
            self._knows_all |= not self.marks.sends_first
            after_ms = self._logon_at - self._node.promotion.stood_at
            logged_on = SeatLoggedOn(
                after_ms=after_ms, seat=self.name, sends_first=flow.sends_first
            )
            self._logon_seq = flow.record(Record(seat_logged_on=logged_on))
            self.stage = Stage.REPLAYING
        self._on_market(self, news)
        waiting = self.marks.waiting
        for report in news.reports:
            if report.number > self.marks.last_report + 1:
                gap = f"report {report.number} came after {self.marks.last_report}"
                self.dropped(gap, is_fault=True)
                return
            if report.number > self.marks.last_report:
                booking.book(flow, self.name, report, self.kind.busts_trades)
        if self.marks.waiting < waiting and not self.is_jammed:
            self._moved_at = self._now
        if news.reports:
            self._uncommitted.append((flow.state.seq, self.marks.last_report))
        if self.stage is Stage.REPLAYING and news.replayed:
            self.stage, self._knows_all = Stage.CONFIRMING, True

    def step(self, now: Millis) -> None:
        """For a primary that leads, once every new request has been submitted."""
        flow, node, self._now = self._flow, self._node, now
        while self._seat and self._uncommitted and flow.is_committed(self._uncommitted[0][0]):
            self._tell(self._seat.committed, self._uncommitted.popleft()[1])
        if self._seat and self.stage is Stage.CONNECTED and node.can_commit:
            if now >= self.not_before:
                self.stage, self._logon_at = Stage.LOGGING_ON, now
                self._uncommitted.append((flow.state.seq, self.marks.last_report))
                self._tell(self._seat.log_on, self._logon())
        elif self.stage not in (Stage.DOWN, Stage.CONNECTED) and not node.can_commit:
            self.dropped("this primary cannot commit")
        elif self.stage is Stage.CONFIRMING and flow.is_committed(self._logon_seq):
            self._open(now)
        if self._seat and self.stage is Stage.OPEN:
            self._closed_since, self.open_at = None, flow.wall_time()
            self._send(self._seat, now)
        else:
            self._closed_since = now if self._closed_since is None else self._closed_since
            self._expire(now)
        self._look_for_jam(now)

    def _tell(self, method: Callable[[T], None], argument: T) -> None:
        try:
            method(argument)
        except Exception as error:
            self.failed(error)

    def _look_for_jam(self, now: Millis) -> None:
        has_cleared = self.stage is not Stage.OPEN or self.marks.waiting < MAX_AT_EXCHANGE // 2
        if has_cleared if self.is_jammed else self.has_room:
            self._moved_at = now
        was_jammed = self.is_jammed
        self.is_jammed = now - self._moved_at >= self._node.timing.max_resend_age
        if self.is_jammed and not was_jammed:
            logger.warning("seat %s is not answering, so it gets no new orders", self.name)

    def _logon(self) -> Logon:
        day, marks = self._flow.state.day, self.marks
        served = [it for it in day.catalog.instruments if self.serves(it.exchange)]
        return Logon(
            marks.last_report,
            marks.memo,
            self._node.name,
            self._node.log.promised,
            day.trading_day,
            requests.in_flight(day, self.name) if self.kind.wants_orders else (),
            [it.id for it in served],
            marks.last_tick if day.held.by_id else None,
            [it.id for it in served if it.ref in day.catalog.in_use],
        )

    def _open(self, now: Millis) -> None:
        self.stage, self._last_sent = Stage.OPEN, 0
        self._unsent = deque(self._flow.state.unanswered.values())
        self._swept.clear()
        self._swept_out.clear()
        logger.info(
            "seat %s is open; %d requests had not reached it", self.name, self.marks.waiting
        )
        # The latest first, since what it frees may be enough for the earlier ones.
        for waiting in reversed(self._unsent):
            if waiting.is_cancel or not (self._is_due(waiting) and self._may_leave(waiting, now)):
                continue
            if error_no := unsent.check_again(self._flow.state.day, waiting):
                self._flow.record(never_placed(waiting, error_no))

    def _room(self) -> int:
        """How many requests the seat takes now. The rest wait here, where they can be stopped."""
        room = getattr(self._seat, "room", None)
        return _SEND_AT_ONCE if room is None else min(_SEND_AT_ONCE, int(room()))

    def _is_due(self, request: Unanswered) -> bool:
        """True if the request is for this seat and still unanswered."""
        if request.quote and request.quote.has_arrived and not request.is_cancel:
            return False
        return request.serial in self._flow.state.unanswered and request.order.seat == self.name

    def _next_queue(self, now: Millis) -> deque[Unanswered] | None:
        """A sweep's cancel passes through both, so that it never overtakes its order."""
        has_room = len(self._swept_out) < MAX_SWEPT_AT_EXCHANGE
        if self._swept and has_room and self.cancels.has_room(now):
            return self._swept
        return self._unsent if self._unsent and self._flow.may_send(self._unsent[0].seq) else None

    def _send(self, seat: Seat, now: Millis) -> None:
        state, sending = self._flow.state, list[SeatRequest]()
        if self._swept_out:
            self._swept_out = list(filter(state.unanswered.__contains__, self._swept_out))
        for _ in range(self._room()):
            if (queue := self._next_queue(now)) is None:
                break
            if not self._is_due(waiting := queue.popleft()):
                continue
            if waiting.sweep:
                if queue is self._unsent:
                    self._swept.append(waiting)
                    continue
                self.cancels.count(now)
                self._swept_out.append(waiting.serial)
            if waiting.is_cancel or self._may_leave(waiting, now):
                sending.append(requests.request_of(state.day, waiting, self.kind.wants_orders))
                self._last_sent = max(self._last_sent, waiting.serial)
                if tag := self._flow.tag(waiting):
                    sending[-1].order.tag = tag
            else:
                self._flow.record(never_placed(waiting))
        if self._following:
            self._following = {n: it for n, it in self._following.items() if n > self._last_sent}
        if sending:
            self._tell(seat.send, sending)

    def _expire(self, now: Millis) -> None:
        """Cancels leave the queue too, but stay unanswered, so the next takeover sends them."""
        self._swept.clear()
        for _ in range(min(_SEND_AT_ONCE, len(self._unsent))):
            waiting = self._unsent[0]
            if not waiting.is_cancel and self._is_due(waiting):
                if self._may_leave(waiting, now):
                    return
                self._flow.record(never_placed(waiting))
            self._unsent.popleft()

    def _may_leave(self, request: Unanswered, now: Millis) -> bool:
        """For an order or a quote: True while it is fresh and still wanted."""
        if request.serial < self.marks.last_answered:
            return False  # it would arrive after a later one
        if unsent.is_called_off(
            self._flow.state.day, request, self._following.get(request.serial, 0)
        ):
            return False
        age = self._node.age(request.order.epoch, request.order.made_at, now)
        return age is not None and age < self._node.timing.max_resend_age
