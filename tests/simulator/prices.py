"""Which of the exchange's prices the cluster can be held to.

A tick may be on its way, or die with the primary that heard it. It counts for that primary's later
decisions at once. It counts for every primary once one that had it has told anybody a refusal for
money, or has gone on working for a second.

What is known of prices is a Counter: the number of each instrument's latest tick.
"""

from collections import Counter, defaultdict, deque
from typing import NamedTuple

from tests.simulator.schedule import HEARTBEAT
from ydproto.errors import ErrorNo
from ydserver.trading.formats import orders_in

_SURE_AFTER = 1000 + 2 * HEARTBEAT


class _Hearing(NamedTuple):
    at: int
    after_seq: int
    latest: Counter


class Prices:
    def __init__(self, schedule):
        self.sure = Counter()
        self._schedule = schedule
        self._heard = defaultdict(list)  # by epoch, as are the next two
        self._young = defaultdict(deque)
        self._uncommitted = defaultdict(deque)
        self._refusals = {}

    def heard(self, server, ticks):
        epoch, seq = server.node.log.promised, server.counter.flow.state.seq
        latest = Counter({tick.instrument: tick.number for tick in ticks if tick.last})
        hearing = _Hearing(self._schedule.now, seq, latest)
        self._heard[epoch].append(hearing)
        self._young[epoch].append(hearing)

    def behind(self, epoch, seq):
        """What the primary of that epoch had heard when it made that record."""
        known = Counter()
        for hearing in self._heard[epoch]:
            if hearing.after_seq < seq:
                known |= hearing.latest
        return known

    def stepped(self, server):
        """A primary has worked on if all that it has recorded by then commits."""
        log = server.node.log
        young, uncommitted = self._young[log.promised], self._uncommitted[log.promised]
        if not (young or uncommitted) or not server.counter.flow.is_leading:
            return
        while young and self._schedule.now - young[0].at >= _SURE_AFTER and server.node.can_commit:
            uncommitted.append((server.counter.flow.state.seq, young.popleft().latest))
        while uncommitted and uncommitted[0][0] <= log.committed:
            self._learn(uncommitted.popleft()[1], "prices made sure by time")

    def committed(self, record, epoch, seq, notifications):
        """`notifications` are the account and number of each that the record has made."""
        if record.decided.answer.error_no == ErrorNo.MONEY_USAGE_TOO_LOW:
            self._refusals.setdefault(record.decided.by, self.behind(epoch, seq))
        elif any(order.error_no == ErrorNo.NO_MONEY_TO_OPEN for order in orders_in(record)):
            self._schedule.tally["orders refused for money"] += 1
            self._refusals.update(dict.fromkeys(notifications, self.behind(epoch, seq)))

    def told(self, message):
        """A notification has left, or an answer to the operator who is so named."""
        if message in self._refusals:
            self._learn(self._refusals.pop(message), "prices made sure by a refusal")

    def _learn(self, latest, how):
        self._schedule.tally[how] += not latest <= self.sure
        self.sure |= latest
