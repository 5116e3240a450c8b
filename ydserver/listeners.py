"""The sockets that clients connect to: the login connection, XTCP and UDP. It holds no rules."""

import asyncio
import socket
import ssl
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn, cast

import asyncio_dgram

from ydcluster import daemon
from ydcluster.config import Address, Config, Host, tls
from ydproto.errors import SetupError, cause_of
from ydserver.clients.connections import Connections
from ydserver.clients.session import Session
from ydserver.counter import Counter

_UDP_BUFFER = 4 * 1024 * 1024


class Listeners:
    """The listening sockets. They are bound before the disk is read, to find a taken port early."""

    def __init__(self, config: Config, host: Host) -> None:
        assert host.clients
        self.settings = config.clients
        self.context = tls.for_clients(config, host)
        self.handshakes: dict[asyncio.Transport, asyncio.Task[None]] = {}
        self._login = daemon.listen(host.clients)
        self._xtcp = daemon.listen(host.xtcp) if host.xtcp else None
        self._udp = _bind(host.udp) if host.udp else None

    async def start(
        self, counter: Counter, on_requests: Callable[[], None]
    ) -> list[Coroutine[Any, Any, NoReturn]]:
        """Starts accepting connections. Returns the jobs that the caller must keep running."""
        connection = partial(_Connection, self, counter.connections, on_requests)
        serve = asyncio.get_running_loop().create_server
        await serve(lambda: connection(is_xtcp=False), sock=self._login, backlog=1024)
        if self._xtcp:
            await serve(lambda: connection(is_xtcp=True), sock=self._xtcp, backlog=1024)
        return [_read_datagrams(self._udp, counter, on_requests)] if self._udp else []


async def _read_datagrams(
    udp: socket.socket, counter: Counter, on_requests: Callable[[], None]
) -> NoReturn:
    # The library's queue has no bound. It stays short because this empties it at each turn
    # of the loop, in which the loop reads only a few datagrams.
    stream = await asyncio_dgram.from_socket(udp)
    while True:
        with suppress(OSError):
            data, _ = await stream.recv()
            if counter.requests.receive_datagram(data, daemon.now()):
                on_requests()


class _Connection(asyncio.Protocol):
    """One client's TCP connection, with its TLS handshake if there is one."""

    def __init__(
        self,
        listeners: Listeners,
        connections: Connections,
        on_requests: Callable[[], None],
        is_xtcp: bool,
    ) -> None:
        self._listeners = listeners
        self._connections = connections
        self._on_requests = on_requests
        self._is_xtcp = is_xtcp
        self._session: Session | None = None
        self._early = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        listeners, plain = self._listeners, cast(asyncio.Transport, transport)
        if listeners.context is None:
            self._open(plain)
            return
        # Not left to the event loop, so that handshakes have a cap like logins.
        if len(listeners.handshakes) >= listeners.settings.max_before_login:
            oldest = next(iter(listeners.handshakes))
            listeners.handshakes.pop(oldest).cancel()
            oldest.abort()
        plain.pause_reading()
        listeners.handshakes[plain] = asyncio.create_task(self._handshake(plain, listeners.context))

    async def _handshake(self, plain: asyncio.Transport, context: ssl.SSLContext) -> None:
        deadline = self._listeners.settings.login_deadline
        try:
            secure = await asyncio.get_running_loop().start_tls(
                plain, self, context, server_side=True, ssl_handshake_timeout=deadline
            )
        except (OSError, RuntimeError):
            secure = None
        self._listeners.handshakes.pop(plain, None)
        if secure is None or plain.is_closing():
            plain.abort()
        else:
            self._open(secure)

    def _open(self, transport: asyncio.Transport) -> None:
        host, port, *_ = transport.get_extra_info("peername") or ("?", 0)
        self._session = self._connections.connect(transport, host, port, self._is_xtcp)
        if self._early:
            self.data_received(self._early)

    def data_received(self, data: bytes) -> None:
        if self._session is None:
            self._early += data  # it came with the end of the handshake
        else:
            self._connections.receive(self._session, data)
            self._on_requests()

    def resume_writing(self) -> None:
        self._on_requests()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._session:
            self._connections.forget(self._session)


def _bind(address: Address) -> socket.socket:
    try:
        family, kind, _, _, where = socket.getaddrinfo(*address, type=socket.SOCK_DGRAM)[0]
        udp = socket.socket(family, kind)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER)
        udp.bind(where)
    except (OSError, UnicodeError) as error:
        raise SetupError(
            f"Cannot listen for UDP on {address}: {cause_of(error)}.\n"
            "Stop whatever holds that port, or change the address in cluster.toml."
        ) from None
    return udp
