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
from ydops.lab import load, promises
from ydops.lab.chaos import broker, results
from ydops.lab.chaos.checks.accounting import Tables
from ydops.lab.chaos.checks.evidence import Evidence
from ydops.lab.chaos.checks.verdict import judge
from ydops.lab.chaos.venue import SimulatedVenue
from ydops.lab.stories import gather, save
from ydproto.generated.day_pb2 import Instrument

MAX_ORDERS = 400_000

_LANES = 64
_PATIENCE = 30.0


class Shift(msgspec.Struct):
    folder: str
    audit: str
    accounts: list[tuple[str, str]]
    balances: dict[str, float]
    instruments: list[bytes]
    """Those that it trades, encoded."""
    prices: dict[str, float]
    moving: list[str]
    seed: int
    seconds: float
    sample_seconds: float


class Worked(msgspec.Struct):
    verdict: promises.Verdict
    gap_ms: float
    samples: list[results.Sample]
    problems: list[str]


async def _work(shift: Shift) -> None:
    folder, audit = Path(shift.folder), Path(shift.audit)
    venue, start = SimulatedVenue(audit, audit.stat().st_size), time.monotonic()

    def connect(number: int) -> AbstractAsyncContextManager[ydapi.Client]:
        return ydapi.connect(folder / "client.ini", *shift.accounts[number], timeout=60)

    async with broker.running(
        *(connect, shift.prices, shift.moving, venue.audit_length),
        regular=load.Trader,
        pause=0,
        seed=shift.seed,
        lanes=_LANES,
    ) as (busy, operator):
        ends_at = time.monotonic() + shift.seconds
        await busy.until_each_has_traded(1)
        while time.monotonic() < ends_at and busy.answered < MAX_ORDERS:
            await asyncio.sleep(0.05)
        while not operator.has_tried_all() and time.monotonic() < ends_at + _PATIENCE:
            await asyncio.sleep(0.05)
        stories = await gather(busy, connect)
    problems = operator.problems()
    if not operator.has_tried_all():
        problems.append(f"Waited in vain until {broker.TRIED}.")
    evidence = Evidence(stories, venue.events(), operator.acts, shift.balances)
    tables = Tables(map(Instrument.FromString, shift.instruments))
    verdict = judge(evidence, tables, operator.near_their_funds)
    if problems or not verdict.passed:
        save(stories, folder)
        operator.save(folder / f"operator-{shift.seed}.json")
    samples = results.samples(busy, start, time.monotonic(), shift.sample_seconds)
    sys.stdout.buffer.write(msgspec.json.encode(Worked(verdict, busy.gap_ms(), samples, problems)))
    sys.stdout.flush()


if __name__ == "__main__":
    daemon.run("load", _work(msgspec.json.decode(sys.stdin.buffer.read(), type=Shift)))
