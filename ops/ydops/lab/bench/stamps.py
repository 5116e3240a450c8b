"""The simulated exchange, noting when each order came and when it was answered.

`python -m ydops.lab.bench.stamps cluster.toml` runs it. It notes nothing unless somebody is
connected to its Unix socket, and parses nothing until then. An order pays two clock reads.
"""

import asyncio
import struct
import sys
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import ClassVar, NamedTuple

from ydcluster import config, daemon
from ydops.exchange import server
from ydops.exchange.core import Connection, ExchangeCore
from ydproto.generated.exchange_pb2 import ToExchange

_SOCKET = "stamps"
_STAMP = struct.Struct("<qdd")
_MAX_MESSAGES = 1_000_000


class Stamp(NamedTuple):
    arrived: float
    answered: float


@asynccontextmanager
async def stamping(folder: Path) -> AsyncIterator[dict[int, Stamp]]:
    """By local ID. It is filled at the end."""
    stamps: dict[int, Stamp] = {}
    reader, writer = await asyncio.open_unix_connection(folder / _SOCKET)
    try:
        await reader.readexactly(1)
        yield stamps
        writer.write_eof()
        for local_id, arrived, answered in _STAMP.iter_unpack(await reader.read()):
            stamps[local_id] = Stamp(arrived, answered)
    finally:
        writer.close()


class _StampingVenue(ExchangeCore):
    is_on = False
    waiting: ClassVar[list[tuple[bytes, float]]] = []
    noted: ClassVar[deque[tuple[bytes, float, float]]] = deque(maxlen=_MAX_MESSAGES)

    def receive(self, connection: Connection, message: bytes) -> None:
        if self.is_on and message:
            self.waiting.append((message, time.monotonic()))
        super().receive(connection, message)

    def outgoing(self, connection: Connection) -> bytes | None:
        answer = super().outgoing(connection)
        if answer and self.waiting:
            now = time.monotonic()
            self.noted.extend((message, arrived, now) for message, arrived in self.waiting)
            self.waiting.clear()
        return answer


async def _tell(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    _StampingVenue.is_on = True
    writer.write(b"+")
    await reader.read(1)
    _StampingVenue.is_on, stamps = False, bytearray()
    while _StampingVenue.noted:
        message, arrived, answered = _StampingVenue.noted.popleft()
        for request in ToExchange.FromString(message).requests.requests:
            stamps += _STAMP.pack(request.order.local_id, arrived, answered)
    writer.write(stamps)
    writer.close()


async def _serve(path: Path) -> None:
    vars(server)["ExchangeCore"] = _StampingVenue
    venue = config.load(path).exchange
    async with await asyncio.start_unix_server(_tell, path.parent / _SOCKET):
        await server.serve(venue.folder, *venue.address)


if __name__ == "__main__":
    daemon.run("exchange", _serve(Path(sys.argv[1])))
