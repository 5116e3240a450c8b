"""Where a scenario's cluster trades, and whose log is the evidence."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from ydcluster.config import Config
from ydops.exchange import audit, control
from ydops.lab import promises
from ydops.lab.scratch import Toml
from ydops.lab.stories import Story
from ydproto.enums import TradingStatus


class Venue(Protocol):
    """The exchange, as a source of evidence. A test can put another venue in its place."""

    @property
    def seats(self) -> Toml:
        """The `seats` of cluster.toml. With none, the cluster keeps those that it has."""

    @property
    def has_every_tick(self) -> bool:
        """True if the seats get every price, and never after the reports that follow it."""

    def audit_length(self) -> int:
        """How many events the venue has logged by now."""

    def events(self) -> list[audit.Event]: ...

    async def halt(self, config: Config, instruments: Sequence[str]) -> None:
        """Stops the ticks of these instruments."""

    def in_its_terms(self, stories: Sequence[Story]) -> Sequence[Story]:
        """The clients' records, with the IDs that `events` has."""


class SimulatedVenue:
    has_every_tick = True

    def __init__(self, path: Path, offset: int = 0) -> None:
        """Reads the audit log at `path`, from the first whole line after `offset` bytes."""
        self.seats: Toml = {}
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

    def in_its_terms(self, stories: Sequence[Story]) -> Sequence[Story]:
        return stories
