"""Copying one log to another, by Raft's rules.

One Append is outstanding for each follower. That is the back-pressure: a slow follower falls
behind on disk, and costs the sender no memory.
"""

from dataclasses import dataclass

from ydcluster.rules.log import Log
from ydcluster.rules.timing import Millis
from ydproto.generated.cluster_pb2 import Ack, Append
from ydstorage.batch import Batch, Point

APPEND_BYTES = 256 * 1024


@dataclass
class _Outstanding:
    prev_seq: int
    last_seq: int
    sent_at: Millis
    reaches_the_end: bool


class Feed:
    """The sending side, within one epoch."""

    def __init__(self, log: Log, follower_last: Point, resend_after: Millis) -> None:
        self._log = log
        self._resend_after = resend_after
        self._next = log.floor(follower_last).seq + 1
        self._outstanding: _Outstanding | None = None
        self.behind_since: Millis | None = None

    def next_append(self, now: Millis) -> Append | None:
        log = self._log
        if self._outstanding and now - self._outstanding.sent_at < self._resend_after:
            return None
        batches = log.read(self._next, APPEND_BYTES)
        if not batches:
            return None
        prev, last_seq = log.point_at(batches[0].first - 1), batches[-1].last
        self._outstanding = _Outstanding(prev.seq, last_seq, now, last_seq == log.last.seq)
        if self.behind_since is None:
            self.behind_since = now
        return Append(
            epoch=log.promised,
            prev_epoch=prev.epoch,
            prev_seq=prev.seq,
            batches=[batch.data for batch in batches],
            committed=log.committed,
        )

    def answered(self, ack: Ack) -> None:
        sent = self._outstanding
        if sent is None:
            return
        if ack.refused and ack.seq == sent.prev_seq:
            self._next = self._log.floor(Point(ack.hint_epoch, ack.hint_seq)).seq + 1
            self._outstanding = None
        elif not ack.refused and ack.seq > sent.prev_seq:
            self._next = ack.seq + 1
            self._outstanding = None
            if sent.reaches_the_end and ack.seq >= sent.last_seq:
                self.behind_since = None


def take(log: Log, append: Append) -> Ack:
    """The receiving side. The Ack may leave only once the log is on disk up to its `seq`."""
    assert append.epoch == log.promised
    prev = Point(append.prev_epoch, append.prev_seq)
    if not log.has(prev):
        hint = log.floor(prev)
        return Ack(
            epoch=append.epoch, refused=True, seq=prev.seq, hint_epoch=hint.epoch, hint_seq=hint.seq
        )
    matched = prev.seq
    for data in append.batches:
        batch = Batch.parse(data)
        assert batch.first == matched + 1
        if not log.has(Point(batch.epoch, batch.last)):
            if batch.first <= log.last.seq:
                log.cut(batch.first)
            log.append(batch)
        matched = batch.last
    log.commit(min(append.committed, matched))
    return Ack(epoch=append.epoch, seq=matched)
