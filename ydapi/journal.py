"""The day's events, kept once for any number of readers."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator

import msgspec
from msgspec.structs import replace

from ydapi.events import AnyEvent, Notification, OrderEvent, Passing, Tick
from ydapi.views import Order
from ydproto.enums import OrderStatus

MAX_PASSING = 10_000
"""Of events without a number, a reader that is further behind loses the oldest."""


class _Step(msgspec.Struct, gc=False):
    """An OrderEvent that shares all that never changes with the order itself."""

    number: int
    order: Order
    replayed: bool
    status: OrderStatus
    traded: int
    error_no: int
    sys_id: int
    time: int
    cancel_time: int
    real_seat: int
    triggered: bool

    def event(self) -> OrderEvent:
        then = replace(self.order)
        then.status, then.traded, then.error_no = self.status, self.traded, self.error_no
        then.sys_id, then.time, then.cancel_time = self.sys_id, self.time, self.cancel_time
        then.real_seat, then.triggered = self.real_seat, self.triggered
        return OrderEvent(self.number, then, self.replayed)


class Journal:
    def __init__(self) -> None:
        self.story: list[Notification | _Step] = []
        self.passing: deque[tuple[int, Passing]] = deque(maxlen=MAX_PASSING)
        """Each with the length that the story had when it came."""
        self.passed = 0
        self.skips_through = 0
        """The number of the last notification that the program has confirmed."""

    def __len__(self) -> int:
        return len(self.story)

    def __iter__(self) -> Iterator[Notification]:
        return (each.event() if isinstance(each, _Step) else each for each in self.story)

    def add(self, event: Notification) -> None:
        if event.number > self.skips_through:
            self.story.append(event)

    def add_order(self, number: int, o: Order, replayed: bool) -> None:
        if number > self.skips_through:
            state = o.status, o.traded, o.error_no, o.sys_id, o.time, o.cancel_time, o.real_seat
            self.story.append(_Step(number, o, replayed, *state, o.triggered))

    def add_passing(self, event: Passing) -> None:
        self.passing.append((len(self.story), event))
        self.passed += 1


class Reader:
    """One place in the journal. Ticks are conflated: it notes only which instruments moved."""

    def __init__(
        self, journal: Journal, kinds: frozenset[type], tick_of: Callable[[int], Tick | None]
    ) -> None:
        self.is_waiting = False
        self._journal = journal
        self._kinds = kinds | {_Step} if OrderEvent in kinds else kinds
        self._tick_of = tick_of
        self._read = self._passed = 0
        self._moved: OrderedDict[int, None] = OrderedDict()

    def note_moves(self, instruments: Iterable[int]) -> None:
        if Tick in self._kinds:
            self._moved.update(dict.fromkeys(instruments))

    def take(self) -> AnyEvent | None:
        while (each := self._next()) is not None:
            if type(each) in self._kinds:
                return each.event() if isinstance(each, _Step) else each
        while self._moved:
            if tick := self._tick_of(self._moved.popitem(last=False)[0]):
                return tick
        return None

    def _next(self) -> Notification | _Step | Passing | None:
        journal = self._journal
        if self._passed < journal.passed:
            self._passed = max(self._passed, journal.passed - len(journal.passing))
            place, event = journal.passing[self._passed - journal.passed]
            if place <= self._read:
                self._passed += 1
                return event
        if self._read == len(journal.story):
            return None
        self._read += 1
        return journal.story[self._read - 1]
