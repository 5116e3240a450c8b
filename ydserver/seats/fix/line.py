"""One TCP connection to the venue, on which nothing can leave late."""

import asyncio
import socket
import ssl
import struct
from contextlib import suppress
from typing import Self, cast

from ydcluster.config import Address
from ydproto.errors import cause_of
from ydserver.seats.fix.options import Venue

_READ_BYTES = 16 * 1024
"""In one turn of the event loop."""

_MAX_UNREAD_BYTES = 1024 * 1024
_LAST_WORDS_SECONDS = 0.01


class Line(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, send_timeout: float, wake: asyncio.Event) -> None:
        self._send_timeout = send_timeout
        self._wake = wake
        self._unread = bytearray()
        self._lost = ""
        self._blocked_since: float | None = None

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
        tcp = transport.get_extra_info("socket")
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

    def write(self, data: bytes, now: float) -> None:
        """Call it often, if only with nothing."""
        if self._transport.is_closing():
            return
        if not self._transport.get_write_buffer_size():
            self._blocked_since = None
        elif self._blocked_since is None:
            self._blocked_since = now
        elif now - self._blocked_since >= self._send_timeout:
            self._lost = "the venue does not read what is sent"
            self._transport.abort()
            return
        if data:
            self._transport.write(data)

    def close(self) -> None:
        asyncio.get_running_loop().call_later(_LAST_WORDS_SECONDS, self._transport.abort)


def _cause(error: Exception) -> str:
    """The errno of a TLS error is not the system's."""
    return str(error) if isinstance(error, ssl.SSLError) else cause_of(error)
