"""The Unix socket between a ydGuard and its ydServer."""

import asyncio
import socket
from collections.abc import Callable, Iterable
from typing import cast

from ydproto.framing import Unframer, as_field, frame
from ydproto.generated.cluster_pb2 import GuardMessage, PeerMessage

SOCKET_VARIABLE = "YD_GUARD_FD"

CRASHES_VARIABLE = "YD_CRASHES"
"""How many times in a row this guard's ydServer has crashed as the primary."""
MAX_BUFFERED = 4 * 1024 * 1024
"""The most bytes that wait for an end that does not read. Further messages are dropped."""


_PEER = GuardMessage.PEER_FIELD_NUMBER


class Link(asyncio.Protocol):
    """One end of the socket."""

    def __init__(self, receive: Callable[[GuardMessage], None]) -> None:
        self.closed = asyncio.Event()
        self._receive = receive
        self._unframer = Unframer()

    async def open(self, end: socket.socket) -> None:
        await asyncio.get_running_loop().create_unix_connection(lambda: self, sock=end)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        for message in self._unframer.feed(data):
            self._receive(GuardMessage.FromString(message))

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()

    def send(self, *messages: GuardMessage, peer: Iterable[PeerMessage] = ()) -> bool:
        """Sends the messages, then those from or for peers. Returns False if all were dropped."""
        transport = self._transport
        if transport.is_closing() or transport.get_write_buffer_size() >= MAX_BUFFERED:
            return False
        data = b""
        for message in messages:
            data += frame(message.SerializeToString())
        for each in peer:
            data += frame(as_field(_PEER, each.SerializeToString()))
        transport.write(data)
        return True
