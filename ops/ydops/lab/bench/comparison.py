"""The cluster, etcd and the floors, measured in turns so that the machine's noise hits each."""

import asyncio
import os
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from statistics import median_low
from typing import NamedTuple

from ydcluster import daemon
from ydcluster.consensus.peer import ARBITER_NAME
from ydops.cluster import status
from ydops.lab.bench import etcd, floor, measure, timed_exchange
from ydops.lab.bench.cluster import processes_of, running, trading
from ydops.lab.bench.measure import PATIENCE, RATE, Processes, Sample, latency_of, spread, within
from ydops.lab.bench.orderflow import OrderFlow
from ydops.lab.bench.results import (
    ETCD,
    FLOOR,
    GRPC_FLOOR,
    OMS,
    TOTAL,
    Comparison,
    Inside,
    Latency,
    Part,
    Point,
    Settings,
    Spread,
    Stages,
    Throughput,
)
from ydops.lab.scratch import ScratchCluster
from ydproto.errors import SetupError
from ydproto.generated.cluster_pb2 import Distribution

_RATES = (200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000)
_OVERLOADED_MS = 50
_INSTRUMENTS_AN_ACCOUNT = 2
_PREPARED_A_SECOND = 50_000
_WARM_UP_REQUESTS = 200


class Subject(NamedTuple):
    """Something that answers requests."""

    request: measure.Request
    before_round: Callable[[], Awaitable[Processes]]
    """Gets it ready for a round, and names its processes."""


class Turns:
    """Measures each subject in turn, round after round."""

    def __init__(
        self,
        cluster: ScratchCluster,
        peer: etcd.Etcd | None,
        subjects: dict[str, Subject],
        settings: Settings,
    ) -> None:
        self._cluster = cluster
        self._peer = peer
        self._subjects = subjects
        self._rounds, self._seconds = settings.rounds, settings.seconds

    async def latency(self, found: Comparison) -> None:
        rounds: defaultdict[str, list[list[Sample]]] = defaultdict(list)
        before = await self._histograms()
        async with timed_exchange.recording(self._cluster.folder) as times:
            for name in [*self._subjects] * self._rounds:
                request, _ = await self._ready(name)
                rounds[name].append(await measure.paced(request, RATE, self._seconds))
        after = await self._histograms()
        samples = {name: [s for each in its for s in each] for name, its in rounds.items()}
        for name, its in samples.items():
            late = spread(s.called - s.due for s in its)
            medians = [latency_of(each).median_ms for each in rounds[name]]
            latency = found.latency[name] = Latency(latency_of(its), late, None, medians)
            if name == OMS:
                latency.to_exchange = spread(times[s.answer.local_id].arrived - s.due for s in its)
            elif name != ETCD:
                latency.to_exchange = spread(s.answer.arrived - s.due for s in its)
                latency.commit = spread(s.answer.commit_seconds for s in its)
        inside = {name: _inside(before[name], after[name], len(samples[OMS])) for name in after}
        found.stages = Stages(_steps(samples[OMS], times), inside)

    async def throughput(self) -> dict[str, Throughput]:
        rates: defaultdict[str, list[int]] = defaultdict(list)
        cpu: defaultdict[str, dict[str, float]] = defaultdict(dict)
        answers: Counter[str] = Counter()
        for name in [*self._subjects] * self._rounds:
            request, processes = await self._ready(name)
            with measure.adding_cpu({**processes, "client": [os.getpid()]}, cpu[name]):
                answered, seconds = await measure.in_flight(request, self._seconds)
            answers[name] += answered
            rates[name].append(round(answered / seconds))
        return {
            name: Throughput(median_low(its), its, measure.scaled(cpu[name], 1e6 / answers[name]))
            for name, its in rates.items()
        }

    async def load(self) -> dict[str, list[Point]]:
        """Measures latency at rising rates. The cluster and etcd each stop once overloaded."""
        curves: dict[str, list[Point]] = {n: [] for n in (OMS, ETCD) if n in self._subjects}
        for rate in _RATES:
            for name, points in curves.items():
                if not points or points[-1].answer.median_ms <= _OVERLOADED_MS:
                    request, _ = await self._ready(name)
                    samples = await measure.paced(request, rate, self._seconds / 2)
                    points.append(Point(rate, latency_of(samples)))
        return curves

    async def _ready(self, name: str) -> tuple[measure.Request, Processes]:
        await self._cluster.settle()  # or what one round left to do is charged to the next
        return self._subjects[name].request, await self._subjects[name].before_round()

    async def _histograms(self) -> dict[str, Distribution]:
        config, reports = self._cluster.config, []
        await asyncio.sleep(2 * config.timing.heartbeat / 1000)  # until ydServer's next report
        for name in ((await self._cluster.settle()).primary, ARBITER_NAME):
            if isinstance(answer := await status.ask(config, config.host(name or "")), str):
                raise SetupError(f"{answer}.")
            reports.append(answer[1])
        primary, arbiter = reports
        return {
            "ydServer, from deciding to the answer's commit": primary.counts.order,
            "a commit, from sealing its batch": primary.counts.commit,
            "an fsync at the primary": primary.fsync,
            "an fsync at the arbiter": arbiter.fsync,
        } | ({"for comparison, an fsync in etcd": await self._peer.fsyncs()} if self._peer else {})


