"""One TCP connection to the venue, on which nothing can leave late."""

import asyncio
import fcntl
import socket
import ssl
import struct
from collections import deque
from contextlib import suppress
from typing import Self, cast

from ydcluster.config import Address
from ydproto.errors import cause_of
from ydserver.seats.fix.options import Venue

_READ_BYTES = 16 * 1024
"""In one turn of the event loop."""

_MAX_UNREAD_BYTES = 1024 * 1024
_LAST_WORDS_SECONDS = 0.01
_LOOK_SECONDS = 0.002
_SIOCOUTQNSD = 0x894B
"""Asks Linux how many bytes it has not yet put on the network."""


class Line(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, send_timeout: float, wake: asyncio.Event) -> None:
        self._send_timeout = send_timeout
        self._wake = wake
        self._unread = bytearray()
        self._lost = ""
        self._loop = asyncio.get_running_loop()
        self._written = 0
        self._waiting: deque[tuple[int, float]] = deque()
        """Writes that may still be on this host: the count of bytes after each, and when."""
        self._is_watching = self._is_awaited = False

    @classmethod
    async def open(cls, address: Address, venue: Venue, wake: asyncio.Event) -> Self:
        options = venue.options
        name = options.tls.server_name if options.tls else None
        line = cls(options.send_timeout, wake)
        try:
            async with asyncio.timeout(options.answer_timeout):
                await asyncio.get_running_loop().create_connection(
                    lambda: line, *address, ssl=venue.tls, server_hostname=name
                )
        except (OSError, UnicodeError) as error:
            raise ConnectionError(_cause(error)) from None
        return line

    @property
    def trouble(self) -> str:
        return "" if self._unread else self._lost

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = tcp = transport.get_extra_info("socket")
        with suppress(OSError):  # it may be closed already
            # Otherwise the kernel goes on trying for minutes, even for a process that has died.
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            if hasattr(socket, "TCP_USER_TIMEOUT"):
                milliseconds = round(self._send_timeout * 1000)
                tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)

    def data_received(self, data: bytes) -> None:
        self._unread += data
        if len(self._unread) > _MAX_UNREAD_BYTES:
            self._transport.pause_reading()
        self._wake.set()

    def connection_lost(self, error: Exception | None) -> None:
        cause = f" ({_cause(error)})" if error else ""
        self._lost = self._lost or f"the connection closed{cause}"
        self._wake.set()

    def read(self) -> bytes:
        data = bytes(self._unread[:_READ_BYTES])
        del self._unread[:_READ_BYTES]
        if self._unread:
            self._wake.set()
        elif data and not self._transport.is_closing():
            self._transport.resume_reading()
        return data

    def write(self, data: bytes) -> None:
        if not data or self._transport.is_closing():
            return
        self._transport.write(data)
        self._written += len(data)
        self._waiting.append((self._written, self._loop.time()))
        if not self._is_watching:
            self._is_watching = True
            self._loop.call_soon(self._watch)

    def is_clear(self) -> bool:
        """Whether all writes have left this host. If not, the seat is woken when it has."""
        self._forget_what_has_left()
        self._is_awaited |= bool(self._waiting)
        return not self._waiting

    def close(self) -> None:
        self._loop.call_later(_LAST_WORDS_SECONDS, self._transport.abort)

    def _watch(self) -> None:
        """It has a timer of its own, since a busy ydServer does not ask the seat for news."""
        self._forget_what_has_left()
        if self._waiting and self._loop.time() - self._waiting[0][1] >= self._send_timeout:
            self._lost = "the venue does not read what is sent"
            self._transport.abort()
        self._is_watching = bool(self._waiting) and not self._transport.is_closing()
        if self._is_watching:
            self._loop.call_later(_LOOK_SECONDS, self._watch)
        elif self._is_awaited:
            self._is_awaited = False
            self._wake.set()

    def _forget_what_has_left(self) -> None:
        if not self._waiting or self._transport.is_closing():
            return
        unsent = self._transport.get_write_buffer_size()
        with suppress(OSError, ValueError):  # another system, or a closed socket
            unsent += struct.unpack("i", fcntl.ioctl(self._socket, _SIOCOUTQNSD, bytes(4)))[0]
        while self._waiting and self._waiting[0][0] <= self._written - unsent:
            self._waiting.popleft()


def _cause(error: Exception) -> str:
    """The errno of a TLS error is not the system's."""
    return str(error) if isinstance(error, ssl.SSLError) else cause_of(error)
