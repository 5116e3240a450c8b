"""What processes hold of their own: not LMDB's mapped pages, which the kernel can take back."""

import asyncio
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from ydcluster.config import SERVER_NAMES
from ydops.cluster.local import EXCHANGE
from ydops.lab.bench.results import Memory
from ydops.lab.bench.rig import Rig

_EVERY_SECONDS = 0.25


def note(rig: Rig, most: Memory) -> None:
    most.exchange_mb = max(most.exchange_mb, _mb(rig.processes[EXCHANGE].pid, "status", "RssAnon"))
    for name in SERVER_NAMES:
        for server in _children(rig.processes[name].pid):
            most.server_mb = max(most.server_mb, _mb(server, "status", "RssAnon"))
            for child in _children(server):
                # It was forked, so only the pages that either has changed since are extra.
                own = _mb(child, "smaps_rollup", "Private_Dirty")
                most.checkpoint_child_mb = max(most.checkpoint_child_mb, own)


@contextmanager
def watching(rig: Rig, most: Memory) -> Iterator[None]:
    async def watch() -> NoReturn:
        while True:
            note(rig, most)
            await asyncio.sleep(_EVERY_SECONDS)

    task = asyncio.create_task(watch())
    try:
        yield
    finally:
        task.cancel()
    note(rig, most)


async def until_no_checkpoint(rig: Rig) -> None:
    guards = [rig.processes[name].pid for name in SERVER_NAMES]
    quiet = 0
    while quiet < 2:  # the next may follow at once
        await asyncio.sleep(_EVERY_SECONDS)
        is_writing = any(_children(server) for guard in guards for server in _children(guard))
        quiet = 0 if is_writing else quiet + 1


def _children(pid: int) -> list[int]:
    with suppress(OSError):
        return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))
    return []


def _mb(pid: int, file: str, field: str) -> float:
    """0 for a process that has ended."""
    with suppress(OSError):
        if found := re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{pid}/{file}").read_text()):
            return round(int(found[1]) * 1024 / 1e6, 1)
    return 0
