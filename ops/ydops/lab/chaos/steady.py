"""`steady`: full load and no fault, in shifts that each have their own accounts."""

import asyncio
import hashlib
import math
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path

import msgspec

from ydcluster import daemon
from ydcluster.config import Config
from ydops.lab import promises
from ydops.lab.chaos import growth, results, shift
from ydops.lab.chaos.market import ACCOUNTS
from ydops.lab.chaos.results import Plot, Result, Timeline
from ydops.lab.chaos.rig import Rig
from ydops.lab.chaos.run import Options, summarise
from ydops.lab.chaos.scenario import Scenario
from ydops.lab.chaos.venue import SimulatedVenue
from ydops.lab.chaos.watch import Watch
from ydops.verify.command import verify
from ydproto.errors import SetupError
from ydproto.units import to_float
from ydserver.trading.decide.orders import MAX_ORDERS
from ydstorage.store import Store

_SHIFT_SECONDS = 20
_OVERLAP_SECONDS = 1.0
"""So that a shift is still trading while the next one logs in."""
_MAX_AT_ONCE = 3
_MAX_VERIFIED = 1_000_000
"""`verify` holds the whole day in memory."""


class _Roster:
    def __init__(self, rig: Rig, options: Options, duration: float, stack: ExitStack) -> None:
        self.worked: list[shift.Worked] = []
        self.problems: list[str] = []
        self.running: dict[int, subprocess.Popen[bytes]] = {}
        self._rig = rig
        self._options = options
        self._sample_seconds = max(0.02, duration / results.SAMPLES)
        self._stack = stack

    @property
    def orders(self) -> int:
        return sum(worked.verdict.orders for worked in self.worked)

    def start(self, number: int, seconds: float) -> None:
        rig = self._rig
        rows, market = rig.inputs.accounts[number * ACCOUNTS :][:ACCOUNTS], self._options.market
        # Shifts that overlap share only the moving instruments, so few trades are counted by both.
        tables = market.tables
        still = [n for n in market.prices if not (tables.is_option(n) or n in market.moving)]
        traded = [*still[number % 2 :: 2], *market.moving]
        plan = shift.Shift(
            folder=str(rig.folder),
            audit=str(rig.audit),
            accounts=[(row.id, row.password) for row in rows],
            balances={row.id: to_float(row.balance) for row in rows},
            instruments=[tables.by_id[name].SerializeToString() for name in traded],
            prices={name: market.prices[name] for name in traded},
            moving=list(market.moving),
            seed=self._options.seed + number,
            seconds=seconds,
            sample_seconds=self._sample_seconds,
        )
        with self._file(number).open("wb") as output, (rig.folder / "load.log").open("ab") as log:
            process = self.running[number] = subprocess.Popen(
                [sys.executable, "-P", "-m", shift.__name__],
                env=daemon.child_environment(),
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=log,
                start_new_session=True,
            )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        assert process.stdin
        process.stdin.write(msgspec.json.encode(plan))
        process.stdin.close()

    async def wait(self, at_most: int, until: float = 0.0) -> None:
        while len(self.running) > at_most or time.monotonic() < until:
            await asyncio.sleep(0.05)
            for number in [n for n, process in self.running.items() if process.poll() is not None]:
                if self.running.pop(number).returncode:
                    self.problems.append(f"Shift {number} of the load failed; see load.log.")
                    continue
                text = self._file(number).read_bytes()
                self.worked.append(msgspec.json.decode(text, type=shift.Worked))
                self.problems += self.worked[-1].problems
                self._options.say(f"{self.orders:,} orders checked")

    def _file(self, number: int) -> Path:
        return self._rig.folder / f"shift-{number}.json"


async def run(scenario: Scenario, folder: Path, options: Options) -> tuple[Result, Timeline]:
    duration = options.duration or scenario.duration
    shifts, notes = math.ceil(duration / _SHIFT_SECONDS), [*options.market.inputs.notes]
    inputs, sizes = options.market.for_cluster(folder, shifts, options.seed), growth.Sizes()
    with Rig(folder, inputs, with_traps=False) as rig, ExitStack() as stack:
        await rig.lay_out(options.send_first)
        rig.start_all()
        epoch = (await rig.until_started()).epoch
        roster, start = _Roster(rig, options, duration, stack), time.monotonic()
        work = SimulatedVenue(rig.audit).audit_length
        async with Watch(rig.config) as watch, growth.sampling(rig, sizes, work):
            for number in range(shifts):
                if roster.orders + (_MAX_AT_ONCE + 1) * shift.MAX_ORDERS > MAX_ORDERS:
                    notes.append("It stopped early, near the day's limit on orders.")
                    break
                roster.start(number, duration / shifts + _OVERLAP_SECONDS * (number + 1 < shifts))
                await roster.wait(_MAX_AT_ONCE - 1, until=time.monotonic() + duration / shifts)
            await roster.wait(0)
            try:
                await rig.until()
            except SetupError as error:
                roster.problems.append(str(error))
        samples = sorted((s for w in roster.worked for s in w.samples), key=lambda s: s.at)
        timeline = Timeline(Plot(start, time.monotonic(), samples), [], watch.changes)
        problems = roster.problems + _changes_of_role(watch, epoch, start) + sizes.problems()
    if roster.orders <= _MAX_VERIFIED:
        problems += (await asyncio.to_thread(verify, rig.config)).problems
    else:
        problems += await asyncio.to_thread(_compare_logs, rig.config)
        notes.append("The logs were compared with each other only; the promises cover the rest.")
    verdict = promises.add_up([worked.verdict for worked in roster.worked])
    result = summarise(scenario, options.seed, verdict, timeline, problems)
    result.gap_ms = max((worked.gap_ms for worked in roster.worked), default=0.0)
    result.notes = [f"{roster.orders / duration:,.0f} orders a second", *notes]
    result.growth = sizes.growth
    return result, timeline


def _changes_of_role(watch: Watch, epoch: int, start: float) -> list[str]:
    return [
        f"After {change.at - start:.0f} s, {change.node} was {change.role} "
        f"in epoch {change.epoch}: {change.why}"
        for change in watch.changes
        if (change.epoch or 0) > epoch or change.role == "down"
    ][:5]


def _compare_logs(config: Config) -> list[str]:
    with ExitStack() as held:
        stores = [
            held.enter_context(Store.open(host.data, host.identity, readonly=True))
            for host in config.hosts.values()
        ]
        committed, digests = min(store.marks().committed for store in stores), set()
        for store in stores:
            digest = hashlib.sha256()
            for batch in takewhile(lambda batch: batch.last <= committed, store.scan()):
                digest.update(batch.data)
            digests.add(digest.digest())
    return ["The three logs differ."] if len(digests) > 1 else []
