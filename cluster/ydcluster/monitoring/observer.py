"""What one host can tell of the whole cluster from heartbeats. It decides nothing.

It does no I/O and reads no clock. One thread may ask while another tells.
"""

from bisect import bisect_right
from typing import NamedTuple

from ydcluster.config import Config
from ydcluster.consensus.timing import Millis
from ydproto.generated.cluster_pb2 import DOWN, PRIMARY, CopyLag, Heartbeat

MAX_MARKS = 1024


class _Mark(NamedTuple):
    """Records after the mark before, and up to `seq`, were committed no sooner than `at`."""

    seq: int
    at: Millis


class _Heard(NamedTuple):
    stance: Heartbeat
    at: Millis | None
    """None once it is known to be gone."""


class Observer:
    def __init__(self, config: Config) -> None:
        self._timeout = config.timing.timeout
        self._heard = {name: _Heard(Heartbeat(), None) for name in config.hosts}
        self._marks: list[_Mark] = []
        self._committed = 0
        self._primary_at: Millis | None = None

    def hear(self, name: str, stance: Heartbeat, now: Millis) -> None:
        """A peer's heartbeat, or this host's own stance."""
        before = self._heard[name].stance
        if stance.role == DOWN:
            self.lose(name)
            return
        if stance.run == before.run and 0 < stance.number <= before.number:
            return  # it has come by the other path already
        self._heard[name] = _Heard(stance, now)
        if self.primary(now) == name:
            self._primary_at = now
        if stance.committed > self._committed:
            self._committed = stance.committed
            self._mark(now)

    def lose(self, name: str) -> None:
        self._heard[name] = _Heard(self._heard[name].stance, None)

    def _mark(self, now: Millis) -> None:
        everyone_has = min(heard.stance.last_seq for heard in self._heard.values())
        marks = self._marks[_first_after(self._marks, everyone_has) :]
        if len(marks) == MAX_MARKS:
            pairs = zip(marks[::2], marks[1::2], strict=True)
            marks = [_Mark(later.seq, earlier.at) for earlier, later in pairs]
        self._marks = [*marks, _Mark(self._committed, now)]

    def primary(self, now: Millis) -> str | None:
        """The one that can commit, if this host hears it."""
        epoch = max(heard.stance.epoch for heard in self._heard.values())
        for name, (stance, at) in self._heard.items():
            is_fresh = at is not None and now - at < self._timeout
            if is_fresh and stance.role == PRIMARY and stance.can_commit and stance.epoch == epoch:
                return name
        return None

    def without_primary(self, now: Millis) -> Millis | None:
        """How long ago a primary last said that it could commit, if one ever did."""
        return None if self._primary_at is None else now - self._primary_at

    @property
    def is_paused(self) -> bool:
        return max(heard.stance.pauses for heard in self._heard.values()) % 2 == 1

    def can_fail_over(self, now: Millis) -> bool:
        primary = self.primary(now)
        if primary is None or self.is_paused:
            return False
        return self._heard[primary].stance.can_hand_over

    def lags(self, now: Millis) -> list[CopyLag]:
        """A host that has gone quiet counts as having what it last said it had."""
        marks, primary, lags = self._marks, self.primary(now), []
        for name, (stance, _) in self._heard.items():
            lag = CopyLag(node=name)
            if name != primary and (missing := marks[_first_after(marks, stance.last_seq) :]):
                lag.records, lag.ms = missing[-1].seq - stance.last_seq, max(0, now - missing[0].at)
            lags.append(lag)
        return lags


def _first_after(marks: list[_Mark], seq: int) -> int:
    return bisect_right(marks, seq, key=lambda mark: mark.seq)
