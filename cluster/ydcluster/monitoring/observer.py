"""What one host can tell of the whole cluster from heartbeats, for monitoring only.

Nothing here does I/O or reads a clock. One thread may ask while another passes on heartbeats.
"""

from bisect import bisect_right
from typing import NamedTuple

from ydcluster.config import Config
from ydcluster.consensus.timing import Millis
from ydproto.generated.cluster_pb2 import DOWN, PRIMARY, CopyLag, DayState, Heartbeat

MAX_MARKS = 1024


class _Mark(NamedTuple):
    """Records after the mark before, and up to `seq`, were committed no sooner than `at`."""

    seq: int
    at: Millis


class _Heard(NamedTuple):
    beat: Heartbeat
    at: Millis | None
    """When the heartbeat came, or None once its sender is known to be gone."""


class Observer:
    """Follows which host is the primary, and how far each copy lags."""

    def __init__(self, config: Config) -> None:
        self._timeout = config.timing.timeout
        self._heard = {name: _Heard(Heartbeat(), None) for name in config.hosts}
        self._marks: list[_Mark] = []
        self._committed = 0
        self._primary_at: Millis | None = None

    def hear(self, name: str, beat: Heartbeat, now: Millis) -> None:
        """Takes a peer's heartbeat, or this host's own."""
        before = self._heard[name].beat
        if beat.role == DOWN:
            self.lose(name)
            return
        if beat.run == before.run and 0 < beat.number <= before.number:
            return  # it has come by the other path already
        self._heard[name] = _Heard(beat, now)
        if beat.role == PRIMARY and self.primary(now) == name:
            self._primary_at = now
        if beat.committed > self._committed:
            self._committed = beat.committed
            self._mark(now)

    def lose(self, name: str) -> None:
        self._heard[name] = _Heard(self._heard[name].beat, None)

    def _mark(self, now: Millis) -> None:
        everyone_has = min(heard.beat.last_seq for heard in self._heard.values())
        marks = self._marks[_first_after(self._marks, everyone_has) :]
        if len(marks) == MAX_MARKS:
            pairs = zip(marks[::2], marks[1::2], strict=True)
            marks = [_Mark(later.seq, earlier.at) for earlier, later in pairs]
        self._marks = [*marks, _Mark(self._committed, now)]

    def primary(self, now: Millis) -> str | None:
        """The name of the primary, if this host hears one that can commit."""
        epoch = max([heard.beat.epoch for heard in self._heard.values()])
        for name, (beat, at) in self._heard.items():
            is_fresh = at is not None and now - at < self._timeout
            if is_fresh and beat.role == PRIMARY and beat.can_commit and beat.epoch == epoch:
                return name
        return None

    def without_primary(self, now: Millis) -> Millis | None:
        """How long ago a primary last said that it could commit, if one ever did."""
        return None if self._primary_at is None else now - self._primary_at

    @property
    def is_paused(self) -> bool:
        return max(heard.beat.pauses for heard in self._heard.values()) % 2 == 1

    def can_fail_over(self, now: Millis) -> bool:
        primary = self.primary(now)
        if primary is None or self.is_paused:
            return False
        return self._heard[primary].beat.can_hand_over

    def day(self, now: Millis) -> DayState:
        """The primary's trading day or, without a primary, the furthest that a server has named."""
        if primary := self.primary(now):
            return self._heard[primary].beat.day
        days = [heard.beat.day for heard in self._heard.values()]
        return max(days, key=lambda day: (day.trading_day, day.stage))

    def lags(self, now: Millis) -> list[CopyLag]:
        """Each copy's lag. A host that has gone quiet counts as having what it last said."""
        marks, primary, lags = self._marks, self.primary(now), []
        for name, (beat, _) in self._heard.items():
            lag = CopyLag(node=name)
            if name != primary and (missing := marks[_first_after(marks, beat.last_seq) :]):
                lag.records, lag.ms = missing[-1].seq - beat.last_seq, max(0, now - missing[0].at)
            lags.append(lag)
        return lags


def _first_after(marks: list[_Mark], seq: int) -> int:
    return bisect_right(marks, seq, key=lambda mark: mark.seq)
