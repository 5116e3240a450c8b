"""Clients that come all at once, or do not read."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack

from ydapi import Direction, Offset, OrderType
from ydapi.protocol.state import SessionState
from ydcluster import daemon
from ydcluster.config import Address
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.market import SPARE_ACCOUNT, TRADERS
from ydops.lab.chaos.scenario import scenario
from ydops.lab.chaos.trial import require
from ydops.lab.load import Trader
from ydops.lab.promises import substance
from ydproto import wire
from ydproto.generated.client_pb2 import LoginReply

_CROWD = 500
_LOGINS_AT_ONCE = 10
_UNREAD_ORDERS = 3000


@scenario("reconnect-storm")
async def reconnect_storm(trial: ScratchTrial) -> None:
    """500 clients lose the primary together: all resume, and there is no second failover."""
    daemon.allow_many_connections()
    async with AsyncExitStack() as stack:
        crowd = []

        async def log_in() -> None:
            for _ in range(_CROWD // _LOGINS_AT_ONCE):
                crowd.append(await stack.enter_async_context(trial.rig.connect(SPARE_ACCOUNT)))

        async with asyncio.TaskGroup() as tasks:
            for _ in range(_LOGINS_AT_ONCE):
                tasks.create_task(log_in())
        await trial.kill_server(trial.primary)
        await trial.takes_over()
        clients = _CROWD + TRADERS + 1  # with the operator
        await trial.until("all are back", lambda now: now.server(trial.standby).clients == clients)
        instrument = next(iter(crowd[0].instruments.values()))
        await crowd[0].insert_order(
            instrument.id,
            Direction.BUY,
            Offset.OPEN,
            instrument.lower_limit or 0,
            type=OrderType.FAK,
        )
        await trial.wait("all hear of a new order", lambda: all(c.orders for c in crowd))
        trial.epoch += 1
        await trial.heal_without_promotion()


@scenario("client-stops-reading", trader=Trader)
async def client_stops_reading(trial: ScratchTrial) -> None:
    """One client stops reading: it alone is dropped, and it resumes where it was."""
    name, row, reader = trial.primary, trial.rig.inputs.accounts[0], trial.load.traders[0]
    address = trial.config.hosts[name].clients
    assert address
    talk = SessionState(row.id, row.password, True, lambda *_: None)
    with _narrow_socket() as line:
        await _read(trial, line, address, talk, lambda: talk.is_caught_up)
        trial.begin(f"a client of {row.id} stops reading")
        await reader.rush(_UNREAD_ORDERS)
        await trial.wait("it is dropped", lambda: "stopped reading" in trial.rig.log(name))
    await trial.carries_on()
    require(trial.rig.log(name).count("stopped reading") == 1, "other clients were dropped too")
    told = list(reader.events)
    with socket.socket() as line:
        await _read(trial, line, address, talk, lambda: len(talk.events) >= len(told))
    resumed = list(talk.events)[: len(told)]
    require(
        list(map(substance, resumed)) == list(map(substance, told)), "it was told another story"
    )


def _narrow_socket() -> socket.socket:
    """Or the two kernels' buffers would hold megabytes before the server noticed."""
    line = socket.socket()
    line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    line.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)
    return line


async def _read(
    trial: ScratchTrial,
    line: socket.socket,
    address: Address,
    talk: SessionState,
    enough: Callable[[], bool],
) -> None:
    """Logs in or resumes. ydapi's own connection would never stop reading."""
    loop, buffer = asyncio.get_running_loop(), bytearray()
    line.setblocking(False)
    async with asyncio.timeout(trial.patience):
        await loop.sock_connect(line, tuple(address))
        await loop.sock_sendall(line, talk.login_frame())
        while not enough():
            data = await loop.sock_recv(line, 64 * 1024)
            require(data, "the server hung up on a client that was reading")
            buffer += data
            for frame in wire.take_frames(buffer):
                if len(frame) < wire.HEADER_SIZE:
                    continue
                if wire.DOWN_HEADER.unpack_from(frame)[2] == wire.Down.LOGIN_REPLY:
                    talk.logged_in(LoginReply.FromString(frame[wire.HEADER_SIZE :]))
                else:
                    talk.receive(frame)
