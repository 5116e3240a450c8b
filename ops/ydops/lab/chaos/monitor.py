"""What is observed while a scenario runs: each node's role, its memory and its data file."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, suppress
from itertools import cycle
from typing import NamedTuple, NoReturn, Self

import msgspec

from ydcluster.config import Config, Host
from ydcluster.consensus.peer import ARBITER_NAME
from ydcluster.transport import rpc
from ydcluster.transport.rpc import grpc
from ydops.cluster import status
from ydops.lab.scratch import ScratchCluster, memory_of
from ydproto.generated.cluster_pb2 import HostReport, Nothing
from ydproto.generated.cluster_pb2_grpc import ControlStub

_EVERY_SECONDS = 0.04
_ASK_SECONDS = 0.5

_MIB = 2**20
_SAMPLE_SECONDS = 1.0


class Change(msgspec.Struct):
    at: float
    node: str
    role: str
    epoch: int | None
    why: str


class Watch:
    """Asks each node for its report separately, so that a frozen one does not hide the others."""

    def __init__(self, config: Config) -> None:
        self.changes: list[Change] = []
        self.epoch = 0
        """The highest epoch that any node has reported."""
        self._config = config
        self._answers: dict[str, tuple[float, HostReport | str]] = {}
        self._roles: dict[str, tuple[str, int | None]] = {}
        self._tasks = [asyncio.create_task(self._follow(host)) for host in config.hosts.values()]

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    def status(self, since: float = 0.0) -> status.Status:
        """The status, from only the reports that were asked for after `since`."""
        return status.assess(self._config, {n: self.answer(n, since) for n in self._config.hosts})

    def answer(self, name: str, since: float = 0.0) -> HostReport | str:
        asked_at, answer = self._answers.get(name, (-1.0, ""))
        return answer if asked_at >= since else "it has not answered yet"

    async def _follow(self, host: Host) -> NoReturn:
        addresses = cycle(host.peer)
        while True:
            address = next(addresses)
            async with rpc.channel(self._config, address) as channel:
                stub, answer = ControlStub(channel), HostReport()
                while True:
                    asked_at = time.monotonic()
                    try:
                        answer = await stub.Describe(Nothing(), timeout=_ASK_SECONDS)
                    except grpc.aio.AioRpcError:
                        break
                    if (answer.cluster, answer.node) != (self._config.cluster, host.name):
                        break
                    self._note(host.name, asked_at, answer)
                    await asyncio.sleep(_EVERY_SECONDS)
            self._note(host.name, asked_at, f"{address} does not answer")
            await asyncio.sleep(_EVERY_SECONDS)

    def _note(self, name: str, asked_at: float, answer: HostReport | str) -> None:
        self._answers[name] = asked_at, answer
        node = self.status().nodes[name]
        self.epoch = max(self.epoch, node.epoch or 0)
        if self._roles.get(name) != (node.role, node.epoch):
            self._roles[name] = node.role, node.epoch
            self.changes.append(Change(time.monotonic(), name, node.role, node.epoch, node.why))


class Allowance(NamedTuple):
    spare: int
    per_line: int
    """Bytes for each line of the exchange's audit log."""


ALLOWANCES = {
    "ydServer": Allowance(40 * _MIB, 300),  # checking a password takes 19 MiB of that
    "ydGuard": Allowance(12 * _MIB, 0),
    "ydArb": Allowance(16 * _MIB, 0),
    "data file": Allowance(4 * _MIB, 1000),
}


ON_CTP = ALLOWANCES | {"ydServer": ALLOWANCES["ydServer"]._replace(per_line=800)}
"""The CTP seat keeps the day's orders, to tell a repeated report from a new one."""


class Growth(msgspec.Struct):
    """The growth in bytes of a daemon's memory or a data file, when nearest to its limit."""

    node: str
    what: str
    start: int
    grown: int
    allowed: int
    work: int
    """Lines of the exchange's audit log since the start."""

    def __str__(self) -> str:
        return (
            f"{self.node}'s {self.what} grew by {self.grown / _MIB:.1f} MiB from "
            f"{self.start / _MIB:.1f} in {self.work:,} lines of work, "
            f"where {self.allowed / _MIB:.1f} are allowed"
        )


class Sizes:
    """The worst growth so far. A restarted daemon is compared with its kind's size at the start."""

    def __init__(self, allowances: Mapping[str, Allowance] = ALLOWANCES) -> None:
        self._allowances = allowances
        self._starts: dict[str, int] = {}
        self._first_work = 0
        self._worst: dict[tuple[str, str], Growth] = {}

    def note(self, sizes: dict[tuple[str, str], int], work: int) -> None:
        """Takes one sample of sizes, by node and kind. The first sets the start."""
        if not self._starts:
            self._first_work = work
            for (_, what), size in sizes.items():
                self._starts[what] = max(size, self._starts.get(what, 0))
        work -= self._first_work
        for (node, what), size in sizes.items():
            start, allowance = self._starts.setdefault(what, size), self._allowances[what]
            allowed = allowance.spare + allowance.per_line * work
            now = Growth(node, what, start, size - start, allowed, work)
            worst = self._worst.setdefault((node, what), now)
            if now.grown / now.allowed >= worst.grown / worst.allowed:
                self._worst[node, what] = now

    @property
    def growth(self) -> list[Growth]:
        return [self._worst[key] for key in sorted(self._worst)]

    def problems(self) -> list[str]:
        return [f"Too much: {each}." for each in self.growth if each.grown > each.allowed]


@asynccontextmanager
async def sampling(
    cluster: ScratchCluster, sizes: Sizes, work: Callable[[], int]
) -> AsyncIterator[None]:
    async def sample() -> NoReturn:
        while True:
            await asyncio.sleep(_SAMPLE_SECONDS)
            sizes.note(dict(_measure(cluster)), work())

    sizes.note(dict(_measure(cluster)), work())
    task = asyncio.create_task(sample())
    try:
        yield
        sizes.note(dict(_measure(cluster)), work())
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def _measure(cluster: ScratchCluster) -> Iterator[tuple[tuple[str, str], int]]:
    """The sizes by node and kind, without what is dead or being repaired."""
    for name, host in cluster.config.hosts.items():
        kinds = ("ydArb",) if name == ARBITER_NAME else ("ydGuard", "ydServer")
        for kind, pid in zip(kinds, cluster.pids(name), strict=False):
            if size := memory_of(pid):
                yield (name, kind), size
        with suppress(FileNotFoundError):
            yield (name, "data file"), (host.data / "data.mdb").stat().st_size
