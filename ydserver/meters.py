"""What a primary counts for the metrics, in plain integers so that the order path pays little."""

from collections import Counter, deque
from collections.abc import Callable

from ydcluster.monitoring.durations import Durations
from ydproto.errors import ErrorNo
from ydproto.generated.cluster_pb2 import Counts
from ydproto.generated.flow_pb2 import OrderEntered, Record

_NAMED_ERRORS = frozenset(ErrorNo)
_OTHER_ERRORS = 1000


class Meters:
    def __init__(self, clock: Callable[[], float]) -> None:
        """`clock` gives seconds, more finely than the rules' own."""
        self.dropped: Counter[str] = Counter()
        self.failed_logins = 0
        self._clock = clock
        self._orders = self._trades = 0
        self._rejections: Counter[int] = Counter()
        self._commit, self._order = Durations(), Durations()
        self._arrived: dict[int, float] = {}
        """By local ID, until the exchange answers."""
        self._timing: deque[tuple[int, float, Durations]] = deque()
        """What ends when that sequence number commits, and when it began."""

    def recorded(self, record: Record, seq: int) -> None:
        kind = record.WhichOneof("fact")
        if kind == "order_updated":
            updated = record.order_updated
            if (arrived := self._arrived.pop(updated.local_id, None)) is not None:
                self._timing.append((seq, arrived, self._order))
            self._count_error(updated.error_no)
        elif kind == "order_entered":
            self._entered(record.order_entered)
        elif kind == "traded":
            self._trades += 1
        elif kind == "quote_entered":
            self._orders += 1
            self._count_error(record.quote_entered.bid.error_no)
        elif kind == "quote_answered":
            self._count_error(record.quote_answered.error_no)
        elif kind == "held_changed" and record.held_changed.HasField("order"):
            self._entered(record.held_changed.order)
        elif kind == "day_part":
            self._arrived.clear()

    def sealed(self, seq: int) -> None:
        self._timing.append((seq, self._clock(), self._commit))

    def committed(self, seq: int) -> None:
        timing, now = self._timing, self._clock()
        while timing and timing[0][0] <= seq:
            _, began, durations = timing.popleft()
            durations.add(now - began)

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

    def _entered(self, entered: OrderEntered) -> None:
        self._orders += 1
        self._count_error(entered.error_no)
        if not (entered.error_no or entered.external_id):
            self._arrived[entered.local_id] = self._clock()

    def _count_error(self, error_no: int) -> None:
        if error_no:
            self._rejections[error_no if error_no in _NAMED_ERRORS else _OTHER_ERRORS] += 1
