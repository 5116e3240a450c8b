"""Copying one log to another, by Raft's rules.

One Append is outstanding for each follower. That is the back-pressure: a slow follower falls
behind on disk, and costs the sender no memory.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ydcluster.consensus.log import Log
from ydcluster.consensus.peer import ARBITER_NAME, Peer
from ydcluster.consensus.timing import Millis, Timing
from ydproto.generated.cluster_pb2 import (
    ARBITER,
    CANDIDATE,
    PRIMARY,
    Ack,
    Append,
    PeerMessage,
    Role,
)
from ydstorage.batch import Batch, Point

APPEND_BYTES = 256 * 1024


@dataclass
class _Outstanding:
    prev_seq: int
    last_seq: int
    sent_at: Millis
    reaches_the_end: bool


class Sender:
    """The sending side, within one epoch."""

    def __init__(self, log: Log, follower_last: Point, resend_after: Millis, pace: Millis) -> None:
        self._log = log
        self._resend_after = resend_after
        self._pace = pace
        self._rest_until: Millis | None = None
        # Its last batch again: it may have come by another way, and only an Ack counts.
        self._next = max(log.last_shared(follower_last).seq, 1)
        self._outstanding: _Outstanding | None = None
        self.behind_since: Millis | None = None

    def next_append(self, now: Millis) -> Append | None:
        log = self._log
        if self._outstanding and now - self._outstanding.sent_at < self._resend_after:
            return None
        if self._rest_until is not None and now < self._rest_until:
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
            self._next = self._log.last_shared(Point(ack.hint_epoch, ack.hint_seq)).seq + 1
            self._outstanding = None
        elif not ack.refused and ack.seq > sent.prev_seq:
            self._next = ack.seq + 1
            self._outstanding = None
            if sent.reaches_the_end and ack.seq >= sent.last_seq:
                self.behind_since, self._rest_until = None, sent.sent_at + self._pace


def take(log: Log, append: Append) -> Ack:
    """The receiving side. The Ack may leave only once the log is on disk up to its `seq`."""
    assert append.epoch == log.promised
    prev = Point(append.prev_epoch, append.prev_seq)
    if not log.has(prev):
        hint = log.last_shared(prev)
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
    return Ack(epoch=append.epoch, seq=matched, forgetful=log.forgetful)


class Replicator:
    """One node's feeds and acknowledgements, within one epoch."""

    def __init__(self, name: str, log: Log, peers: Mapping[str, Peer], timing: Timing) -> None:
        self.peer_has = 0
        """For a primary: how much of its log another host has on disk."""
        self._name = name
        self._log = log
        self._peers = peers
        self._timing = timing
        self._resend_after = min(4 * timing.heartbeat, timing.timeout // 2)
        self._senders: dict[str, Sender] = {}
        self._owed: dict[str, Ack] = {}

    def on_append(self, sender: str, append: Append) -> None:
        self._owed[sender] = take(self._log, append)

    def on_ack(self, sender: str, ack: Ack) -> bool:
        """Whether it counts towards a commit."""
        if feed := self._senders.get(sender):
            feed.answered(ack)
        if counts := not (ack.refused or ack.forgetful):
            self.peer_has = max(self.peer_has, ack.seq)
        return counts

    def start_over(self, peer: str) -> None:
        self._senders.pop(peer, None)

    def count_commit(self) -> None:
        log = self._log
        on_two_disks = min(log.synced_seq, self.peer_has) if self._peers else log.synced_seq
        # An older epoch's batch could still be outvoted; it commits with the first of ours.
        if on_two_disks > log.committed and log.point_at(on_two_disks).epoch == log.promised:
            log.commit(on_two_disks)

    def messages(self, role: Role.ValueType, now: Millis) -> list[PeerMessage]:
        out = []
        for name, peer in self._peers.items():
            ack = self._owed.get(name)
            if ack is not None and (ack.refused or ack.seq <= self._log.synced_seq):
                out.append(PeerMessage(sender=self._name, to=name, ack=self._owed.pop(name)))
            if not self._should_send(role, peer, now):
                self.start_over(name)
                continue
            if name not in self._senders:
                # No commit waits for the relay, so it gathers batches and spares the processors.
                is_relay = role == ARBITER and peer.heartbeat.role != CANDIDATE
                pace = self._timing.heartbeat // 2 if is_relay else 0
                self._senders[name] = Sender(self._log, peer.last, self._resend_after, pace)
            if append := self._senders[name].next_append(now):
                out.append(PeerMessage(sender=self._name, to=name, append=append))
        return out

    def _should_send(self, role: Role.ValueType, peer: Peer, now: Millis) -> bool:
        log, beat = self._log, peer.heartbeat
        if not peer.heard or beat.role == PRIMARY:
            return False
        if beat.role == CANDIDATE:
            return log.vouches and beat.partner == self._name and beat.epoch == log.promised
        if log.last.epoch < log.promised or not log.promised:
            return False  # not yet known to be a prefix of this epoch's log
        if role != PRIMARY:
            return role == ARBITER
        if peer.name == ARBITER_NAME:
            return True
        # The backup path: straight to the standby, unless the arbiter is relaying promptly.
        if not self._peers[ARBITER_NAME].counts or ARBITER_NAME not in beat.in_touch:
            return True
        relay = self._senders.get(ARBITER_NAME)
        behind_since = relay.behind_since if relay else None
        return behind_since is not None and now - behind_since > self._timing.heartbeat
