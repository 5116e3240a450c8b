"""An account's holding of a stock option's underlying."""

from ydbooks.limits import Tally
from ydbooks.ticket import SHORT
from ydproto.generated.day_pb2 import Shares


class Stock:
    """Every figure counts shares."""

    def __init__(self, instrument: int) -> None:
        self.instrument = instrument
        self.held = self.locked = self.exec_allocated = 0
        self.is_known = False
        # What instructions that are still working would lock, unlock and deliver.
        self.locking = self.unlocking = self.exercising = 0
        self.covered_calls: dict[int, Tally] = {}
        """By their multiple."""

    def set(self, shares: Shares) -> None:
        if shares.HasField("locked"):
            self.locked = shares.locked
        elif not self.is_known:
            self.locked = max(self.locked, self._behind_positions)
        self.held, self.exec_allocated, self.is_known = shares.held, shares.exec_allocated, True

    @property
    def _behind_positions(self) -> int:
        return sum(size * calls.held[SHORT] for size, calls in self.covered_calls.items())

    @property
    def covered(self) -> int:
        """In use behind covered calls, held or ordered."""
        ordered = sum(size * calls.opening[SHORT] for size, calls in self.covered_calls.items())
        return self._behind_positions + ordered

    @property
    def free(self) -> int:
        taken = max(self.locked + self.locking, self.covered) + self.exercising
        return self.held + min(self.exec_allocated, 0) - taken

    @property
    def locked_unused(self) -> int:
        return self.locked - self.unlocking - self.covered

    def fact(self) -> Shares:
        return Shares(
            instrument=self.instrument,
            held=self.held,
            locked=self.locked,
            exec_allocated=self.exec_allocated,
        )
