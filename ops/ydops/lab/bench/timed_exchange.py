"""The simulated exchange, with a record of when each order came and when it was answered.

`python -m ydops.lab.bench.timed_exchange cluster.toml` runs it. It records only while somebody is
connected to its Unix socket, and parses the record only at the end. An order pays two clock reads.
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

_SOCKET = "times"
_TIMES = struct.Struct("<qdd")
_MAX_MESSAGES = 1_000_000


class Times(NamedTuple):
    arrived: float
    answered: float


@asynccontextmanager
async def recording(folder: Path) -> AsyncIterator[dict[int, Times]]:
    """The orders' times by local ID. The dict is filled when the block ends."""
    times: dict[int, Times] = {}
    reader, writer = await asyncio.open_unix_connection(folder / _SOCKET)
    try:
        await reader.readexactly(1)
        yield times
        writer.write_eof()
        for local_id, arrived, answered in _TIMES.iter_unpack(await reader.read()):
            times[local_id] = Times(arrived, answered)
    finally:
        writer.close()


class _TimedCore(ExchangeCore):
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
    _TimedCore.is_on = True
    writer.write(b"+")
    await reader.read(1)
    _TimedCore.is_on, times = False, bytearray()
    while _TimedCore.noted:
        message, arrived, answered = _TimedCore.noted.popleft()
        for request in ToExchange.FromString(message).requests.requests:
            times += _TIMES.pack(request.order.local_id, arrived, answered)
    writer.write(times)
    writer.close()


async def _serve(path: Path) -> None:
    vars(server)["ExchangeCore"] = _TimedCore
    venue = config.load(path).exchange
    async with await asyncio.start_unix_server(_tell, path.parent / _SOCKET):
        await server.serve(venue.folder, *venue.address)


if __name__ == "__main__":
    daemon.run("exchange", _serve(Path(sys.argv[1])))
