"""The ways to the server beside the login connection. They may lose requests; TCP mends that."""

import asyncio
import ssl
from collections.abc import Callable
from contextlib import closing, suppress
from typing import NoReturn

import asyncio_dgram
from asyncio_dgram.aio import DatagramClient

from ydapi.line import Line, why_unreachable
from ydapi.settings import Site
from ydproto import wire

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
        self._line: Line | None = None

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
            line = Line(self._site, self._on_open, lambda it: it.buffer.clear(), self._on_loss)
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

    def _on_open(self, line: Line) -> None:
        self._line = line
        self.beat()
        self._on_change(True, str(self._site))

    def _on_loss(self, line: Line, _: Exception | None) -> None:
        if line is self._line:
            self._line = None
            self._on_change(False, f"{self._site} closed the connection")
