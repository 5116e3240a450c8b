"""What a scenario is written with: the run, its faults and its waits."""

import asyncio
import os
import signal
import time
from collections.abc import Awaitable, Callable, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, field
from random import Random
from typing import Any

from ydcluster.config import DEFAULT_SEAT, Config
from ydops.cluster.status import Status
from ydops.exchange import control
from ydops.exchange.ctp.broker import SEAT as FRONTS_SEAT
from ydops.lab.chaos.failpoints import Effect, Failpoint, Point
from ydops.lab.chaos.monitor import Watch
from ydops.lab.chaos.network import Link, Network
from ydops.lab.chaos.results import Fault
from ydops.lab.chaos.traders import Operator, VariedTrader
from ydops.lab.load import Load, Trader
from ydops.lab.processes import family_of
from ydops.lab.scratch import ScratchCluster
from ydproto.enums import Direction, Hedge
from ydproto.generated.seat_pb2 import SeatOrder
from ydproto.units import to_units
from ydstorage.store import Store

SIMULATED, CTP = "simulated", "ctp"
"""The kinds of seat on which a scenario can run."""

_POLL_SECONDS = 0.01


class WrongOutcome(Exception):
    """The cluster did not do what it should, or the fault did not happen."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise WrongOutcome(otherwise)


class Run:
    """One scenario as it runs: what it can wait for, and the record of its faults."""

    def __init__(
        self, config: Config, watch: Watch, load: Load, seed: int, say: Callable[[str], None]
    ) -> None:
        self.config = config
        self.watch = watch
        self.load = load
        self.seed = seed
        self.random = Random(seed)
        self.say = say
        self.faults: list[Fault] = []
        self.notes: list[str] = []
        self.patience = 30.0
        """Seconds after which a wait counts as one that would never end."""
        self.primary = self.standby = ""
        self.epoch = 0
        """The primary, standby and epoch are those of when the cluster was last whole."""

    def begin(self, fault: str) -> None:
        self.faults.append(Fault(fault, time.monotonic()))
        self.say(fault)

    async def wait(self, what: str, happened: Callable[[], object]) -> None:
        deadline = time.monotonic() + self.patience
        while not happened():
            if time.monotonic() > deadline:
                why = self.watch.status().why
                raise WrongOutcome(f"Waited {self.patience:g} s in vain until {what}. {why}")
            await asyncio.sleep(_POLL_SECONDS)

    async def until(self, what: str, wanted: Callable[[Status], object]) -> Status:
        since = time.monotonic()
        await self.wait(what, lambda: wanted(self.watch.status(since)))
        return self.watch.status(since)

    async def misses(self, name: str, other: str, since: float | None = None) -> None:
        """Waits until `name` itself reports that it is out of touch with `other`."""
        asked_after = since or time.monotonic()

        def has_noticed() -> bool:
            report = self.watch.answer(name, asked_after)
            return not isinstance(report, str) and other not in report.stance.in_touch

        await self.wait(f"{name} misses {other}", has_noticed)

    async def trades(self, orders: int = 5) -> None:
        try:
            await self.load.until_each_has_traded(orders, self.patience)
        except TimeoutError:
            why = self.watch.status().why
            raise WrongOutcome(f"No trading for {self.patience:g} s. {why}") from None
        for trader in self.load.traders:
            require(not trader.failure, f"{trader.client.account.id} gave up: {trader.failure}")

    async def outlast_timeout(self, times: float = 2) -> None:
        """Sleeps for that many heartbeat timeouts, to show that something does not happen."""
        await asyncio.sleep(times * self.config.timing.timeout / 1000)

    async def takes_over(self, name: str | None = None) -> None:
        """Waits until that node, by default the standby, is the primary and trades."""
        name = name or self.standby
        await self.until(
            f"{name} takes over",
            lambda now: now.primary == name and now.trading and now.epoch > self.epoch,
        )
        await self.trades()

    async def carries_on(self) -> None:
        """Requires that the primary trades on for longer than a failover would take to begin."""
        await self.outlast_timeout()
        await self.trades()
        self.require_no_promotion()

    def require_no_promotion(self) -> None:
        if self.watch.epoch != self.epoch:
            why = next(c.why for c in self.watch.changes if (c.epoch or 0) > self.epoch)
            raise WrongOutcome(f"Epoch {self.watch.epoch} began without need: {why}")

    async def becomes_whole(self) -> None:
        def is_whole(now: Status) -> bool:
            return now.is_whole and all(n.role == n.should_be for n in now.nodes.values())

        await self.until("every host has rejoined", is_whole)
        await self.trades()
        now = await self.until("every host has rejoined", is_whole)
        assert now.primary
        self.primary, self.standby, self.epoch = now.primary, other_than(now.primary), now.epoch
        for fault in self.faults:
            fault.healed_at = fault.healed_at or time.monotonic()


def other_than(server: str) -> str:
    return "b" if server == "a" else "a"


class ScratchRun(Run):
    """A run on a scratch cluster: the faults that it can inject, and one repair for them all."""

    def __init__(
        self,
        cluster: ScratchCluster,
        network: Network | None,
        watch: Watch,
        load: Load,
        operator: Operator,
        seed: int,
        say: Callable[[str], None],
    ) -> None:
        super().__init__(cluster.config, watch, load, seed, say)
        self.cluster = cluster
        self._network = network
        self.operator = operator
        self.sends_first = cluster.config.trading.send_first
        self.duration = 0.0
        self._failpoints: list[Failpoint] = []
        self._hung: list[tuple[str, int]] = []
        self._is_cut = False

    @property
    def is_on_ctp(self) -> bool:
        return self.config.seats[0].kind == CTP

    @property
    def just_sent(self) -> Point:
        """The first moment at which the exchange has an order."""
        return Point.SENT_FIRST if self.sends_first else Point.SENT

    def describe(self, name: str) -> str:
        roles = {self.primary: f"primary {name}", self.standby: f"standby {name}"}
        return roles.get(name, "the arbiter" if name in self.config.hosts else f"the {name}")

    def _all(self, names: tuple[str, ...]) -> str:
        for name in names:
            require(self.cluster.is_running(name), f"{name} had already stopped by itself")
        return " and ".join(map(self.describe, names))

    async def kill(self, *names: str) -> None:
        self.begin(f"SIGKILL of {self._all(names)}")
        for pid in [pid for name in names for pid in family_of(self.cluster.processes[name].pid)]:
            with suppress(ProcessLookupError):  # a deposed ydServer may just have exited
                os.kill(pid, signal.SIGKILL)
        await self.cluster.until_stopped(*names)

    async def kill_server(self, name: str) -> None:
        pids = self.cluster.pids(name)
        require(len(pids) == 2, f"{name} has no ydServer to kill")
        self.begin(f"SIGKILL of the ydServer of {self.describe(name)}")
        os.kill(pids[1], signal.SIGKILL)
        await self.wait("it is dead", lambda: pids[1] not in self.cluster.pids(name))

    async def signal_guard(self, name: str, number: signal.Signals) -> None:
        self.begin(f"{number.name} of the guard of {self._all((name,))}")
        self.cluster.processes[name].send_signal(number)
        await self.stops(name)

    async def stops(self, name: str) -> None:
        await self.wait(f"{name} stops", lambda: self.cluster.has_stopped(name))

    def freeze(self, *names: str) -> None:
        self.begin(f"SIGSTOP of {self._all(names)}")
        for name in names:
            self.cluster.signal(name, signal.SIGSTOP)

    def arm(self, name: str, point: Point, effect: Effect) -> Failpoint:
        self.begin(f"{self.describe(name)} {effect} when {point}")
        failpoint = Failpoint(self.config, name, point)
        failpoint.set(effect)
        self._failpoints.append(failpoint)
        return failpoint

    async def until_triggered(self, failpoint: Failpoint) -> None:
        await self.wait("the fault happens", failpoint.has_triggered)

    async def inject(self, name: str, point: Point, effect: Effect) -> None:
        await self.until_triggered(self.arm(name, point, effect))
        if effect is Effect.HANG:
            self._hung += [(name, server) for server in self.cluster.pids(name)[1:]]

    async def cut(self, what: str, links: Set[Link]) -> None:
        assert self._network
        self.begin(what)
        self._is_cut = True
        await self._network.cut(links)

    async def place_outside(
        self, instrument: str, direction: Direction, price: float, lots: int = 1
    ) -> None:
        """Places an order at the exchange for an account that the cluster does not have."""
        order = SeatOrder(account="outsider", instrument=instrument, direction=direction)
        order.hedge, order.price, order.volume = Hedge.SPECULATION, to_units(price), lots
        seat = FRONTS_SEAT if self.is_on_ctp else DEFAULT_SEAT
        await control.place_external(self.config.exchange.address, seat, order)

    def flip_a_bit(self, name: str) -> None:
        """Flips a bit in a batch of a stopped node's log, and in any stale copy of its page."""
        self.begin(f"a bit flips in the log of {self.describe(name)}")
        host = self.config.hosts[name]
        with Store.open(host.data, host.identity, readonly=True) as store:
            batch = store.read(self.random.randint(1, store.marks().committed), 1)[0]
        damaged = bytearray(batch.data)
        damaged[self.random.randrange(len(damaged))] ^= 1 << self.random.randrange(8)
        content = (host.data / "data.mdb").read_bytes()
        require(batch.data in content, "the batch to be damaged is not in the file")
        (host.data / "data.mdb").write_bytes(content.replace(batch.data, damaged))

    def cut_off_file(self, name: str) -> None:
        self.begin(f"the data file of {self.describe(name)} is cut off")
        path = self.config.hosts[name].data / "data.mdb"
        os.truncate(path, path.stat().st_size // 2)

    async def heal(self) -> None:
        """Undoes every fault, starts what has stopped, and waits until the cluster is whole."""
        while self._failpoints:
            self._failpoints.pop().clear()
        if self._is_cut and self._network:
            self._is_cut = False
            await self._network.cut(set())
        for name in list(self.cluster.processes):
            self.cluster.signal(name, signal.SIGCONT)
            if not self.cluster.is_running(name):
                await self.stops(name)
                self.cluster.start(name)
        # For its first moments, a process that hangs looks well.
        await self.wait(
            "what hung is ended", lambda: all(p not in self.cluster.pids(n) for n, p in self._hung)
        )
        self._hung.clear()
        await self.becomes_whole()

    async def heal_without_promotion(self) -> None:
        epoch = self.epoch
        await self.heal()
        self.epoch = epoch
        self.require_no_promotion()


Steps = Callable[[ScratchRun], Awaitable[None]]


@dataclass(frozen=True)
class Scenario:
    name: str
    about: str
    steps: Steps | None
    """None for a scenario that is run in another way."""
    seats: tuple[str, ...] = (SIMULATED, CTP)
    cuts_links: bool = False
    backup_path: bool = False
    is_long: bool = False
    """True if it can run for hours and on any tables. Then the daemons' growth is judged."""
    trader: type[Trader] = VariedTrader
    timing: Mapping[str, float] = field(default_factory=dict)
    pause: float = 0.02
    """The mean seconds between a trader's requests."""
    duration: float = 0.0
    """Its seconds, unless --duration says otherwise."""


def scenario(name: str, **needs: Any) -> Callable[[Steps], Scenario]:
    """Makes a scenario of the decorated function, whose docstring is what --list prints."""
    return lambda steps: Scenario(name, " ".join((steps.__doc__ or "").split()), steps, **needs)
