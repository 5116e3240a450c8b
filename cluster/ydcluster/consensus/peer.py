"""What one node knows of another, from its heartbeats."""

from typing import Final

from ydcluster.consensus.timing import NEVER, Millis, Timing
from ydproto.generated.cluster_pb2 import DOWN, PRIMARY, Heartbeat
from ydstorage.batch import Point

ARBITER_NAME: Final = "arb"


class Peer:
    """Another host, as its heartbeats show it."""

    def __init__(self, name: str, timing: Timing) -> None:
        self.name = name
        self.heartbeat = Heartbeat()
        """The latest that has come."""
        self.received_at: Millis = 0
        # Parts of that heartbeat which every step reads.
        self.role: int = DOWN
        self.is_forgetful = self.reaches_arbiter = False
        self.has_started = False
        """True once the peer has been in touch, and ready for its part."""
        self.heard = False
        self.in_touch = False
        """True while we hear the peer, and it hears us."""
        self.stuck = False
        """True if the peer is the primary, and has said for a while that it cannot commit."""
        self.is_unchanged = False
        """True if its latest heartbeat said what the one before did."""
        self.absence = "has not been heard"
        """Why the peer is not heard, in words to follow its name."""
        self._timing = timing
        self._said: tuple[object, ...] = ()
        self._heard_at: Millis = 0
        self._stuck_at: Millis | None = None
        self._echoed_at: Millis | None = None

    @property
    def last(self) -> Point:
        return Point(self.heartbeat.last_epoch, self.heartbeat.last_seq)

    @property
    def counts(self) -> bool:
        """True if the peer can take part in a commit or an election."""
        return self.in_touch and not self.is_forgetful

    def is_news(self, beat: Heartbeat) -> bool:
        """False for a repeated or overtaken heartbeat, as the slower path may bring."""
        if beat.run == self.heartbeat.run:
            return beat.number > self.heartbeat.number
        # Of two runs, the one that has heard from us more lately is the living one.
        return (
            beat.role == DOWN or not self.heard or beat.echo.sent_at > self.heartbeat.echo.sent_at
        )

    def hear(self, beat: Heartbeat, our_run: int, now: Millis, awake: Millis) -> None:
        role = beat.role
        if role == DOWN:
            self.lose(beat.reason)
            return
        cannot_commit = role == PRIMARY and not beat.can_commit
        if not self.heard or not cannot_commit:
            self._stuck_at = None
        if cannot_commit and self._stuck_at is None:
            self._stuck_at = awake
        self.heartbeat, self.received_at = beat, now
        self.role, self.is_forgetful = role, beat.forgetful
        in_touch = beat.in_touch[:]
        self.reaches_arbiter = ARBITER_NAME in in_touch
        said = (
            beat.run, role, beat.epoch, beat.last_epoch, beat.last_seq, beat.committed,
            beat.invites, beat.reason, beat.partner, in_touch, cannot_commit, beat.ready,
            beat.reaches_seat, self.is_forgetful, beat.pauses, beat.level,
        )  # fmt: skip
        self.is_unchanged, self._said = said == self._said, said
        self.heard = True
        self._heard_at = awake
        echo = beat.echo
        self._echoed_at = echo.sent_at if echo.run == our_run else None

    def lose(self, reason: str) -> None:
        self.heard = self.in_touch = False
        self.absence = reason

    def review(self, now: Millis, awake: Millis) -> Millis:
        """Applies the timeouts, and returns how long it is until the next of them runs out."""
        timeout, left = self._timing.timeout, NEVER
        if self.heard and awake - self._heard_at >= timeout:
            self.lose(f"has been silent for {timeout} ms")
        self.in_touch = False
        if self.heard:
            left = self._heard_at + timeout - awake
            # By our own sending time: heartbeats that queued while we were frozen prove nothing.
            if self._echoed_at is not None and now - self._echoed_at < timeout:
                self.in_touch = True
                left = min(left, self._echoed_at + timeout - now)
        if self.in_touch and not self.has_started:
            self.has_started = self.heartbeat.ready or self.name == ARBITER_NAME
        self.stuck = self._stuck_at is not None and awake - self._stuck_at >= timeout // 2
        if self._stuck_at is not None and not self.stuck:
            left = min(left, self._stuck_at + timeout // 2 - awake)
        return left
