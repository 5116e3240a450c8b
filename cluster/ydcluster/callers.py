"""A listener for callers who need no login, and so must never be able to crowd others out."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NoReturn

HANDSHAKE_SECONDS = 5.0
MAX_READ = 8 * 1024
"""The most that `readuntil` takes."""

Answer = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


async def accept(
    listener: socket.socket, context: ssl.SSLContext | None, most: int, answer: Answer
) -> NoReturn:
    """With `most` connections open, a new one takes the place of the oldest."""
    loop = asyncio.get_running_loop()
    listener.setblocking(False)
    calls: dict[asyncio.Task[None], None] = {}  # in the order of their arrival
    try:
        while True:
            try:
                connection, _ = await loop.sock_accept(listener)
            except OSError:  # the caller has left already, or there are no file descriptors
                await asyncio.sleep(0.1)
                continue
            if len(calls) >= most:
                oldest = next(iter(calls))
                del calls[oldest]
                oldest.cancel()
            call = asyncio.create_task(_attend(connection, context, answer))
            calls[call] = None
            call.add_done_callback(lambda done: calls.pop(done, None))
            await asyncio.sleep(0)  # it must own its socket before it can be cancelled
    finally:
        for call in calls:
            call.cancel()


async def _attend(
    connection: socket.socket, context: ssl.SSLContext | None, answer: Answer
) -> None:
    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader(MAX_READ)
    with suppress(OSError):  # TimeoutError and TLS errors are among these
        transport, protocol = await loop.connect_accepted_socket(
            lambda: _Protocol(reader),
            connection,
            ssl=context,
            ssl_handshake_timeout=HANDSHAKE_SECONDS if context else None,
        )
        try:
            await answer(reader, asyncio.StreamWriter(transport, protocol, reader, loop))
        finally:
            transport.abort()


class _Protocol(asyncio.StreamReaderProtocol):
    def connection_lost(self, exc: Exception | None) -> None:
        # An error that nobody awaited would reach the loop's handler, which stops the daemon.
        super().connection_lost(None)
