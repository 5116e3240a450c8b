"""The FIX seat's connections and clocks. It does its work while it is asked for news."""

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import suppress

from ydcluster.config import SeatConfig
from ydproto.errors import ErrorNo
from ydproto.generated.seat_pb2 import SeatOrder, SeatRequest
from ydserver.seats.fix import options, orders
from ydserver.seats.fix.dealing import Dealing
from ydserver.seats.fix.journal import Journal
from ydserver.seats.fix.line import Line
from ydserver.seats.fix.session import Now
from ydserver.seats.seat import Logon, Seat, SeatNews

MAX_AT_ONCE = 64
"""Requests in one write, which is about what a new connection may put on the network."""

MAX_DOUBLINGS = 5
"""Of the pause between sessions that fail one after another."""

_TICK_SECONDS = 0.1
_FIRST_RETRY_SECONDS = 0.05
_GOOD_SESSION_SECONDS = 10
_LOGON = "the venue to take the logon"


class FixKind:
    wants_orders = True

    def __init__(self, config: SeatConfig) -> None:
        self.address = config.address
        self.venue = options.read(config)
        self.busts_trades = self.venue.options.busts
        self.journal: Journal | None = None
        """Of the latest logon."""
        self.logged_on_at = -math.inf
        self.failures = 0
        """Sessions in a row that the venue spoiled, or that never opened."""
        self.last_failure = ""

    def refusal(self, order: SeatOrder) -> int:
        if self.venue.period(self.now().utc) is None:
            return ErrorNo.NOT_PROPER_TIME
        return orders.refusal(order, self.venue.options)

    async def connect(self) -> Seat:
        seat = FixSeat(self)
        await seat.dial()
        return seat

    def now(self) -> Now:
        return Now(time.monotonic(), time.time())


