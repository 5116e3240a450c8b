"""What one node knows of another, from its heartbeats."""

from ydcluster.consensus.timing import Millis, Timing
from ydproto.generated.cluster_pb2 import DOWN, PRIMARY, Echo, Heartbeat
from ydstorage.batch import Point

ARBITER_NAME = "arb"


class Peer:
    def __init__(self, name: str, timing: Timing) -> None:
        self.name = name
        self.heartbeat = Heartbeat()
        self.echo = Echo()
        self.has_started = False
        """At some time it has been in touch, and ready for its part."""
        self.heard = False
        self.in_touch = False
        """It is heard, and it hears us."""
        self.stuck = False
        """It is primary, and has said for a while that it cannot commit."""
        self.absence = "has not been heard"
        self._timing = timing
        self._heard_at: Millis = 0
        self._stuck_at: Millis | None = None
        self._echoed_at: Millis | None = None

    @property
    def last(self) -> Point:
        return Point(self.heartbeat.last_epoch, self.heartbeat.last_seq)

    @property
    def counts(self) -> bool:
        return self.in_touch and not self.heartbeat.forgetful

    def is_news(self, beat: Heartbeat) -> bool:
        """Each heartbeat comes by both paths, and one path may be slow."""
        if beat.run == self.heartbeat.run:
            return beat.number > self.heartbeat.number
        # Of two runs, the one that has heard from us more lately is the living one.
        return (
            beat.role == DOWN or not self.heard or beat.echo.sent_at > self.heartbeat.echo.sent_at
        )

    def hear(self, beat: Heartbeat, our_run: int, now: Millis, awake: Millis) -> None:
        if beat.role == DOWN:
            self.lose(beat.reason)
            return
        if not self.heard or beat.role != PRIMARY or beat.can_commit:
            self._stuck_at = None
        if beat.role == PRIMARY and not beat.can_commit and self._stuck_at is None:
            self._stuck_at = awake
        self.heartbeat = beat
        self.echo = Echo(run=beat.run, sent_at=beat.sent_at, received_at=now)
        self.heard = True
        self._heard_at = awake
        self._echoed_at = beat.echo.sent_at if beat.echo.run == our_run else None

    def lose(self, reason: str) -> None:
        self.heard = self.in_touch = False
        self.absence = reason

    def review(self, now: Millis, awake: Millis) -> None:
        timeout = self._timing.timeout
        if self.heard and awake - self._heard_at >= timeout:
            self.lose(f"has been silent for {timeout} ms")
        # By our own sending time: old heartbeats that queued while we were frozen prove nothing.
        self.in_touch = (
            self.heard and self._echoed_at is not None and now - self._echoed_at < timeout
        )
        self.has_started |= self.in_touch and (self.heartbeat.ready or self.name == ARBITER_NAME)
        self.stuck = self._stuck_at is not None and awake - self._stuck_at >= timeout // 2
