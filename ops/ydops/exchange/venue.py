"""The exchange's protocol, without I/O or clock.

A driver repeats three steps, in this order:

1. Hand over what has come: `receive` for each message, `follow` for each recorded tick.
2. Call `work`, and append the events that it returns to the audit log.
3. Send each connection what `outgoing` gives, for as long as the connection can take it.

It comes back to step 2 while `busy`. Heartbeats are the driver's own affair.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

from google.protobuf.message import DecodeError

from ydops.exchange.audit import Event
from ydops.exchange.market import Market, Steps
from ydops.exchange.quotes import Quotes
from ydops.exchange.seat import Seat
from ydops.tables.ticks import TickRow
from ydproto.generated.exchange_pb2 import FromExchange, SeatLogon, SetPhase, ToExchange
from ydproto.generated.seat_pb2 import SeatRequest, Segment

MAX_SEATS = 64
MAX_NAME = 64
MAX_PER_MESSAGE = 1000
"""Ticks, and reports."""

STEPS_PER_TURN = 1000
"""A request is one step, and a fill up to three more."""

_LOGGED_ON = FromExchange(logged_on=True).SerializeToString()
_REPLAYED = FromExchange(replayed=True).SerializeToString()
_PHASE_SET = FromExchange(phase_set=True).SerializeToString()


class Connection:
    """What a connection is owed is kept as cursors, so one that does not read costs no memory."""

    def __init__(self) -> None:
        self.seat: Seat | None = None
        self.unread = 0  # messages received and not yet begun
        self.closing = ""  # once set, nothing more is taken from it
        self.closed = False  # `outgoing` has given its last message
        self.owes_logged_on = False
        self.owes_phase_set = 0
        self.owed_ticks: dict[str, None] = {}
        self.sent_reports = 0
        self.replay_end: int | None = None


class Venue:
    def __init__(self, market: Market) -> None:
        self.market = market
        self._quotes = Quotes(market)
        self._quotes.refresh()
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
        if not self._midway and (due := dict.fromkeys(self._quotes.refresh())):
            for connection in self._sessions.values():
                connection.owed_ticks |= due
        events, self.market.events = self.market.events, []
        return events

    def outgoing(self, connection: Connection) -> bytes | None:
        """The connection's next FromExchange message, if it is owed one."""
        if connection.closed or self._midway:
            return None
        if connection.closing:
            connection.closed = True
            return FromExchange(closing=connection.closing).SerializeToString()
        message = bytearray()
        if connection.seat is not None:
            self._add_session_news(message, connection, connection.seat)
        if connection.owes_phase_set and not _is_behind(connection):
            connection.owes_phase_set -= 1
            message += _PHASE_SET
        return bytes(message) or None

    def _add_session_news(self, message: bytearray, connection: Connection, seat: Seat) -> None:
        # Encoded protobuf messages merge when they are joined.
        if connection.owes_logged_on:
            connection.owes_logged_on = False
            message += _LOGGED_ON
            message += FromExchange(
                segments=[Segment(status=self.market.phase, time=self._now)]
            ).SerializeToString()
        if connection.owed_ticks:
            for instrument in list(islice(connection.owed_ticks, MAX_PER_MESSAGE)):
                del connection.owed_ticks[instrument]
                message += self._quotes.encoded(instrument, self._now)
            if connection.owed_ticks:
                return
        end = seat.reports if connection.replay_end is None else connection.replay_end
        last = min(end, connection.sent_reports + MAX_PER_MESSAGE)
        message += seat.encoded_reports(connection.sent_reports, last)
        connection.sent_reports = last
        if last == connection.replay_end:
            connection.replay_end = None
            message += _REPLAYED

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
                yield from self.market.follow(item, self._now)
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
                return self._set_phase(connection, message.set_phase.phase)
            case "logon":
                self._log_on(connection, message.logon)
            case _:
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
            kind = request.WhichOneof("kind")
            if kind == "order":
                yield from market.insert(seat, request.order, self._now)
            elif kind == "cancel":
                market.cancel(seat, request.cancel.local_id, request.cancel.trading_day, self._now)
            else:
                self.dismiss(connection, "a request is neither an order nor a cancel")
            if connection.closing:
                return
            yield True

    def _set_phase(self, connection: Connection, phase: SetPhase.Phase.ValueType) -> Steps:
        if phase not in SetPhase.Phase.values():
            self.dismiss(connection, f"there is no phase {phase}")
            return
        yield from self.market.set_phase(phase, self._now)
        connection.owes_phase_set += 1

    def _log_on(self, connection: Connection, logon: SeatLogon) -> None:
        if refusal := self._logon_refusal(connection, logon):
            self.dismiss(connection, refusal)
            return
        if older := self._sessions.get(logon.seat):
            by = f"node {logon.node}, epoch {logon.epoch}"
            self.dismiss(older, f"seat {logon.seat} has logged on again ({by})")
        self._sessions[logon.seat] = connection
        connection.seat = self.market.log_on(logon, self._now)
        connection.owes_logged_on = True
        connection.owed_ticks = dict.fromkeys(self._quotes.instruments())
        connection.sent_reports = logon.after_report
        connection.replay_end = connection.seat.reports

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


def _is_behind(connection: Connection) -> bool:
    seat = connection.seat
    return seat is not None and connection.sent_reports < seat.reports
