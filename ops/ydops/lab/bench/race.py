"""The cluster, etcd and the floor, in alternate rounds so that the machine's noise hits each."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from statistics import median_low

from ydcluster.consensus.peer import ARBITER_NAME
from ydops.cluster import status
from ydops.lab.bench import etcd, floor, measure, rig, stamps
from ydops.lab.bench.measure import PATIENCE, RATE, Sample, latency_of, spread, within
from ydops.lab.bench.results import (
    ETCD,
    FLOOR,
    OMS,
    Inside,
    Latency,
    Point,
    Results,
    Settings,
    Spread,
    Stages,
    Throughput,
)
from ydproto.errors import SetupError
from ydproto.generated.cluster_pb2 import Distribution

_RATES = (200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000)
_OVERLOADED_MS = 50


class Race:
    def __init__(
        self,
        cluster: rig.Rig,
        peer: etcd.Etcd | None,
        requests: dict[str, measure.Request],
        settings: Settings,
    ) -> None:
        self._cluster = cluster
        self._peer = peer
        self._requests = requests
        self._rounds, self._seconds = settings.rounds, settings.seconds

    async def latency(self, results: Results) -> None:
        rounds: defaultdict[str, list[list[Sample]]] = defaultdict(list)
        before = await self._histograms()
        async with stamps.stamping(self._cluster.folder) as stamped:
            for name in self._turns():
                request = await self._ready(name)
                rounds[name].append(await measure.paced(request, RATE, self._seconds))
        after = await self._histograms()
        samples = {name: [s for each in its for s in each] for name, its in rounds.items()}
        arrivals = {
            OMS: spread(stamped[s.answer.local_id].arrived - s.due for s in samples[OMS]),
            FLOOR: spread(s.answer - s.due for s in samples[FLOOR]),
        }
        for name, its in samples.items():
            late = spread(s.called - s.due for s in its)
            medians = [latency_of(each).median_ms for each in rounds[name]]
            results.latency[name] = Latency(latency_of(its), late, arrivals.get(name), medians)
        inside = {name: _inside(before[name], after[name], len(samples[OMS])) for name in after}
        results.stages = Stages(_steps(samples[OMS], stamped), inside)

    async def throughput(self, results: Results) -> None:
        rounds: defaultdict[str, list[int]] = defaultdict(list)
        for name in self._turns():
            rounds[name].append(await measure.per_second(await self._ready(name), self._seconds))
        for name, rates in rounds.items():
            results.throughput[name] = Throughput(median_low(rates), rates)

    async def load(self, results: Results) -> None:
        """Each goes on to the next rate until it falls behind."""
        running = [name for name in self._requests if name != FLOOR]
        for rate in _RATES:
            for name in running.copy():
                request = await self._ready(name)
                answer = latency_of(await measure.paced(request, rate, self._seconds / 2))
                results.load.setdefault(name, []).append(Point(rate, answer))
                if answer.median_ms > _OVERLOADED_MS:
                    running.remove(name)

    def _turns(self) -> Iterator[str]:
        for _ in range(self._rounds):
            yield from self._requests

    async def _ready(self, name: str) -> measure.Request:
        await self._cluster.settle()
        if self._peer and name == ETCD:
            await self._peer.talk_to_the_leader()
        return self._requests[name]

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


def _steps(samples: list[Sample], stamped: dict[int, stamps.Stamp]) -> dict[str, Spread]:
    steps: defaultdict[str, list[float]] = defaultdict(list)
    for sample in samples:
        arrived, answered = stamped[sample.answer.local_id]
        # The write can hand the processor to ydServer, and return after the order has arrived.
        written = min(sample.returned, arrived)
        steps["sent late"].append(sample.called - sample.due)
        steps["ydapi packs and writes it"].append(written - sample.called)
        steps["ydServer decides and sends it"].append(arrived - written)
        steps["the exchange answers"].append(answered - arrived)
        steps["the answer is booked, committed and told"].append(sample.answered - answered)
    return {name: spread(times) for name, times in steps.items()}


def _inside(before: Distribution, after: Distribution, orders: int) -> Inside:
    count = sum(after.buckets) - sum(before.buckets)
    mean = (after.seconds - before.seconds) / max(count, 1)
    return Inside(round(mean * 1000, 3), round(count / orders, 2))


@asynccontextmanager
async def racing(cluster: rig.Rig, pair: rig.Pair, settings: Settings) -> AsyncIterator[Race]:
    async with AsyncExitStack() as stack:
        requests: dict[str, measure.Request] = {OMS: pair.order}
        if peer := await stack.enter_async_context(etcd.running()) if settings.etcd else None:
            requests[ETCD] = peer.put
        requests[FLOOR] = (await stack.enter_async_context(floor.running(cluster.folder))).order
        for name, request in requests.items():
            async with within(PATIENCE, f"the first answers of {name}"):
                await asyncio.gather(*(request() for _ in range(200)))
        yield Race(cluster, peer, requests, settings)