def _steps(samples: list[Sample], times: dict[int, timed_exchange.Times]) -> dict[str, Spread]:
    steps: defaultdict[str, list[float]] = defaultdict(list)
    for sample in samples:
        arrived, answered = times[sample.answer.local_id]
        # The write can hand the processor to ydServer, and return after the order has arrived.
        written = min(sample.returned, arrived)
        steps["sent late"].append(sample.called - sample.due)
        steps["ydapi packs and writes it"].append(written - sample.called)
        steps["ydServer decides and sends it"].append(arrived - written)
        steps["the exchange answers"].append(answered - arrived)
        steps["the answer is booked, committed and told"].append(sample.answered - answered)
    return {name: spread(seconds) for name, seconds in steps.items()}


def _inside(before: Distribution, after: Distribution, orders: int) -> Inside:
    count = sum(after.buckets) - sum(before.buckets)
    mean = (after.seconds - before.seconds) / max(count, 1)
    return Inside(round(mean * 1000, 3), round(count / orders, 2))


@asynccontextmanager
async def _taking_turns(
    cluster: ScratchCluster,
    request: measure.Request,
    settings: Settings,
    floors: bool,
    prepare: Callable[[], None] = lambda: None,
) -> AsyncIterator[Turns]:
    async def ours() -> Processes:
        prepare()
        return processes_of(cluster, await cluster.settle())

    async def leader(peer: etcd.Etcd) -> Processes:
        await peer.talk_to_the_leader()
        return peer.processes()

    async with AsyncExitStack() as stack:
        subjects = {OMS: Subject(request, ours)}
        if peer := await stack.enter_async_context(etcd.running()) if settings.etcd else None:
            subjects[ETCD] = Subject(peer.put, partial(leader, peer))
        for name in (FLOOR, GRPC_FLOOR) if floors else ():
            it = await stack.enter_async_context(floor.running(cluster.config, name == GRPC_FLOOR))
            subjects[name] = Subject(it.order, it.before_round)
        for name, subject in subjects.items():
            async with within(PATIENCE, f"the first answers of {name}"):
                await asyncio.gather(*(subject.request() for _ in range(_WARM_UP_REQUESTS)))
        yield Turns(cluster, peer, subjects, settings)


async def measure_pair(found: Comparison, settings: Settings, send_first: bool) -> None:
    """Runs the parts latency, throughput and load, as far as they were asked for."""
    parts = settings.parts
    async with (
        running(send_first=send_first, timed=Part.LATENCY in parts) as cluster,
        trading(cluster, settings.traded_percent) as pair,
        _taking_turns(cluster, pair.order, settings, settings.floors) as turns,
    ):
        if Part.LATENCY in parts:
            await turns.latency(found)
        if Part.THROUGHPUT in parts:
            found.throughput = await turns.throughput()
        if Part.LOAD in parts:
            found.load = await turns.load()


async def measure_orderflow(found: Comparison, settings: Settings, send_first: bool) -> None:
    accounts = settings.accounts
    daemon.allow_many_connections()
    async with AsyncExitStack() as stack:
        cluster = await stack.enter_async_context(
            running(accounts, _INSTRUMENTS_AN_ACCOUNT * accounts, send_first=send_first)
        )
        clients = [await stack.enter_async_context(cluster.connect(n)) for n in range(accounts)]
        load = OrderFlow(clients)
        prepare = partial(load.prepare, round(settings.seconds * _PREPARED_A_SECOND))
        async with _taking_turns(cluster, load.send_next, settings, False, prepare) as turns:
            found.orderflow = await turns.throughput()
        found.orderflow_requests = load.sent()


def ratios_to_etcd(found: Comparison) -> dict[str, dict[str, float]]:
    """By figure and subject. A time is divided by etcd's time for a write."""
    ratios: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for name, it in found.latency.items() if ETCD in found.latency else ():
        write = found.latency[ETCD].answer
        times = {"to_exchange": it.to_exchange, "answer": it.answer, "commit": it.commit}
        for what, time in times.items():
            if time and name != ETCD:
                ratios[f"{what}_median"][name] = round(time.median_ms / write.median_ms, 3)
                ratios[f"{what}_p99"][name] = round(time.p99_ms / write.p99_ms, 3)
    for prefix, rates in (("", found.throughput), ("orderflow_", found.orderflow)):
        for name, rate in rates.items() if ETCD in rates else ():
            if name != ETCD:
                per_second = rate.per_second / rates[ETCD].per_second
                cpu = rate.cpu_us[TOTAL] / rates[ETCD].cpu_us[TOTAL]
                ratios[f"{prefix}per_second"][name] = round(per_second, 3)
                ratios[f"{prefix}cpu"][name] = round(cpu, 3)
    return dict(ratios)
