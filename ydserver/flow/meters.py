"""What a primary counts for the metrics, in plain integers so that the order path pays little."""

from collections import Counter, deque
from collections.abc import Callable

from ydcluster.monitoring.durations import Durations
from ydproto.errors import ErrorNo
from ydproto.generated.cluster_pb2 import Counts
from ydproto.generated.flow_pb2 import Record

_NAMED_ERRORS = frozenset(ErrorNo)
_OTHER_ERRORS = 1000


class Meters:
    """The counts and durations that a HostReport carries."""

    def __init__(self, clock: Callable[[], float]) -> None:
        """`clock` gives seconds, more finely than the rules' own."""
        self.dropped: Counter[str] = Counter()
        self.failed_logins = 0
        self._clock = clock
        self._now = 0.0
        self._orders = self._trades = 0
        self._rejections: Counter[int] = Counter()
        self._commit, self._order = Durations(), Durations()
        self._arrived: dict[int, float] = {}
        """When each order arrived, by local ID, until the exchange answers."""
        self._timing: deque[tuple[int, float, Durations]] = deque()
        """The durations being measured: the record whose commit ends each, and its start."""

    def start_burst(self) -> None:
        """Read the clock, for the arrival of all the orders that are entered next."""
        self._now = self._clock()

    def entered(self, local_id: int, error_no: int) -> None:
        self._orders += 1
        if error_no:
            self.count_error(error_no)
        elif local_id > 0:
            self._arrived[local_id] = self._now

    def answered(self, local_ids: list[int], seq: int) -> None:
        """Note reports on these orders, which count once that record is committed."""
        for local_id in local_ids:
            if (arrived := self._arrived.pop(local_id, None)) is not None:
                self._timing.append((seq, arrived, self._order))

    def recorded(self, record: Record, seq: int) -> None:
        kind = record.WhichOneof("fact")
        if kind == "order_updated":
            self.answered([record.order_updated.local_id], seq)
            self.count_error(record.order_updated.error_no)
        elif kind == "traded":
            self._trades += 1
        elif kind == "quote_entered":
            self._orders += 1
            self.count_error(record.quote_entered.bid.error_no)
        elif kind == "quote_answered":
            self.count_error(record.quote_answered.error_no)
        elif kind == "order_entered" or record.held_changed.HasField("order"):
            order = record.order_entered if kind == "order_entered" else record.held_changed.order
            self.start_burst()
            self.entered(order.local_id, order.error_no)
        elif kind == "day_part":
            self._arrived.clear()

    def sealed(self, seq: int) -> None:
        self._timing.append((seq, self._clock(), self._commit))

    def committed(self, seq: int) -> None:
        timing, now = self._timing, self._clock()
        while timing and timing[0][0] <= seq:
            _, began, durations = timing.popleft()
            times = 1
            while (
                timing
                and timing[0][1] == began
                and timing[0][0] <= seq
                and timing[0][2] is durations
            ):
                timing.popleft()
                times += 1
            durations.add(now - began, times)

    def counts(self) -> Counts:
        return Counts(
            orders=self._orders,
            trades=self._trades,
            rejections=self._rejections,
            dropped=self.dropped,
            failed_logins=self.failed_logins,
            commit=self._commit.distribution(),
            order=self._order.distribution(),
        )

    def count_error(self, error_no: int) -> None:
        if error_no:
            self._rejections[error_no if error_no in _NAMED_ERRORS else _OTHER_ERRORS] += 1
