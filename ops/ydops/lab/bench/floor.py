"""The floors: an order's hops and fsyncs with no trading logic, as lower bounds for the cluster.

    client -> server -> exchange -> server -> guard -> arbiter [LMDB] -> guard -> server -> client
                                       +-> [LMDB], side by side

Each of the four is a Python process that blocks on its socket. Whatever arrives during one commit
forms the next. Commit-first has one more commit, before the exchange. From guard to arbiter, one
floor has plain TCP, and the other a gRPC stream with the cluster's mutual TLS.

`python -m ydops.lab.bench.floor ROLE FOLDER cluster.toml FD...` runs one process.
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
from typing import Any, NamedTuple

import lmdb
import uvloop

from ydcluster import config
from ydcluster.config import SERVER_NAMES, Config, tls
from ydcluster.consensus.peer import ARBITER_NAME
from ydcluster.transport.rpc import grpc
from ydops.lab.scratch import scratch_folder
from ydproto.framing import Unframer, frame

_MESSAGE = struct.Struct("<dd96x")
_ORDER = frame(_MESSAGE.pack(0, 0))
_ACK = b"+"
_SERVICE, _METHOD = "yd.Floor", "Commit"


class Answer(NamedTuple):
    arrived: float
    """When the order reached the exchange."""
    commit_seconds: float


class Floor(asyncio.Protocol):
    """The client's end."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.processes: dict[str, list[int]] = {}
        self._calls: deque[asyncio.Future[Answer]] = deque()
        self._unframer = Unframer()

    def order(self) -> asyncio.Future[Answer]:
        self._calls.append(call := asyncio.get_running_loop().create_future())
        self.transport.write(_ORDER)
        return call

    async def before_round(self) -> dict[str, list[int]]:
        return self.processes

    def data_received(self, data: bytes) -> None:
        for batch in self._unframer.feed(data):
            for fields in _MESSAGE.iter_unpack(batch):
                if not (call := self._calls.popleft()).done():
                    call.set_result(Answer(*fields))


@asynccontextmanager
async def running(cluster: Config, with_grpc: bool) -> AsyncIterator[Floor]:
    """A floor with that cluster's mode and certificates."""
    floor = Floor()
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder(keep=set()))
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
            name = f"grpc-{role}" if with_grpc and f"grpc-{role}" in _ROLES else role
            arguments = map(str, (name, folder, cluster.path, *numbers))
            command = [sys.executable, "-P", "-m", __name__, *arguments]
            child = subprocess.Popen(command, pass_fds=numbers, start_new_session=True)
            stack.enter_context(child)
            stack.callback(child.kill)
            floor.processes[role] = [child.pid]
            for end in ends:
                end.close()
        loop = asyncio.get_running_loop()
        floor.transport, _ = await loop.create_connection(lambda: floor, sock=to_server)
        stack.callback(floor.transport.abort)
        yield floor


def _tcp_pair() -> tuple[socket.socket, socket.socket]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        ends = socket.create_connection(listener.getsockname()), listener.accept()[0]
    for end in ends:
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return ends


def _arrivals(end: socket.socket) -> Iterator[bytes]:
    """Yields the whole messages of each read, joined."""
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
    folder: Path,
    cluster: Config,
    client: socket.socket,
    exchange: socket.socket,
    guard: socket.socket,
) -> None:
    write, answers, acks = _disk(folder / "server"), _arrivals(exchange), _arrivals(guard)

    def commit(batch: bytes) -> float:
        started = time.monotonic()
        guard.sendall(frame(batch))
        write(batch)
        next(acks)
        return time.monotonic() - started

    for orders in _arrivals(client):
        if not cluster.trading.send_first:
            commit(orders)
        exchange.sendall(frame(orders))
        batch = next(answers)
        answer = _MESSAGE.pack(_MESSAGE.unpack_from(batch)[0], commit(batch))
        client.sendall(frame(answer * (len(batch) // _MESSAGE.size)))


def _exchange(_: Path, __: Config, server: socket.socket) -> None:
    for orders in _arrivals(server):
        server.sendall(frame(_MESSAGE.pack(time.monotonic(), 0) * (len(orders) // _MESSAGE.size)))


def _guard(_: Path, __: Config, server: socket.socket, arbiter: socket.socket) -> None:
    acks = _arrivals(arbiter)
    for batch in _arrivals(server):
        arbiter.sendall(frame(batch))
        server.sendall(frame(next(acks)))


def _arbiter(folder: Path, _: Config, guard: socket.socket) -> None:
    write = _disk(folder / "arbiter")
    for batch in _arrivals(guard):
        write(batch)
        guard.sendall(frame(_ACK))


async def _grpc_guard(
    _: Path, cluster: Config, server: socket.socket, arbiter: socket.socket
) -> None:
    port, ours = int(next(_arrivals(arbiter))), tls.credentials(cluster, SERVER_NAMES[0])
    credentials = grpc.ssl_channel_credentials(ours.authorities, ours.own, ours.certificate)
    options = [
        ("grpc.enable_http_proxy", 0),
        ("grpc.ssl_target_name_override", tls.service_name(ARBITER_NAME)),
    ]
    async with grpc.aio.secure_channel(f"127.0.0.1:{port}", credentials, options) as channel:
        call: Any = channel.stream_stream(f"/{_SERVICE}/{_METHOD}")()
        for batch in _arrivals(server):  # it blocks the loop, which has nothing else to do
            await call.write(batch)
            server.sendall(frame(await call.read()))


async def _grpc_arbiter(folder: Path, cluster: Config, guard: socket.socket) -> None:
    """Serves one stream. The socket only tells the guard its port, and shows when that has gone."""
    write, ours = _disk(folder / "arbiter"), tls.credentials(cluster, ARBITER_NAME)

    async def commit(_: object, context: Any) -> None:
        while isinstance(batch := await context.read(), bytes):
            write(batch)
            await context.write(_ACK)

    methods: dict[str, Any] = {_METHOD: grpc.stream_stream_rpc_method_handler(commit)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler(_SERVICE, methods)])
    pairs = [(ours.own, ours.certificate)]
    credentials = grpc.ssl_server_credentials(pairs, ours.authorities, require_client_auth=True)
    port = server.add_secure_port("127.0.0.1:0", credentials)
    await server.start()
    guard.sendall(frame(str(port).encode()))
    await asyncio.to_thread(guard.recv, 1)
    await server.stop(None)


_ROLES: dict[str, Callable[..., None]] = {
    "server": _server,
    "exchange": _exchange,
    "guard": _guard,
    "arbiter": _arbiter,
    "grpc-guard": lambda *given: uvloop.run(_grpc_guard(*given)),
    "grpc-arbiter": lambda *given: uvloop.run(_grpc_arbiter(*given)),
}

if __name__ == "__main__":
    with suppress(ConnectionError, StopIteration, grpc.aio.AioRpcError):  # a neighbour has gone
        sockets = (socket.socket(fileno=int(number)) for number in sys.argv[4:])
        _ROLES[sys.argv[1]](Path(sys.argv[2]), config.load(Path(sys.argv[3])), *sockets)
