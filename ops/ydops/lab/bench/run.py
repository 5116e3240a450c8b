"""Runs the parts that were asked for. One that fails does not cost the others their figures."""

import os
import platform
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from statistics import median

import ydapi
from ydbooks.risk import checks
from ydcluster.transport.rpc import grpc
from ydops.backoffice.day.records import opening_batches
from ydops.lab.bench import core, failovers, growth, race, rig, targets
from ydops.lab.bench.day import Say, measure_day
from ydops.lab.bench.results import ETCD, OMS, Day, Memory, Part, Results, Settings
from ydproto.errors import SetupError

_RACES = Part.LATENCY, Part.THROUGHPUT, Part.LOAD
_CORE_ORDERS_A_SECOND = 20_000


class Bench:
    def __init__(self, settings: Settings, say: Say) -> None:
        cores = len(os.sched_getaffinity(0))
        machine = f"{cores} cores, {platform.platform()}, Python {platform.python_version()}"
        machine += ", uncompiled" if checks.__file__.endswith(".py") else ", compiled"
        self.results = Results(settings, machine)
        self._settings = settings
        self._say = say

    async def run(self) -> None:
        steps: list[tuple[tuple[Part, ...], Callable[[], Awaitable[None]]]] = [
            (_RACES, self._races),
            ((Part.CORE,), self._core),
            ((Part.GAPS,), self._gaps),
            ((Part.CLIENTS,), self._clients),
            ((Part.DAY,), self._day),
            ((Part.GROWTH,), self._growth),
        ]
        try:
            for parts, step in steps:
                if names := ", ".join(part for part in parts if part in self._settings.parts):
                    self._say(f"Measuring {names}")
                    try:
                        await step()
                    except (SetupError, OSError, ydapi.Error, grpc.aio.AioRpcError) as error:
                        self.results.failures.append(f"{names}: {error}")
        finally:
            self.results.targets = targets.judge(self.results)

    @asynccontextmanager
    async def _trading(self) -> AsyncIterator[tuple[rig.Rig, rig.Pair]]:
        async with (
            rig.running() as cluster,
            rig.trading(cluster, self._settings.traded_percent) as pair,
        ):
            self.results.send_first = cluster.config.trading.send_first
            self.results.timeout_ms = cluster.config.timing.timeout
            yield cluster, pair

    async def _races(self) -> None:
        async with self._trading() as ours, race.racing(*ours, self._settings) as it:
            for part, step in zip(_RACES, (it.latency, it.throughput, it.load), strict=True):
                if part in self._settings.parts:
                    await step(self.results)

    async def _core(self) -> None:
        opening = opening_batches(rig.inputs_of(1, 1, "unused"), datetime.now(UTC))
        orders = round(self._settings.seconds * _CORE_ORDERS_A_SECOND)
        rates = [
            core.orders_per_second(opening, orders, rig.PRICE) for _ in range(self._settings.rounds)
        ]
        self.results.core_per_second = round(median(rates))

    async def _gaps(self) -> None:
        async with self._trading() as ours:
            self.results.gaps_ms[OMS] = await failovers.gaps_ms(*ours, self._settings.failovers)
        if self._settings.etcd:
            self.results.gaps_ms[ETCD] = await failovers.etcd_gaps_ms()

    async def _clients(self) -> None:
        self.results.resumed = await failovers.resume(self._settings)

    async def _day(self) -> None:
        self.results.day = Day(Memory())
        await measure_day(self.results.day, self._settings, self._say)

    async def _growth(self) -> None:
        for orders in (self._settings.orders // targets.GROWTH, self._settings.orders):
            self.results.growth.append(await growth.measure_size(orders, self._settings))