class FixSeat:
    """Until it is to log on it keeps an idle connection, and renews it: venues drop those."""

    def __init__(self, kind: FixKind) -> None:
        self._kind, self._venue, self._options = kind, kind.venue, kind.venue.options
        self._wake = asyncio.Event()
        self._turn: tuple[Logon, Journal] | None = None
        self._call: tuple[Line, Dealing] | None = None
        self._idle: Line | None = None
        self._period: int | None = None
        self._given_up: int | None = None
        """The period in which the venue's numbers went back."""
        self._due = self._hurried_at = -math.inf
        self._pause = _FIRST_RETRY_SECONDS
        self._waiting_for = self._refusal = self._ended = ""
        self._said: str | None = None
        self._was_full = False

    def log_on(self, logon: Logon) -> None:
        try:
            journal = Journal(logon)
        except ValueError as error:
            self._waiting_for, self._due = f"the operator: {error}", math.inf
        else:
            if self._kind.journal:
                journal.follow(self._kind.journal)
            self._turn, self._kind.journal = (logon, journal), journal
            # A session that ends as soon as it begins must not do so at full speed.
            doublings = min(max(self._kind.failures - 1, 0), MAX_DOUBLINGS)
            self._due = self._kind.logged_on_at + self._options.retry_interval * 2**doublings
            if doublings:
                self._waiting_for = (
                    f"a pause, as {self._kind.failures} sessions in a row have failed:"
                    f" {self._kind.last_failure}"
                )
        self._wake.set()

    def committed(self, report: int) -> None:
        if self._turn:
            self._turn[1].committed(report)
            if not (self._call and self._call[1].is_open):
                self._wake.set()

    def room(self) -> int:
        """Orders wait in ydServer, which can stop them and knows their age, and not in a buffer."""
        if self._call and not self._call[0].is_clear():
            self._was_full = True
            return 0
        return MAX_AT_ONCE

    def send(self, requests: Sequence[SeatRequest]) -> None:
        if self._call and self._turn:
            line, dealing = self._call
            dealing.session.now = self._kind.now()
            for request in requests:
                dealing.send(request)
            self._turn[1].keep_up()
            _flush(line, dealing)
            if self._turn[1].reports or dealing.session.ended:
                self._wake.set()

    async def receive(self) -> SeatNews:
        while True:
            await asyncio.sleep(0)  # a long resend must leave the heartbeats their turn
            if self._ended:
                raise ConnectionError(self._ended)
            self._wake.clear()
            self._watch_idle()
            if not self._call and self._kind.now().steady >= self._due:
                await self.dial()
            news = self._converse(*self._call) if self._call else SeatNews()
            if self._turn and self._turn[1].reports:
                news, self._turn[1].reports = news._replace(reports=self._turn[1].reports), []
            has_cleared = self._was_full and self.room() > 0
            if any(news) or has_cleared or self._waiting_for != self._said:
                self._said, self._was_full = self._waiting_for, self._was_full and not has_cleared
                return news._replace(waiting_for=self._said and f"waiting for {self._said}")
            with suppress(TimeoutError):
                async with asyncio.timeout(0 if self._ended else self._patience()):
                    await self._wake.wait()

    def close(self) -> None:
        if self._call:
            self._call[1].session.now = self._kind.now()
            self._call[1].session.fail("the seat is closing")
            self._hang_up(*self._call)
        self._drop_idle()
        self._ended = self._ended or "the seat is closed"
        self._wake.set()

    async def dial(self) -> None:
        """Raises OSError only if the venue cannot be reached."""
        now, turn = self._kind.now(), self._turn
        self._drop_idle()
        self._period = self._venue.period(now.utc)
        if self._period is None:
            self._waiting_for = f"the venue's hours, {self._venue.schedule}"
            return
        if self._period == self._given_up:
            return
        if turn:
            turn[1].enter(self._period, self._options)
            self._waiting_for = self._refusal or _LOGON
            if turn[1].room <= 0:
                return
        else:
            self._waiting_for, self._due = "", now.steady + self._options.probe_interval
        line = await Line.open(self._kind.address, self._venue, self._wake)
        if self._ended:
            line.close()
        elif turn:
            self._call = line, Dealing(self._venue, *turn, self._kind.now())
        else:
            self._idle = line

    def _watch_idle(self) -> None:
        """A standby that is slow to see the venue die would be handed the trading for nothing."""
        if self._idle and not self._turn and not self._idle.read() and self._idle.trouble:
            self._drop_idle()
            if (now := self._kind.now().steady) - self._hurried_at >= self._options.retry_interval:
                self._due = self._hurried_at = now

    def _drop_idle(self) -> None:
        if self._idle:
            self._idle.close()
            self._idle = None

    def _patience(self) -> float:
        until_due = self._due - self._kind.now().steady
        return until_due if 0 < until_due < _TICK_SECONDS else _TICK_SECONDS

    def _converse(self, line: Line, dealing: Dealing) -> SeatNews:
        session = dealing.session
        session.now = now = self._kind.now()
        session.feed(line.read())
        if self._venue.period(now.utc) != self._period:
            session.log_out("the session's hours are over")
        news = dealing.step()
        _flush(line, dealing)
        if news.logged_on:
            self._kind.logged_on_at = now.steady
        if dealing.is_open and now.steady - self._kind.logged_on_at >= _GOOD_SESSION_SECONDS:
            self._kind.failures = 0
        if session.logged_on:
            self._waiting_for = dealing.waiting_for
        if trouble := session.ended or line.trouble:
            self._hang_up(line, dealing)
            if session.logged_on:
                self._ended = trouble
                self._count_failure(dealing, trouble)
            elif session.venue_is_behind:
                # Each try raises its numbers, until one would pass and hide all that lay below it.
                self._given_up, self._waiting_for = self._period, f"the operator: {trouble}"
            else:
                self._try_again(session.ended or f"{trouble}, as while an older session lives", now)
        return news

    def _count_failure(self, dealing: Dealing, trouble: str) -> None:
        """A message that ends each session is read again by the next."""
        kind = self._kind
        if dealing.session.ended or not dealing.is_open:
            kind.failures, kind.last_failure = kind.failures + 1, trouble

    def _try_again(self, reason: str, now: Now) -> None:
        self._waiting_for = self._refusal = f"{_LOGON}: {reason}"
        self._due = now.steady + min(self._pause, self._options.retry_interval)
        self._pause = min(2 * self._pause, self._options.retry_interval)

    def _hang_up(self, line: Line, dealing: Dealing) -> None:
        _flush(line, dealing)
        line.close()
        self._call = None


def _flush(line: Line, dealing: Dealing) -> None:
    line.write(bytes(dealing.session.output))
    dealing.session.output.clear()
