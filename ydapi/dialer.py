"""Keeps one conversation connected to whichever site is the primary.

While there is no connection, every site is dialled at once. A standby says that it is one and
keeps the line, then says so again when it has taken over: there is nothing to poll.
"""

import asyncio
import logging
import struct
import time
from collections.abc import Callable, Sequence
from typing import NoReturn, cast

from google.protobuf.message import DecodeError

from ydapi.conversation import Conversation
from ydapi.errors import Error
from ydapi.settings import Site
from ydproto import wire
from ydproto.errors import cause_of
from ydproto.framing import ProtocolError
from ydproto.generated.client_pb2 import Greeting, LoginReply
from ydproto.wire import HEADER_SIZE, Down

logger = logging.getLogger("ydapi")

_TICK_MS = 50
_HEARTBEAT_TICKS = 40
_DIAL_MS = 2000
_REQUESTS_A_WRITE = 128
_REDIAL_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2)
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def now() -> int:
    return time.clock_gettime_ns(_CLOCK) // 1_000_000


class _Line(asyncio.Protocol):
    def __init__(self, dialer: "Dialer", site: Site) -> None:
        self.site = site
        self.closed = asyncio.Event()
        self.has_logged_in = False
        self.silent_ms = 0
        self._dialer = dialer
        self._buffer = bytearray()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._dialer.on_open(self)

    def data_received(self, data: bytes) -> None:
        self.silent_ms = 0
        self._buffer += data
        self._dialer.on_data(self, self._buffer)

    def connection_lost(self, exc: Exception | None) -> None:
        self._dialer.hang_up(self, "closed the connection")

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)


class Dialer:
    def __init__(
        self,
        sites: Sequence[Site],
        conversation: Conversation,
        on_news: Callable[[], None],
        on_failure: Callable[[Exception], None],
    ) -> None:
        self.active: _Line | None = None
        self.troubles = dict.fromkeys(sites, "does not answer")
        self._conversation = conversation
        self._on_news = on_news
        self._on_failure = on_failure
        self._loop = asyncio.get_running_loop()
        self._lines: set[_Line] = set()
        self._wanted = asyncio.Event()
        self._wanted.set()
        self._burst = 0
        jobs = [self._watch(), *(self._keep_dialling(site) for site in self.troubles)]
        self.tasks = [asyncio.create_task(job) for job in jobs]

    def send(self) -> None:
        """The first request of a burst leaves at once, and the rest in a few large writes."""
        if not self._burst:
            self._loop.call_soon(self._end_burst)
        if self._burst % _REQUESTS_A_WRITE == 0:
            self._flush()
        self._burst += 1

    def _end_burst(self) -> None:
        self._burst = 0
        self._flush()

    def close(self) -> None:
        self._flush()
        for task in self.tasks:
            task.cancel()
        for line in list(self._lines):
            self.hang_up(line, None)
        self._wanted.clear()

    def hang_up(self, line: _Line, trouble: str | None) -> None:
        if line not in self._lines:
            return
        self._lines.remove(line)
        line.transport.abort()
        line.closed.set()
        if trouble:
            self.troubles[line.site] = trouble
        if line is self.active:
            self.active = None
            self._wanted.set()
            if trouble:
                logger.info("%s %s; looking for the primary", line.site, trouble)

    def on_open(self, line: _Line) -> None:
        self._lines.add(line)
        if not self._wanted.is_set():
            self.hang_up(line, None)

    def on_data(self, line: _Line, buffer: bytearray) -> None:
        try:
            for frame in wire.take_frames(buffer):
                if len(frame) < HEADER_SIZE:
                    continue
                if line is self.active:
                    self._conversation.receive(frame)
                elif line in self._lines:
                    self._on_handshake(line, frame)
        except (ProtocolError, DecodeError, struct.error) as error:
            self.hang_up(line, f"broke the protocol ({error})")
        except Exception as error:
            self._on_failure(error)
        self._on_news()

    def _on_handshake(self, line: _Line, frame: bytes) -> None:
        kind = wire.DOWN_HEADER.unpack_from(frame)[2]
        if kind == Down.GREETING:
            greeting = Greeting.FromString(frame[HEADER_SIZE:])
            if greeting.protocol != wire.PROTOCOL:
                raise Error(
                    f"{line.site} speaks protocol {greeting.protocol}, and this ydapi "
                    f"{wire.PROTOCOL}. Install the server's release."
                )
            self.troubles[line.site] = f"says {greeting.reason!r}"
            if greeting.open and not line.has_logged_in:
                line.has_logged_in = True
                self.troubles[line.site] = "has not answered the login"
                line.write(self._conversation.login_frame())
        elif kind == Down.LOGIN_REPLY:
            self._conversation.logged_in(LoginReply.FromString(frame[HEADER_SIZE:]))
            logger.info("logged in at %s, epoch %d", line.site, self._conversation.login.epoch)
            self.active = line
            self._wanted.clear()
            for other in self._lines - {line}:
                self.hang_up(other, None)
            self._flush()

    def _flush(self) -> None:
        if self.active and (data := self._conversation.take_output(now())):
            self.active.write(data)

    async def _keep_dialling(self, site: Site) -> NoReturn:
        failures = 0
        while True:
            await self._wanted.wait()
            started = now()
            try:
                async with asyncio.timeout(_DIAL_MS / 1000):
                    _, line = await self._loop.create_connection(lambda: _Line(self, site), *site)
            except (OSError, ValueError) as error:
                self.troubles[site] = f"cannot be reached ({cause_of(error)})"
            else:
                await line.closed.wait()
            if self.active or now() - started > _DIAL_MS:
                failures = 0
            else:
                await asyncio.sleep(_REDIAL_PAUSES[min(failures, len(_REDIAL_PAUSES) - 1)])
                failures += 1

    async def _watch(self) -> NoReturn:
        # Silence is counted in ticks, so a strategy that blocks the loop does not lose its line.
        ticks = 0
        while True:
            await asyncio.sleep(_TICK_MS / 1000)
            ticks += 1
            timeout = self._conversation.login.timeout_ms
            for line in list(self._lines):
                if line.silent_ms >= (timeout if line is self.active else max(timeout, _DIAL_MS)):
                    self.hang_up(line, f"has been silent for {line.silent_ms} ms")
                elif ticks % _HEARTBEAT_TICKS == 0:
                    line.write(wire.HEARTBEAT)
                line.silent_ms += _TICK_MS
