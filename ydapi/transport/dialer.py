"""Keeps one conversation connected to whichever site is the primary.

While there is no connection, every site is dialled at once. A standby says that it is one and
keeps the line, then says so again when it has taken over: there is nothing to poll. A name server
is dialled like a site, and its greetings name one more.
"""

import asyncio
import ssl
import struct
from collections.abc import Callable
from typing import NoReturn

from google.protobuf.message import DecodeError

from ydapi.errors import ConnectionFailed, Error
from ydapi.log import Log
from ydapi.model.events import Connection, ConnectionEvent, DisconnectReason
from ydapi.protocol.state import SessionState
from ydapi.settings import Config, Site, site_at
from ydapi.transport.connection import DIAL_MS, TcpConnection, tls_context, why_unreachable
from ydapi.transport.sender import Sender
from ydproto import wire
from ydproto.clock import now
from ydproto.framing import ProtocolError
from ydproto.generated.client_pb2 import Greeting, LoginReply
from ydproto.wire import HEADER_SIZE, Down

MAX_LEARNT_SITES = 16

_SILENT = "does not answer"
_TICK_MS = 50
_HEARTBEAT_TICKS = 40
_REQUESTS_A_WRITE = 128
_REDIAL_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2)


class Dialer:
    def __init__(
        self,
        config: Config,
        conversation: SessionState,
        on_news: Callable[[], None],
        on_failure: Callable[[Exception], None],
        log: Log,
        reconnect_timeout: float | None = None,
    ) -> None:
        self.active: TcpConnection | None = None
        self.sender: Sender | None = None
        self.troubles: dict[Site, str] = {}
        self._config = config
        self._tls = tls_context(config.ca_file)
        self._talk = conversation
        self._on_news = on_news
        self._on_failure = on_failure
        self._log = log
        self._reconnect_timeout = reconnect_timeout
        self._loop = asyncio.get_running_loop()
        self._lines: set[TcpConnection] = set()
        self._wanted = asyncio.Event()
        self._wanted.set()
        self._burst = 0
        self._lost_at: int | None = None
        self._distrusted: set[Site] = set()
        self._learnt: dict[Site, asyncio.Task[NoReturn]] = {}
        self.tasks: set[asyncio.Task[None]] = {asyncio.create_task(self._watch())}
        for site in dict.fromkeys((*config.sites, *config.name_servers)):
            self._dial(site)

    @property
    def trouble(self) -> str:
        return "; ".join(f"{site} {why}" for site, why in self.troubles.items())

    def no_primary(self, seconds: float) -> ConnectionFailed:
        return ConnectionFailed(
            f"No primary within {seconds:g} s: {self.trouble}. Check `ydctl status`."
        )

    def send(self) -> None:
        """The first request of a burst leaves at once, and the rest in a few large writes."""
        if not self._burst:
            self._loop.call_soon(self._end_burst)
        if self._burst % _REQUESTS_A_WRITE == 0 and self.sender:
            self.sender.flush()
        self._burst += 1

    def send_subscriptions(self) -> None:
        if self.active:
            self.active.write(self._talk.take_subscriptions())

    def close(self) -> None:
        if self.sender:
            self.sender.flush_by_tcp()
        for task in self.tasks:
            task.cancel()
        for line in list(self._lines):
            self.hang_up(line, None)
        self._wanted.clear()

    def hang_up(
        self,
        line: TcpConnection,
        trouble: str | None,
        reason: DisconnectReason = DisconnectReason.REQUESTED,
    ) -> None:
        if line not in self._lines:
            return
        self._lines.remove(line)
        line.transport.abort()
        line.closed.set()
        if trouble and line.site in self.troubles:
            self.troubles[line.site] = trouble
        if line is self.active and self.sender:
            if trouble:
                self._log.info(f"{line.site} {trouble}; looking for the primary")
                self._talk.disconnected(f"{line.site} {trouble}", reason)
            self.sender.stop()
            self.active, self.sender, self._lost_at = None, None, now()
            self._wanted.set()
            self._on_news()

    def new_connection(self, site: Site) -> TcpConnection:
        return TcpConnection(site, self._on_open, self._on_data, self._on_loss)

    def _end_burst(self) -> None:
        self._burst = 0
        if self.sender:
            self.sender.flush()

    def _on_open(self, line: TcpConnection) -> None:
        self._lines.add(line)
        if not self._wanted.is_set():
            self.hang_up(line, None)
        elif self.troubles.get(line.site) == _SILENT:
            self.troubles[line.site] = "has let the client connect" + self._hint(line)

    def _on_loss(self, line: TcpConnection, error: Exception | None) -> None:
        in_writing = isinstance(error, BrokenPipeError)
        reason = DisconnectReason.WRITE_FAILED if in_writing else DisconnectReason.READ_FAILED
        self.hang_up(line, "closed the connection" + self._hint(line), reason)

    def _hint(self, line: TcpConnection) -> str:
        if line.was_greeted:
            return ""
        tls = "" if self._tls else "; if it uses TLS, set TLSCAFile"
        port = "name server's" if line.site in self._config.name_servers else "login"
        return f" without a greeting (check that this is the {port} port{tls})"

    def _on_data(self, line: TcpConnection) -> None:
        try:
            for frame in wire.take_frames(line.buffer):
                if len(frame) < HEADER_SIZE:
                    continue
                if line is self.active:
                    self._talk.receive(frame)
                elif line in self._lines:
                    self._on_handshake(line, frame)
            self.send_subscriptions()
        except (ProtocolError, DecodeError, struct.error) as error:
            self.hang_up(line, f"broke the protocol ({error})", DisconnectReason.BAD_MESSAGE)
        except Error as error:
            self._on_failure(error)
        except Exception as error:
            # The books may be half changed, so there is no carrying on.
            failure = Error(f"cannot follow what {line.site} sent ({error!r}); connect again")
            failure.__cause__ = error
            self._on_failure(failure)
        self._on_news()

    def _on_handshake(self, line: TcpConnection, frame: bytes) -> None:
        kind = wire.DOWN_HEADER.unpack_from(frame)[2]
        if kind == Down.GREETING:
            self._on_greeting(line, Greeting.FromString(frame[HEADER_SIZE:]))
        elif kind == Down.LOGIN_REPLY and line.has_logged_in:
            self._talk.logged_in(LoginReply.FromString(frame[HEADER_SIZE:]), str(line.site))
            self._log.info(f"logged in at {line.site}, epoch {self._talk.login.epoch}")
            self.active, self._lost_at = line, None
            self._wanted.clear()
            for other in self._lines - {line}:
                self.hang_up(other, None)
            self.sender = Sender(
                line, self._talk, self._config, self._tls, self._log, self._on_news
            )
            if self.sender.task:
                self._keep(self.sender.task)
            self.sender.flush_by_tcp()

    def _on_greeting(self, line: TcpConnection, greeting: Greeting) -> None:
        if greeting.protocol != wire.PROTOCOL:
            raise Error(
                f"{line.site} speaks protocol {greeting.protocol}, and this ydapi "
                f"{wire.PROTOCOL}. Install the server's release."
            )
        line.was_greeted = True
        self.troubles[line.site] = f"says {greeting.reason!r}"
        if line.site in self._config.name_servers:
            if primary := site_at(greeting.primary):
                self.troubles[line.site] = f"names {primary}"
                self._learn(primary)
            elif greeting.open:
                self.troubles[line.site] = "is a trading server, and not a name server"
        elif greeting.open and not line.has_logged_in:
            line.has_logged_in = True
            self.troubles[line.site] = "has not answered the login"
            line.write(self._talk.login_frame())

    def _learn(self, site: Site) -> None:
        if site in self.troubles:
            return
        if len(self._learnt) == MAX_LEARNT_SITES:
            oldest = next(iter(self._learnt))
            self._learnt.pop(oldest).cancel()
            del self.troubles[oldest]
            for line in [line for line in self._lines if line.site == oldest]:
                self.hang_up(line, None)
        self._learnt[site] = self._dial(site)

    def _dial(self, site: Site) -> asyncio.Task[NoReturn]:
        self.troubles[site] = _SILENT
        self._keep(task := asyncio.create_task(self._keep_dialling(site)))
        return task

    def _keep(self, task: asyncio.Task[None]) -> None:
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)

    async def _keep_dialling(self, site: Site) -> NoReturn:
        failures = 0
        while True:
            await self._wanted.wait()
            started, line = now(), self.new_connection(site)
            try:
                await line.dial(self._tls)
            except (OSError, ValueError) as error:
                self.troubles[site] = why_unreachable(error)
                if isinstance(error, ssl.SSLCertVerificationError):
                    self._distrust(site)
            else:
                await line.closed.wait()
            if self.active or now() - started > DIAL_MS:
                failures = 0
            else:
                await asyncio.sleep(_REDIAL_PAUSES[min(failures, len(_REDIAL_PAUSES) - 1)])
                failures += 1

    def _distrust(self, site: Site) -> None:
        """Waiting will not mend a certificate, so a first login fails once all have failed."""
        self._distrusted.add(site)
        if self._talk.day is None and self._distrusted >= self.troubles.keys():
            self._on_failure(ConnectionFailed(f"{self.trouble}. Check the address and that file."))

    async def _watch(self) -> NoReturn:
        # Silence is counted in ticks, so a strategy that blocks the loop does not lose its line.
        ticks = 0
        while True:
            await asyncio.sleep(_TICK_MS / 1000)
            ticks += 1
            for line in list(self._lines):
                self._check_silence(line)
            if ticks % _HEARTBEAT_TICKS == 0:
                for line in self._lines:
                    line.write(wire.HEARTBEAT)
                if self.sender and self.sender.express:
                    self.sender.express.beat()
            patience = self._reconnect_timeout
            if self._lost_at and patience is not None and now() - self._lost_at > patience * 1000:
                self._on_failure(self.no_primary(patience))

    def _check_silence(self, line: TcpConnection) -> None:
        silent_ms, line.silent_ms = line.silent_ms, line.silent_ms + _TICK_MS
        timeout = self._config.heartbeat_timeout_ms or self._talk.login.timeout_ms
        if silent_ms >= (timeout if line is self.active else max(timeout, DIAL_MS)):
            trouble = f"has been silent for {silent_ms} ms{self._hint(line)}"
            self.hang_up(line, trouble, DisconnectReason.HEARTBEAT_TIMEOUT)
        elif line is self.active and not line.was_warned:
            line.was_warned = silent_ms > (self._config.heartbeat_warning_ms or timeout // 2)
            if line.was_warned:
                words = f"{line.site} has been silent for {silent_ms} ms"
                warning = ConnectionEvent(Connection.HEARTBEAT_WARNING, words, silent_ms=silent_ms)
                self._talk.events.add_unnumbered(warning)
                self._log.info(words)
                self._on_news()
