"""Drives the counter with real sockets, a real disk and a real clock. No rule lives here."""

import asyncio
import os
import secrets
import socket
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NoReturn, TypeVar

from ydcluster import daemon
from ydcluster.config import Config, Host
from ydcluster.consensus.node import Node
from ydcluster.disk import Disk
from ydcluster.transport.link import CRASHES_VARIABLE, SOCKET_VARIABLE, Link
from ydproto.errors import SetupError, cause_of
from ydproto.generated.cluster_pb2 import GuardMessage
from ydserver import checkpoints, garbage, passwords
from ydserver.clients.door import Ports
from ydserver.counter import Counter, Setup
from ydserver.listeners import Listeners
from ydserver.seats.floor import Seats
from ydserver.seats.kinds import kind_of
from ydserver.seats.seat import Seat
from ydserver.seats.takeover import Takeover
from ydstorage.batch import Damaged

T = TypeVar("T")

_UNTIL_FORGOTTEN = 0.5
"""Seconds after which no closing connection refers to the old day."""


def _wall_time() -> int:
    return time.time_ns() // 1_000_000


class Server:
    def __init__(self, config: Config, host: Host, seats: Seats) -> None:
        self._config = config
        self._loop = asyncio.get_running_loop()
        self._disk = Disk(host, config.timing, self.step)
        run, members = secrets.randbits(64), list(config.hosts)
        node = Node(host.name, members, self._disk.log, config.timing, run, daemon.now())
        ports = Ports(*(address.port if address else 0 for address in (host.udp, host.xtcp)))
        clocks, saved = (_wall_time, time.perf_counter), checkpoints.load(self._disk.store)
        setup = Setup(seats, config.clients, config.trading, ports, *clocks, saved)
        self.counter = Counter(node, self._read_page, self, setup)
        self.counter.floor.back_off(int(os.environ.get(CRASHES_VARIABLE, 0)), daemon.now())
        self.checkpoints = checkpoints.Checkpoints(host.data, self.counter.flow, node.log)
        garbage.keep_pauses_short()
        self._day = self.counter.flow.state.day
        self.link: Link | None = None
        self._step_is_due = False
        self._reported_in = 0
        self._was_trading = False
        self._room = asyncio.Event()
        # One thread, so that a rush of logins leaves a processor for trading.
        self._hashing = ThreadPoolExecutor(1, "passwords")

    def _read_page(self, key: bytes) -> bytes:
        try:
            return self._disk.store.page(key)
        except Damaged:
            checkpoints.discard(self._disk.store.folder, but=[])  # so that a replay rewrites it
            raise

    def step_soon(self) -> None:
        """After everything else that is ready, so that it all goes into one batch."""
        if not self._step_is_due:
            self._step_is_due = True
            self._loop.call_soon(self._step_as_due)

    def _step_as_due(self) -> None:
        # Only here: or each timer would add a step to every turn, and starve the sockets.
        self._step_is_due = False
        self.step()

    def step(self) -> None:
        counter, now = self.counter, daemon.now()
        to_peers = counter.step(now)
        messages = [GuardMessage(command_reply=it) for it in counter.office.take_replies()]
        self._disk.flush(now)
        interval = now // self._config.timing.heartbeat  # the same as the heartbeats'
        if interval != self._reported_in or counter.is_trading != self._was_trading:
            self._reported_in, self._was_trading = interval, counter.is_trading
            messages.insert(0, GuardMessage(report=counter.report()))
            self._disk.describe(messages[0].report)
        if (messages or to_peers) and self.link:
            self.link.send(*messages, peer=to_peers)
        if counter.flow.has_room:
            self._room.set()
        if counter.has_work:
            self.step_soon()
        self.checkpoints.begin_if_due()
        if self._day is not counter.flow.state.day:
            if self._day.traders:
                self._loop.call_later(_UNTIL_FORGOTTEN, garbage.collect_all)
            self._day = counter.flow.state.day

    def from_guard(self, message: GuardMessage) -> None:
        node, now, kind = self.counter.node, daemon.now(), message.WhichOneof("kind")
        if kind == "peer":
            if not node.receive(message.peer, now):
                return
        elif kind == "lost":
            node.lose(message.lost, now)
        elif message.command.HasField("administer"):
            self.counter.office.administer(message.command)
        elif kind == "command" and self.link:
            self.link.send(GuardMessage(command_reply=node.obey(message.command, now)))
        self.step_soon()

    def check_password(self, hashed: str, password: str, then: Callable[[bool], None]) -> None:
        self._slowly(lambda: passwords.is_right(hashed, password), then)

    def hash_password(self, password: str, then: Callable[[str], None]) -> None:
        self._slowly(lambda: passwords.hash_password(password), then)

    def _slowly(self, work: Callable[[], T], then: Callable[[T], None]) -> None:
        def done(result: "asyncio.Future[T]") -> None:
            then(result.result())
            self.step_soon()

        self._loop.run_in_executor(self._hashing, work).add_done_callback(done)

    def random_bytes(self, count: int) -> bytes:
        return secrets.token_bytes(count)

    async def keep_connected(self, takeover: Takeover) -> NoReturn:
        while True:
            if seat := await self._ask_seat(takeover, takeover.kind.connect, None):
                try:
                    await self._read_seat(takeover, seat)
                finally:
                    with suppress(Exception):
                        seat.close()
            await asyncio.sleep(self._config.timing.heartbeat / 1000)

    async def _read_seat(self, takeover: Takeover, seat: Seat) -> None:
        if news := await self._ask_seat(takeover, seat.receive, None):
            takeover.connected(seat)  # only now is it known to be alive
        while news and takeover.is_using(seat):
            takeover.hear(news)
            self._room.clear()
            self.step_soon()
            await self._room.wait()
            news = await self._ask_seat(takeover, seat.receive, seat)

    async def _ask_seat(
        self, takeover: Takeover, call: Callable[[], Awaitable[T]], in_use: Seat | None
    ) -> T | None:
        """None if the seat's code raises, whatever it raises."""
        try:
            return await call()
        except Exception as error:
            if in_use and not takeover.is_using(in_use):
                pass  # the takeover has closed it, for a better reason
            elif isinstance(error, OSError):
                takeover.dropped(f"{takeover.config.address}: {cause_of(error)}")
            else:
                takeover.failed(error)
            self.step_soon()
            return None


async def serve(config: Config, host: Host) -> None:
    guard_socket = os.environ.get(SOCKET_VARIABLE)
    if guard_socket is None:
        daemon.check_host(host)
        if len(config.hosts) > 1:
            raise SetupError(
                "ydServer reaches the other hosts through its guard, which also starts it.\n"
                f"Run: ydguard -c {config.path} --node {host.name}"
            )
    seats = [(seat, kind_of(seat)) for seat in config.seats]
    listeners = Listeners(config, host)
    server = Server(config, host, seats)
    jobs = await listeners.start(server.counter.desk, server.step_soon)
    jobs += map(server.keep_connected, server.counter.floor.takeovers.values())
    jobs.append(daemon.every(config.timing.heartbeat // 2, server.step))
    jobs.append(daemon.every(config.timing.heartbeat, server.checkpoints.finish_if_written))
    if guard_socket is not None:
        link = Link(server.from_guard)
        await link.open(socket.socket(fileno=int(guard_socket)))
        server.link = link
        jobs.append(_until_closed(link))
    await asyncio.gather(*jobs)


async def _until_closed(link: Link) -> NoReturn:
    await link.closed.wait()
    raise ConnectionError("ydGuard has gone")
