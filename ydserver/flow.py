"""Keeps the trading state in step with the log: by following it, or as primary by writing it."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from mypy_extensions import mypyc_attr

from ydcluster.consensus.node import Node
from ydcluster.consensus.timing import Millis
from ydproto.framing import as_field
from ydproto.generated.cluster_pb2 import PRIMARY
from ydproto.generated.flow_pb2 import EpochStarted, LevelRaised, Record, Records
from ydserver import origin
from ydserver.history import History, Shelves
from ydserver.meters import Meters
from ydserver.records import records_in
from ydserver.trading.apply import apply
from ydserver.trading.decide import send_first
from ydserver.trading.orders import Unanswered
from ydserver.trading.state import NEW_DAY, Notice, State
from ydstorage.batch import MAX_PAYLOAD

logger = logging.getLogger(__name__)

MAX_BATCH_RECORDS = 2048

_RECORDS = Records.RECORDS_FIELD_NUMBER

_FOLLOW_BYTES = 32 * 1024
"""Applied at a time, so that heartbeats stay punctual during a long replay."""

_ANSWER_EXPECTED: Millis = 10
_UNHURRIED = 256

_READY_WITHIN = 8 * MAX_BATCH_RECORDS


@dataclass
@mypyc_attr(serializable=True)
class Saved:
    """All that has come of the records so far."""

    state: State = field(default_factory=State)
    untold: deque[tuple[int, Notice]] = field(default_factory=deque)
    """Each waits for the commit of that sequence number."""
    shelves: Shelves = field(default_factory=Shelves)


class Flow:
    def __init__(
        self,
        node: Node,
        read_page: Callable[[bytes], bytes],
        wall_time: Callable[[], Millis],
        meters: Meters,
        saved: Saved,
    ) -> None:
        self.state = saved.state
        self.history = History(node.log, read_page, saved.shelves)
        self.wall_time = wall_time
        self.meters = meters
        self.sends_first = False
        self.foresee: Callable[[Record], None] | None = None
        """It is shown each new record before that is applied."""
        self._node = node
        self._log = node.log
        self._epoch_start: int | None = None
        self._unsealed: list[bytes] = []
        """Each is a field of a Records message."""
        self._origin = b""
        self._origins: dict[int, bytes] = {}
        """Each is kept once the record that opens its day is committed."""
        self._unrecoverable: deque[int] = deque()
        """Uncommitted records that a new primary could not read back from the seat."""
        self._tags: dict[int, bytes] = {}
        """Of the uncommitted orders that may be sent first, by sequence number."""
        self._unhurried = 0
        """How many of the unsealed records are such orders, or marks."""
        self._hurry_at: Millis | None = None
        self._untold = saved.untold

    @property
    def is_leading(self) -> bool:
        """This ydServer may decide: it is primary, and all that it inherited is committed."""
        return self._epoch_start is not None and self.is_committed(self._epoch_start)

    @property
    def has_room(self) -> bool:
        return len(self._unsealed) < MAX_BATCH_RECORDS

    @property
    def is_behind(self) -> bool:
        return self.state.seq < self._goal

    @property
    def _goal(self) -> int:
        # Nothing is ever cut from a primary's log, so it may run ahead of the commit.
        return self._log.last.seq if self._node.role == PRIMARY else self._log.committed

    def is_committed(self, seq: int) -> bool:
        return seq <= self._log.committed

    def saved(self) -> Saved | None:
        """Not a copy. None unless the state stands at the end of a batch."""
        return None if self._unsealed else Saved(self.state, self._untold, self.history.shelves)

    def follow(self, now: Millis) -> None:
        """Apply some of what the log holds, and start the epoch once a new primary has it all."""
        node, state = self._node, self.state
        if self.is_behind:
            for batch in self._log.read(state.seq + 1, _FOLLOW_BYTES):
                if batch.last > self._goal:
                    break
                assert batch.first <= state.seq + 1  # a day may begin within a batch
                for record in records_in(batch)[state.seq + 1 - batch.first :]:
                    self._apply(record if state.day.parts else origin.without_the_old_day(record))
                assert batch.last == state.seq
                if state.day.walks:
                    break  # a sweep's records are far more work than their size
        if state.day.refreshed < len(state.day.traders):
            state.day.refresh_some_ledgers()
        node.ready = self._log.committed - state.seq < _READY_WITHIN
        if node.role == PRIMARY and self._epoch_start is None and not self.is_behind:
            started = EpochStarted(
                epoch=self._log.promised,
                node=node.name,
                reason=node.promotion.reason,
                wall_time=self.wall_time(),
                detect_ms=node.promotion.unheard_for,
                elect_ms=now - node.promotion.stood_at,
            )
            self._epoch_start = self.record(Record(epoch_started=started))
        if state.level < node.level and self._epoch_start is not None:
            self._raise_level()
        node.flow_level = state.level

    def level_waits_for(self) -> list[str]:
        """The hosts that keep the flow below this release's feature level."""
        node = self._node
        if node.role != PRIMARY or self.state.level >= node.level:
            return []
        return sorted(name for name, level in node.levels().items() if level < node.level)

    def _raise_level(self) -> None:
        if (level := min(self._node.levels().values())) > self.state.level:
            logger.info("every host reads feature level %d, so the flow is raised to it", level)
            self.record(Record(level_raised=LevelRaised(level=level)))

    def record(self, record: Record) -> int:
        """Apply a new record at once, so the next decision sees it. Returns its sequence number."""
        assert self._node.role == PRIMARY
        if self.foresee:
            self.foresee(record)
        self._unsealed.append(as_field(_RECORDS, record.SerializeToString()))
        self._apply(record)
        seq = self.state.seq
        self.meters.recorded(record, seq)
        if record.HasField("marks"):
            self._unhurried += 1  # an order that is recovered is not checked, and needs none
        elif self.sends_first and not record.HasField("report"):
            if send_first.is_recoverable(record):
                self._tags[seq] = send_first.tag_of(record)
                self._unhurried += 1
            else:
                self._unrecoverable.append(seq)
        return seq

    def may_send(self, seq: int) -> bool:
        """A request may leave once all that it rests on is committed, or can be recovered."""
        committed, unrecoverable = self._log.committed, self._unrecoverable
        if seq <= committed:
            return True
        is_clear = not unrecoverable or seq < unrecoverable[0]
        return is_clear and seq in self._tags and seq <= committed + send_first.MOST_AHEAD

    def tag(self, request: Unanswered) -> bytes:
        """For a request that is leaving: what a primary that lacks its record would need."""
        if not self.is_committed(request.seq):
            return self._tags[request.seq]
        is_plain = self.sends_first and not (request.is_cancel or request.order.ticket.flag)
        return send_first.tag_of_committed(request.order) if is_plain else b""

    def seal(self, now: Millis) -> bool:
        """Whatever arrived during one commit forms the next batch."""
        log = self._log
        # An order that was sent first waits a moment for its answer, so that both take one commit.
        # Marks wait for company likewise, or they would keep the disk busy when an order comes.
        if not 0 < len(self._unsealed) == self._unhurried < _UNHURRIED:
            self._hurry_at = None
        elif self._hurry_at is None or now < self._hurry_at:
            self._hurry_at = self._hurry_at or now + _ANSWER_EXPECTED
            return False
        if not self._unsealed or (log.last.epoch == log.promised and log.committed < log.last.seq):
            return False
        count = min(len(self._unsealed), MAX_BATCH_RECORDS)
        while len(payload := b"".join(self._unsealed[:count])) > MAX_PAYLOAD:
            assert count > 1
            count //= 2
        del self._unsealed[:count]
        self._unhurried, self._hurry_at = 0, None
        self._node.append(count, payload)
        self.meters.sealed(log.last.seq)
        return True

    def publish(self) -> set[int]:
        """Move committed notifications into the history. Returns the accounts that have news."""
        accounts = set()
        while self._untold and self.is_committed(self._untold[0][0]):
            seq, notice = self._untold.popleft()
            account, frame = notice
            if notice == NEW_DAY:
                self.history.start_day()
                if page := self._origins.pop(seq, None):
                    self._log.keep_page(origin.KEY, page)
            else:
                self.history.add(account, frame)
                accounts.add(account)
        committed, tags = self._log.committed, self._tags
        self.meters.committed(committed)
        if tags and next(iter(tags)) <= committed:
            self._tags = {seq: tag for seq, tag in tags.items() if seq > committed}
        while self._unrecoverable and self._unrecoverable[0] <= committed:
            self._unrecoverable.popleft()
        return accounts

    def _apply(self, record: Record) -> None:
        if record.HasField("day_part"):
            part = record.day_part
            self._origin = origin.page_of(self.state) if part.part == 0 else self._origin
            if part.part + 1 == part.parts:
                self._origins[self.state.seq + 1] = self._origin
        for notice in apply(self.state, record):
            self._untold.append((self.state.seq, notice))
