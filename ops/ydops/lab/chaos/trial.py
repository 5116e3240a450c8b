"""One scenario as it runs: what it can ask of the cluster, and the record of its faults."""

import asyncio
import time
from collections.abc import Callable
from random import Random

from ydcluster.config import Config
from ydops.cluster.status import Status
from ydops.lab.chaos.results import Fault
from ydops.lab.chaos.watch import Watch
from ydops.lab.load import Load

_POLL_SECONDS = 0.01


class WrongOutcome(Exception):
    """The cluster did not do what it should, or the fault did not happen."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise WrongOutcome(otherwise)


class Trial:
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
        """These three are as they were when the cluster was last whole."""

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
        """Until `name` itself reports that it is out of touch with `other`."""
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
        """For showing that something does not happen."""
        await asyncio.sleep(times * self.config.timing.timeout / 1000)

    async def takes_over(self, name: str | None = None) -> None:
        """By default, the standby."""
        name = name or self.standby
        await self.until(
            f"{name} takes over",
            lambda now: now.primary == name and now.trading and now.epoch > self.epoch,
        )
        await self.trades()

    async def carries_on(self) -> None:
        """The primary trades on for longer than a failover would take to begin."""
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
