"""The exchange as a scenario's witness. A test can put another venue in its place."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from ydcluster.config import Config
from ydops.exchange import audit, control
from ydops.lab import promises
from ydops.lab.chaos.network import Plan
from ydproto.enums import TradingStatus


class Venue(Protocol):
    @property
    def seats(self) -> Plan:
        """The `seats` of cluster.toml. With none, the cluster uses the simulated exchange."""

    def audit_length(self) -> int:
        """How many events it has logged by now."""

    def events(self) -> list[audit.Event]: ...

    async def halt(self, config: Config, instruments: Sequence[str]) -> None:
        """No more ticks move these."""


class SimulatedVenue:
    def __init__(self, path: Path, offset: int = 0) -> None:
        """With an `offset`, its log begins at the first whole line after so many bytes."""
        self.seats: Plan = {}
        self._path, self._offset = path, offset
        self._read, self._lines = max(offset - 1, 0), -bool(offset)

    def audit_length(self) -> int:
        with self._path.open("rb") as file:
            file.seek(self._read)
            more = file.read()
        self._read += len(more)
        self._lines += more.count(b"\n")
        return max(self._lines, 0)

    def events(self) -> list[audit.Event]:
        return promises.read_audit(self._path, self._offset)

    async def halt(self, config: Config, instruments: Sequence[str]) -> None:
        for name in instruments:
            closed = TradingStatus.NO_TRADING
            await control.set_status(config.exchange.address, closed, instrument=name)
