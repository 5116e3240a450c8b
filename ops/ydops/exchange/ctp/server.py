"""The front's sockets. The exchange's gateway gives it its turns, and audits its work."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from typing import cast

import msgspec

from ydops.exchange import audit
from ydops.exchange.ctp.control import STEER, obey
from ydops.exchange.ctp.front import Front
from ydops.exchange.ctp.session import Session
from ydops.exchange.ctp.wire import MAX_LINE, Call, is_well_typed
from ydproto import clock

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 512
TICK_MS = 10
"""How often the front gets a turn when nothing comes, for what it has delayed."""

_DECODER = msgspec.json.Decoder(Call)


class FrontLinks:
    """The front and its connections."""

    def __init__(self, front: Front, wake: Callable[[], None]) -> None:
        self.front = front
        self.wake = wake
        self.links: dict[FrontLink, None] = {}
        self.controls: deque[tuple[Session, Call]] = deque()

    def work(self, events: list[audit.Event], now: int) -> list[audit.Event]:
        """Returns the events that the front adds to the exchange's own."""
        events = self.front.work(events, now, clock.now())
        while self.controls:
            session, call = self.controls.popleft()
            session.send(obey(self.front, call.data))
            events += self.front.work((), now, clock.now())
        return events

    def flush(self) -> None:
        for link in list(self.links):
            link.flush()

    def close(self) -> None:
        for link in list(self.links):
            link.transport.abort()


class FrontLink(asyncio.Protocol):
    """One TCP connection."""

    transport: asyncio.Transport

    def __init__(self, owner: FrontLinks) -> None:
        self._owner = owner
        self._front = owner.front
        self._session = owner.front.connect(clock.now())
        self._unread = b""
        self._writable = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._owner.links[self] = None
        if len(self._owner.links) > MAX_CONNECTIONS:
            self._abort(f"the front already has {MAX_CONNECTIONS} connections")

    def connection_lost(self, exc: Exception | None) -> None:
        del self._owner.links[self]
        self._front.disconnect(self._session, clock.now())
        self._owner.wake()

    def data_received(self, data: bytes) -> None:
        *lines, self._unread = (self._unread + data).split(b"\n")
        try:
            calls = list(map(_DECODER.decode, lines))
        except (ValueError, RecursionError) as error:
            self._abort(f"a line is not a call: {error}")
            return
        if len(self._unread) > MAX_LINE:
            self._abort(f"a line is longer than {MAX_LINE} bytes")
        for call in calls:
            if call.call == STEER:
                self._session.is_steering = True
                self._owner.controls.append((self._session, call))
            elif is_well_typed(call.data):
                self._front.receive(self._session, call, clock.now())
            else:
                self._abort(f"a field of {call.call[:40]!r} has the wrong type")
                break
        self._owner.wake()

    def pause_writing(self) -> None:
        self._writable = False

    def resume_writing(self) -> None:
        self._writable = True
        self._owner.wake()

    def flush(self) -> None:
        if self.transport.is_closing():
            return
        if self._writable and (data := self._front.outgoing(self._session)):
            self.transport.write(data)
            if self._session.is_behind:
                self._owner.wake()
        if self._session.is_dismissed:
            self.transport.abort()

    def _abort(self, reason: str) -> None:
        log.warning("closing a connection to the CTP front: %s", reason)
        self.transport.abort()
