"""The exchange's protocol, without I/O or clock.

A driver repeats three steps, in this order:

1. Hand over what has come: `receive` for each message, `follow` for each recorded tick.
2. Call `work`, and append the events that it returns to the audit log.
3. Send each connection what `outgoing` gives, for as long as the connection can take it.

It comes back to step 2 while `busy`. Heartbeats are the driver's own affair.
"""

from collections import deque
from collections.abc import Iterable, Iterator

from google.protobuf.message import DecodeError

from ydops.exchange import steering
from ydops.exchange.audit import Event
from ydops.exchange.connection import Connection
from ydops.exchange.market import Market
from ydops.exchange.register import Steps
from ydops.tables.ticks import TickRow
from ydproto.generated.exchange_pb2 import FromExchange, MarketControl, SeatLogon, ToExchange
from ydproto.generated.seat_pb2 import SeatRequest, Segment

MAX_SEATS = 64
MAX_NAME = 64
MAX_ANSWERS = 10_000
"""Answers to controls that a connection may leave unread."""

STEPS_PER_TURN = 1000
"""A request is one step, and a fill up to three more."""


class Venue:
    def __init__(self, market: Market) -> None:
        self.market = market
        self._sessions: dict[str, Connection] = {}
        self._inbox: deque[tuple[Connection, bytes] | TickRow] = deque()
        self._task: Iterator[bool | None] | None = None
        self._midway = False  # through a request, which a restart would forget
        self._now = 0

    @property
    def busy(self) -> bool:
        return self._task is not None or bool(self._inbox)

    def receive(self, connection: Connection, message: bytes) -> None:
        connection.unread += 1
        self._inbox.append((connection, message))

    def follow(self, row: TickRow) -> None:
        self._inbox.append(row)

    def dismiss(self, connection: Connection, reason: str) -> None:
        connection.closing = connection.closing or reason

    def work(self, now: int) -> list[Event]:
        """Does a bounded amount of what is waiting. `now` is in ms since 17:00."""
        self._now = now
        task = self._task or self._drain()
        # A long request holds all answers back, so stop and send them as soon as it ends.
        enough = 0 if self._midway else STEPS_PER_TURN
        self._task, self._midway = None, False
        for steps, finished in enumerate(task):
            if steps >= (enough if finished else 2 * STEPS_PER_TURN):
                self._task, self._midway = task, not finished
                break
        if self._midway:
            return []
        events = self.market.events.copy()
        self.market.events.clear()
        return events

    def outgoing(self, connection: Connection) -> bytes | None:
        """The connection's next FromExchange message, if it is owed one."""
        return None if self._midway else connection.next_message(self.market)

    def _drain(self) -> Iterator[bool | None]:
        """Yields True between requests, and None within one."""
        while self._inbox:
            item = self._inbox.popleft()
            if isinstance(item, tuple):
                connection, message = item
                connection.unread -= 1
                if message and not connection.closing:
                    yield from self._take(connection, message)
            else:
                yield from self.market.carry_out(self.market.follow(item), self._now)
            yield True

    def _take(self, connection: Connection, data: bytes) -> Iterable[bool | None]:
        try:
            message = ToExchange.FromString(data)
        except DecodeError:
            message = ToExchange()
        match message.WhichOneof("kind"):
            case "requests":
                return self._trade(connection, message.requests.requests)
            case "set_phase":
                control = MarketControl(status=Segment(status=message.set_phase.phase))
                return self._steer(connection, control, FromExchange(phase_set=True))
            case "control":
                return self._steer(connection, message.control, FromExchange())
            case "logon":
                return self._log_on(connection, message.logon)
        self.dismiss(connection, "a message is not of the exchange's protocol")
        return ()

    def _trade(
        self, connection: Connection, requests: Iterable[SeatRequest]
    ) -> Iterator[bool | None]:
        seat, market = connection.seat, self.market
        if seat is None:
            self.dismiss(connection, "requests came before a logon")
            return
        for request in requests:
            if kind := request.WhichOneof("kind"):
                yield from market.carry_out(market.take(seat, request, kind), self._now)
            else:
                self.dismiss(connection, "a request is not an order, a quote or a cancel")
            if connection.closing:
                return
            yield True

    def _steer(self, connection: Connection, control: MarketControl, answer: FromExchange) -> Steps:
        market = self.market
        try:
            if len(connection.answers) >= MAX_ANSWERS:
                raise steering.Refused(f"{MAX_ANSWERS:,} answers are unread")
            request = steering.request_for(market, control, connection.instruments)
        except steering.Refused as refusal:
            self.dismiss(connection, str(refusal))
            return
        if request is None:
            return
        start = len(market.events)
        yield from market.carry_out(request, self._now)
        answer.done.CopyFrom(steering.outcome(market.events[start : start + 1]))
        connection.answers.append(answer.SerializeToString())

    def _log_on(self, connection: Connection, logon: SeatLogon) -> Steps:
        if refusal := self._logon_refusal(connection, logon):
            self.dismiss(connection, refusal)
            return
        if older := self._sessions.get(logon.seat):
            by = f"node {logon.node}, epoch {logon.epoch}"
            self.dismiss(older, f"seat {logon.seat} has logged on again ({by})")
        self._sessions[logon.seat] = connection
        yield from self.market.carry_out(self.market.log_on(logon), self._now)
        connection.log_on(self.market, logon)

    def _logon_refusal(self, connection: Connection, logon: SeatLogon) -> str:
        if connection.seat is not None:
            return f"this connection is already logged on to seat {connection.seat.name}"
        if not 0 < len(logon.seat) <= MAX_NAME or len(logon.node) > MAX_NAME:
            return f"a seat's name has 1 to {MAX_NAME} characters, and a node's at most {MAX_NAME}"
        seat = self.market.seats.get(logon.seat)
        if seat is None and len(self.market.seats) >= MAX_SEATS:
            return f"the exchange already has {MAX_SEATS} seats"
        reports = seat.reports if seat else 0
        if logon.after_report > reports:
            return (
                f"the logon asks for the reports after {logon.after_report}, "
                f"but seat {logon.seat} has only {reports}"
            )
        return ""
