"""A short spell of full load in a process of its own, which then checks its own accounts.

The records of a long run would not fit in memory together, and checking them would pause the load.
"""

import asyncio
import sys
import time
from contextlib import AbstractAsyncContextManager
from pathlib import Path

import msgspec

import ydapi
from ydcluster import daemon
from ydops import load, promises
from ydops.chaos import results
from ydops.stories import gather, save

MAX_ORDERS = 400_000

_LANES = 64


class Shift(msgspec.Struct):
    folder: str
    audit: str
    accounts: list[tuple[str, str]]
    prices: dict[str, float]
    seed: int
    seconds: float
    sample_seconds: float


class Worked(msgspec.Struct):
    verdict: promises.Verdict
    gap_ms: float
    samples: list[results.Sample]


async def _work(shift: Shift) -> None:
    folder, audit = Path(shift.folder), Path(shift.audit)
    offset, start = audit.stat().st_size, time.monotonic()

    def connect(number: int) -> AbstractAsyncContextManager[ydapi.Client]:
        return ydapi.connect(folder / "client.ini", *shift.accounts[number], timeout=60)

    async with load.running(
        connect, len(shift.accounts), prices=shift.prices, lanes=_LANES, pause=0, seed=shift.seed
    ) as busy:
        ends_at = time.monotonic() + shift.seconds
        await busy.until_each_has_traded(1)
        while time.monotonic() < ends_at and busy.answered < MAX_ORDERS:
            await asyncio.sleep(0.05)
        stories = await gather(busy, connect)
    verdict = promises.check(stories, promises.read_audit(audit, offset))
    if not verdict.passed:
        save(stories, folder)
    samples = results.samples(busy, start, time.monotonic(), shift.sample_seconds)
    sys.stdout.buffer.write(msgspec.json.encode(Worked(verdict, busy.gap_ms(), samples)))
    sys.stdout.flush()


if __name__ == "__main__":
    daemon.run("load", _work(msgspec.json.decode(sys.stdin.buffer.read(), type=Shift)))
