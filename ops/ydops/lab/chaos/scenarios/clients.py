"""Clients that come all at once, or do not read."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack

from ydapi import Direction, Offset, OrderType
from ydapi.protocol.state import SessionState
from ydcluster import daemon
from ydcluster.config import Address
from ydops.lab.chaos.market import SPARE_ACCOUNT, TRADERS
from ydops.lab.chaos.scenario import ScratchRun, require, scenario
from ydops.lab.load import Trader
from ydops.lab.promises import substance
from ydproto import wire
from ydproto.generated.client_pb2 import LoginReply

_CROWD = 500
_LOGINS_AT_ONCE = 10
_UNREAD_ORDERS = 3000


@scenario("reconnect-storm")
async def reconnect_storm(run: ScratchRun) -> None:
    """500 clients lose the primary together: all resume, and there is no second failover."""
    daemon.allow_many_connections()
    async with AsyncExitStack() as stack:
        crowd = []

        async def log_in() -> None:
            for _ in range(_CROWD // _LOGINS_AT_ONCE):
                crowd.append(await stack.enter_async_context(run.cluster.connect(SPARE_ACCOUNT)))

        async with asyncio.TaskGroup() as tasks:
            for _ in range(_LOGINS_AT_ONCE):
                tasks.create_task(log_in())
        await run.kill_server(run.primary)
        await run.takes_over()
        clients = _CROWD + TRADERS + 1  # with the operator
        await run.until("all are back", lambda now: now.server(run.standby).clients == clients)
        instrument = next(iter(crowd[0].instruments.values()))
        await crowd[0].insert_order(
            instrument.id,
            Direction.BUY,
            Offset.OPEN,
            instrument.lower_limit or 0,
            type=OrderType.FAK,
        )
        await run.wait("all hear of a new order", lambda: all(c.orders for c in crowd))
        run.epoch += 1
        await run.heal_without_promotion()


@scenario("client-stops-reading", trader=Trader)
async def client_stops_reading(run: ScratchRun) -> None:
    """One client stops reading: it alone is dropped, and it resumes where it was."""
    name, row, reader = run.primary, run.cluster.inputs.accounts[0], run.load.traders[0]
    address = run.config.hosts[name].clients
    assert address
    state = SessionState(row.id, row.password, True, lambda *_: None)
    with _narrow_socket() as connection:
        await _read(run, connection, address, state, lambda: state.is_caught_up)
        run.begin(f"a client of {row.id} stops reading")
        await reader.rush(_UNREAD_ORDERS)
        await run.wait("it is dropped", lambda: "stopped reading" in run.cluster.log(name))
    await run.carries_on()
    require(run.cluster.log(name).count("stopped reading") == 1, "other clients were dropped too")
    told = list(reader.events)
    with socket.socket() as connection:
        await _read(run, connection, address, state, lambda: len(state.events) >= len(told))
    resumed = list(state.events)[: len(told)]
    require(
        list(map(substance, resumed)) == list(map(substance, told)), "it was told another story"
    )


def _narrow_socket() -> socket.socket:
    """A socket with small buffers, or the kernel would take megabytes before the server noticed."""
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)
    return connection


async def _read(
    run: ScratchRun,
    connection: socket.socket,
    address: Address,
    state: SessionState,
    enough: Callable[[], bool],
) -> None:
    """Logs in or resumes, and reads until `enough`. ydapi's own connection would never stop."""
    loop, buffer = asyncio.get_running_loop(), bytearray()
    connection.setblocking(False)
    async with asyncio.timeout(run.patience):
        await loop.sock_connect(connection, tuple(address))
        await loop.sock_sendall(connection, state.login_frame())
        while not enough():
            data = await loop.sock_recv(connection, 64 * 1024)
            require(data, "the server hung up on a client that was reading")
            buffer += data
            for frame in wire.take_frames(buffer):
                if len(frame) < wire.HEADER_SIZE:
                    continue
                if wire.DOWN_HEADER.unpack_from(frame)[2] == wire.Down.LOGIN_REPLY:
                    state.logged_in(LoginReply.FromString(frame[wire.HEADER_SIZE :]))
                else:
                    state.receive(frame)
