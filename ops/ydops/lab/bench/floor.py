"""The floor: an order's hops and fsyncs, over plain sockets, with no trading logic.

    client -> server -> exchange -> server -> guard -> arbiter [LMDB] -> guard -> server -> client
                                       +-> [LMDB], side by side

Each of the four is a Python process that blocks on its socket. Whatever arrives during one commit
forms the next. `python -m ydops.lab.bench.floor ROLE FOLDER FD...` runs one.
"""

import asyncio
import socket
import struct
import subprocess
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, suppress
from itertools import count
from pathlib import Path

import lmdb

from ydproto.framing import Unframer, frame

_MESSAGE = struct.Struct("<d104x")  # when it reached the exchange
_ORDER = frame(_MESSAGE.pack(0))
_ACK = frame(b"+")


class Floor(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self) -> None:
        self._calls: deque[asyncio.Future[float]] = deque()
        self._unframer = Unframer()

    def order(self) -> asyncio.Future[float]:
        """Its result is the time at which it reached the exchange."""
        self._calls.append(call := asyncio.get_running_loop().create_future())
        self.transport.write(_ORDER)
        return call

    def data_received(self, data: bytes) -> None:
        for batch in self._unframer.feed(data):
            for (arrived,) in _MESSAGE.iter_unpack(batch):
                if not (call := self._calls.popleft()).done():
                    call.set_result(arrived)


@asynccontextmanager
async def running(folder: Path) -> AsyncIterator[Floor]:
    with ExitStack() as stack:
        to_server, from_client = _tcp_pair()
        to_exchange, at_exchange = _tcp_pair()
        to_guard, at_guard = socket.socketpair()
        to_arbiter, at_arbiter = _tcp_pair()
        for role, ends in (
            ("server", (from_client, to_exchange, to_guard)),
            ("exchange", (at_exchange,)),
            ("guard", (at_guard, to_arbiter)),
            ("arbiter", (at_arbiter,)),
        ):
            numbers = [end.fileno() for end in ends]
            command = [sys.executable, "-P", "-m", __name__, role, str(folder), *map(str, numbers)]
            child = subprocess.Popen(command, pass_fds=numbers, start_new_session=True)
            stack.enter_context(child)
            stack.callback(child.kill)
            for end in ends:
                end.close()
        transport, floor = await asyncio.get_running_loop().create_connection(Floor, sock=to_server)
        floor.transport = transport
        stack.callback(transport.abort)
        yield floor


def _tcp_pair() -> tuple[socket.socket, socket.socket]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        ends = socket.create_connection(listener.getsockname()), listener.accept()[0]
    for end in ends:
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return ends


def _arrivals(end: socket.socket) -> Iterator[bytes]:
    """All the whole messages that have come, joined."""
    unframer = Unframer()
    while data := end.recv(65536):
        if messages := unframer.feed(data):
            yield b"".join(messages)


def _disk(path: Path) -> Callable[[bytes], None]:
    environment, keys = lmdb.Environment(str(path), 2**36), count()

    def write(batch: bytes) -> None:
        with environment.begin(write=True) as transaction:
            transaction.put(next(keys).to_bytes(8), batch, append=True)

    return write


def _server(
    folder: Path, client: socket.socket, exchange: socket.socket, guard: socket.socket
) -> None:
    write, answers, acks = _disk(folder / "floor-server"), _arrivals(exchange), _arrivals(guard)
    for orders in _arrivals(client):
        exchange.sendall(frame(orders))
        batch = next(answers)
        guard.sendall(frame(batch))
        write(batch)
        next(acks)
        client.sendall(frame(batch))


def _exchange(_: Path, server: socket.socket) -> None:
    for orders in _arrivals(server):
        server.sendall(frame(_MESSAGE.pack(time.monotonic()) * (len(orders) // _MESSAGE.size)))


def _guard(_: Path, server: socket.socket, arbiter: socket.socket) -> None:
    acks = _arrivals(arbiter)
    for batch in _arrivals(server):
        arbiter.sendall(frame(batch))
        server.sendall(frame(next(acks)))


def _arbiter(folder: Path, guard: socket.socket) -> None:
    write = _disk(folder / "floor-arbiter")
    for batch in _arrivals(guard):
        write(batch)
        guard.sendall(_ACK)


_ROLES: dict[str, Callable[..., None]] = {
    "server": _server,
    "exchange": _exchange,
    "guard": _guard,
    "arbiter": _arbiter,
}

if __name__ == "__main__":
    with suppress(ConnectionError, StopIteration):  # a neighbour has gone
        sockets = (socket.socket(fileno=int(number)) for number in sys.argv[3:])
        _ROLES[sys.argv[1]](Path(sys.argv[2]), *sockets)
