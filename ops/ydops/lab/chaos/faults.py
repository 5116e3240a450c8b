"""The faults that a scratch cluster can be given, and the one repair for them all."""

import os
import signal
from collections.abc import Callable, Set
from contextlib import suppress

from ydcluster.config import DEFAULT_SEAT
from ydops.exchange import control
from ydops.lab.chaos.broker import Operator
from ydops.lab.chaos.network import Link
from ydops.lab.chaos.rig import Rig
from ydops.lab.chaos.traps import Effect, Point, Trap
from ydops.lab.chaos.trial import Trial, require
from ydops.lab.chaos.watch import Watch
from ydops.lab.load import Load
from ydproto.enums import Direction, Hedge
from ydproto.generated.seat_pb2 import SeatOrder
from ydproto.units import to_units
from ydstorage.store import Store


class ScratchTrial(Trial):
    def __init__(
        self,
        rig: Rig,
        watch: Watch,
        load: Load,
        operator: Operator,
        seed: int,
        say: Callable[[str], None],
    ) -> None:
        super().__init__(rig.config, watch, load, seed, say)
        self.rig = rig
        self.operator = operator
        self.sends_first = rig.config.trading.send_first
        self.duration = 0.0
        self._traps: list[Trap] = []
        self._hung: list[tuple[str, int]] = []
        self._is_cut = False

    @property
    def just_sent(self) -> Point:
        """The first moment at which the exchange has an order."""
        return Point.SENT_FIRST if self.sends_first else Point.SENT

    def describe(self, name: str) -> str:
        roles = {self.primary: f"primary {name}", self.standby: f"standby {name}"}
        return roles.get(name, "the arbiter" if name in self.config.hosts else f"the {name}")

    def _all(self, names: tuple[str, ...]) -> str:
        for name in names:
            require(self.rig.is_running(name), f"{name} had already stopped by itself")
        return " and ".join(map(self.describe, names))

    async def kill(self, *names: str) -> None:
        self.begin(f"SIGKILL of {self._all(names)}")
        for pid in [pid for name in names for pid in self.rig.pids(name)]:
            with suppress(ProcessLookupError):  # a deposed ydServer may just have exited
                os.kill(pid, signal.SIGKILL)
        await self.rig.until_stopped(*names)

    async def kill_server(self, name: str) -> None:
        pids = self.rig.pids(name)
        require(len(pids) == 2, f"{name} has no ydServer to kill")
        self.begin(f"SIGKILL of the ydServer of {self.describe(name)}")
        os.kill(pids[1], signal.SIGKILL)
        await self.wait("it is dead", lambda: pids[1] not in self.rig.pids(name))

    async def signal_guard(self, name: str, number: signal.Signals) -> None:
        self.begin(f"{number.name} of the guard of {self._all((name,))}")
        self.rig.processes[name].send_signal(number)
        await self.stops(name)

    async def stops(self, name: str) -> None:
        await self.wait(f"{name} stops", lambda: self.rig.has_stopped(name))

    def freeze(self, *names: str) -> None:
        self.begin(f"SIGSTOP of {self._all(names)}")
        for name in names:
            self.rig.signal(name, signal.SIGSTOP)

    def set_trap(self, name: str, point: Point, effect: Effect) -> Trap:
        self.begin(f"{self.describe(name)} {effect} when {point}")
        trap = Trap(self.config, name, point)
        trap.set(effect)
        self._traps.append(trap)
        return trap

    async def springs(self, trap: Trap) -> None:
        await self.wait("the fault happens", trap.has_sprung)

    async def trap(self, name: str, point: Point, effect: Effect) -> None:
        await self.springs(self.set_trap(name, point, effect))
        if effect is Effect.HANG:
            self._hung += [(name, server) for server in self.rig.pids(name)[1:]]

    async def cut(self, what: str, links: Set[Link]) -> None:
        assert self.rig.network
        self.begin(what)
        self._is_cut = True
        await self.rig.network.cut(links)

    async def place_outside(
        self, instrument: str, direction: Direction, price: float, lots: int = 1
    ) -> None:
        """An order of an account that the cluster does not have."""
        order = SeatOrder(account="outsider", instrument=instrument, direction=direction)
        order.hedge, order.price, order.volume = Hedge.SPECULATION, to_units(price), lots
        await control.place_external(self.config.exchange.address, DEFAULT_SEAT, order)

    def flip_a_bit(self, name: str) -> None:
        """In a batch of a stopped node's log, and in any stale copy of its page."""
        self.begin(f"a bit flips in the log of {self.describe(name)}")
        host = self.config.hosts[name]
        with Store.open(host.data, host.identity, readonly=True) as store:
            batch = store.read(self.random.randint(1, store.marks().committed), 1)[0]
        spoiled = bytearray(batch.data)
        spoiled[self.random.randrange(len(spoiled))] ^= 1 << self.random.randrange(8)
        content = (host.data / "data.mdb").read_bytes()
        require(batch.data in content, "the batch to be spoiled is not in the file")
        (host.data / "data.mdb").write_bytes(content.replace(batch.data, spoiled))

    def cut_off_file(self, name: str) -> None:
        self.begin(f"the data file of {self.describe(name)} is cut off")
        path = self.config.hosts[name].data / "data.mdb"
        os.truncate(path, path.stat().st_size // 2)

    async def heal(self) -> None:
        """Undoes every fault, starts what has stopped, and waits until the cluster is whole."""
        while self._traps:
            self._traps.pop().clear()
        if self._is_cut and self.rig.network:
            self._is_cut = False
            await self.rig.network.cut(set())
        for name in list(self.rig.processes):
            self.rig.signal(name, signal.SIGCONT)
            if not self.rig.is_running(name):
                await self.stops(name)
                self.rig.start(name)
        # For its first moments, a process that hangs looks well.
        await self.wait(
            "what hung is ended", lambda: all(p not in self.rig.pids(n) for n, p in self._hung)
        )
        self._hung.clear()
        await self.becomes_whole()

    async def heal_without_promotion(self) -> None:
        epoch = self.epoch
        await self.heal()
        self.epoch = epoch
        self.require_no_promotion()
