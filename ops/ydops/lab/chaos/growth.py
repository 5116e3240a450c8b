"""Each daemon's memory and data file, sampled through a run and held against the work done."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple, NoReturn

import msgspec

from ydcluster.consensus.peer import ARBITER_NAME
from ydops.lab.chaos.rig import Rig, memory_of

_MIB = 2**20
_EVERY_SECONDS = 1.0


class Allowance(NamedTuple):
    spare: int
    per_line: int
    """Bytes for each line of work."""


ALLOWANCES = {
    "ydServer": Allowance(40 * _MIB, 300),  # checking a password takes 19 MiB of that
    "ydGuard": Allowance(12 * _MIB, 0),
    "ydArb": Allowance(16 * _MIB, 0),
    "data file": Allowance(4 * _MIB, 1000),
}


class Growth(msgspec.Struct):
    """Of one daemon's memory or one data file, in bytes, at the sample nearest to its limit."""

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
    """A restarted daemon is held to the size that its kind had at the start."""

    def __init__(self) -> None:
        self._starts: dict[str, int] = {}
        self._first_work = 0
        self._worst: dict[tuple[str, str], Growth] = {}

    def note(self, sizes: dict[tuple[str, str], int], work: int) -> None:
        """`sizes` are by node and kind. The first call sets the start."""
        if not self._starts:
            self._first_work = work
            for (_, what), size in sizes.items():
                self._starts[what] = max(size, self._starts.get(what, 0))
        work -= self._first_work
        for (node, what), size in sizes.items():
            start, allowance = self._starts.setdefault(what, size), ALLOWANCES[what]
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
async def sampling(rig: Rig, sizes: Sizes, work: Callable[[], int]) -> AsyncIterator[None]:
    async def sample() -> NoReturn:
        while True:
            await asyncio.sleep(_EVERY_SECONDS)
            sizes.note(dict(_measure(rig)), work())

    sizes.note(dict(_measure(rig)), work())
    task = asyncio.create_task(sample())
    try:
        yield
        sizes.note(dict(_measure(rig)), work())
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def _measure(rig: Rig) -> Iterator[tuple[tuple[str, str], int]]:
    """What is dead or being repaired is left out."""
    for name, host in rig.config.hosts.items():
        kinds = ("ydArb",) if name == ARBITER_NAME else ("ydGuard", "ydServer")
        for kind, pid in zip(kinds, rig.pids(name), strict=False):
            if size := memory_of(pid):
                yield (name, kind), size
        with suppress(FileNotFoundError):
            yield (name, "data file"), (host.data / "data.mdb").stat().st_size
