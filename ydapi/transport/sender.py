"""The ways to the server beside the login connection. They may lose requests; TCP mends that."""

import asyncio
import ssl
from collections.abc import Callable
from contextlib import closing, suppress
from typing import NoReturn

import asyncio_dgram
from asyncio_dgram.aio import DatagramClient

from ydapi.log import Log
from ydapi.model.events import Connection
from ydapi.protocol.requests import RESEND_MS
from ydapi.protocol.state import SessionState
from ydapi.settings import Config, Site
from ydapi.transport.connection import TcpConnection, why_unreachable
from ydproto import wire
from ydproto.clock import now
from ydproto.generated.client_pb2 import LoginReply

_REDIAL_PAUSE = 1.0
_MAX_BUFFERED = 64 * 1024

OnChange = Callable[[bool, str], None]
"""Takes whether the way is now up, and words about it."""


class Udp:
    def __init__(self, address: Site, on_change: OnChange) -> None:
        self._address = address
        self._on_change = on_change
        self._stream: DatagramClient | None = None

    @property
    def is_up(self) -> bool:
        return self._stream is not None

    def send(self, frames: list[bytes]) -> None:
        # The stream sends before it first waits, so one step of its coroutine is the whole of it.
        # A task would send later, and a request that says no age must leave at once.
        assert self._stream
        for frame in frames:
            with (
                closing(self._stream.send(frame)) as sending,
                suppress(StopIteration, OSError, asyncio_dgram.TransportClosed),
            ):
                sending.send(None)

    def beat(self) -> None:
        pass

    async def run(self) -> None:
        try:
            stream = self._stream = await asyncio_dgram.connect(tuple(self._address))
        except OSError as error:
            self._on_change(False, f"{self._address} {why_unreachable(error)}")
            return
        self._on_change(True, str(self._address))
        try:
            with suppress(asyncio_dgram.TransportClosed):
                while True:  # or the stream would keep whatever comes, without limit
                    with suppress(OSError):  # such as "port unreachable"
                        await stream.recv()
        finally:
            self._stream = None
            stream.close()
        self._on_change(False, f"the socket for {self._address} has failed")


class Xtcp:
    def __init__(
        self, site: Site, ip: str, tls: ssl.SSLContext | None, key: int, on_change: OnChange
    ) -> None:
        # With the key, it tells the server that this connection is a logged-in client's.
        self._heartbeat = wire.up(wire.Up.HEARTBEAT, b"", 0, key)
        self._site, self._ip, self._tls = site, ip, tls
        self._on_change = on_change
        self._line: TcpConnection | None = None

    @property
    def is_up(self) -> bool:
        line = self._line
        return line is not None and line.transport.get_write_buffer_size() < _MAX_BUFFERED

    def send(self, frames: list[bytes]) -> None:
        if self._line:
            self._line.write(b"".join(frames))

    def beat(self) -> None:
        if self.is_up:
            self.send([self._heartbeat])

    async def run(self) -> NoReturn:
        while True:
            line = TcpConnection(
                self._site, self._on_open, lambda it: it.buffer.clear(), self._on_loss
            )
            try:
                await line.dial(self._tls, self._ip)
                await line.closed.wait()
            except (OSError, ValueError) as error:
                self._on_change(False, f"{self._site} {why_unreachable(error)}")
            finally:
                if self._line:
                    self._line.transport.abort()
                    self._line = None
            await asyncio.sleep(_REDIAL_PAUSE)

    def _on_open(self, line: TcpConnection) -> None:
        self._line = line
        self.beat()
        self._on_change(True, str(self._site))

    def _on_loss(self, line: TcpConnection, _: Exception | None) -> None:
        if line is self._line:
            self._line = None
            self._on_change(False, f"{self._site} closed the connection")


_CHECK_SECONDS = RESEND_MS / 2000


class Sender:
    def __init__(
        self,
        line: TcpConnection,
        talk: SessionState,
        config: Config,
        tls: ssl.SSLContext | None,
        log: Log,
        on_news: Callable[[], None],
    ) -> None:
        self._line, self._talk, self._log = line, talk, log
        self._on_news = on_news
        self._protocol = config.protocol
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._is_up: bool | None = None
        self._is_stopped = False
        ip = (line.transport.get_extra_info("peername") or line.site)[0]
        self.udp_address, self.xtcp_address = _addresses(ip, line.site, talk.login, config)
        self.express: Udp | Xtcp | None = None
        if self._protocol == "UDP" and self.udp_address:
            self.express = Udp(self.udp_address, self._on_change)
        elif self._protocol == "XTCP" and self.xtcp_address:
            site = Site(line.site.host, self.xtcp_address.port)
            self.express = Xtcp(site, ip, tls, talk.login.session_key, self._on_change)
        elif self._protocol != "TCP":
            self._on_change(False, f"{line.site} has it off")
        self.task = asyncio.create_task(self.express.run()) if self.express else None

    @property
    def is_opening(self) -> bool:
        """UDP's socket takes a turn or two of the loop, which a first order need not miss."""
        return self._protocol == "UDP" and self._is_up is None

    def flush(self) -> None:
        outbox = self._talk.requests
        if not outbox.has_unsent:
            return
        if self.express and self.express.is_up and (frames := outbox.take_fast(now())):
            self.express.send(frames)
            self._check_later()
        else:
            self._line.write(outbox.take_all(now()))

    def flush_by_tcp(self) -> None:
        self._line.write(self._talk.take_output(now()))

    def stop(self) -> None:
        self._is_stopped = True
        if self._timer:
            self._timer.cancel()
        if self.task:
            self.task.cancel()
        if self._is_up:
            self._tell(Connection.XTCP_DISCONNECTED, "the login connection has ended")

    def _tell(self, kind: Connection, words: str) -> None:
        if self._protocol == "XTCP":
            self._talk.tell(kind, words)

    def _check_later(self) -> None:
        if self._timer is None and self._talk.requests.has_unconfirmed:
            self._timer = self._loop.call_later(_CHECK_SECONDS, self._resend_overdue)

    def _resend_overdue(self) -> None:
        self._timer = None
        self._line.write(self._talk.requests.take_overdue(now()))
        self._check_later()

    def _on_change(self, is_up: bool, words: str) -> None:
        if is_up == self._is_up or self._is_stopped:
            return
        was_up, self._is_up = self._is_up, is_up
        self._on_news()
        if is_up:
            self._tell(Connection.XTCP_CONNECTED, words)
            return
        self._log.warning(f"orders go by TCP and not by {self._protocol}: {words}")
        if was_up:
            self._tell(Connection.XTCP_DISCONNECTED, words)
        self.flush_by_tcp()


def _addresses(
    ip: str, site: Site, login: LoginReply, config: Config
) -> tuple[Site | None, Site | None]:
    udp = login.udp_port and (config.udp_ports.get(site) or login.udp_port)
    xtcp = login.xtcp_port and (config.xtcp_ports.get(site) or login.xtcp_port)
    return Site(ip, udp) if 0 < udp < 2**16 else None, Site(ip, xtcp) if 0 < xtcp < 2**16 else None
