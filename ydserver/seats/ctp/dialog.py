"""One session's calls: their queue, their pace, and the wait for their answers. No I/O."""

import math
from collections import deque
from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass, field
from itertools import count

from ydcluster.consensus.timing import Millis
from ydserver.seats.ctp.options import Options
from ydserver.seats.ctp.pacing import Pacing
from ydserver.seats.ctp.records import QUERY_TOO_SOON, Callback, Fields
from ydserver.seats.ctp.requests import Call

Steps = Generator[None, None, None]
"""Work that stops at each `yield` until something has come, or time has passed."""


class Ended(Exception):
    """Why a session cannot go on. If the cause may last, the next login waits a long pause."""

    def __init__(self, reason: str, may_last: bool = False) -> None:
        super().__init__(reason)
        self.may_last = may_last


@dataclass
class Answer:
    """All the callbacks that answer one call."""

    take: Callable[[Fields], None] | None = None
    """What gets each row as it comes, in place of `rows`."""
    rows: list[Fields] = field(default_factory=list)
    count: int = 0
    refusal: Callback | None = None
    is_complete: bool = False


class Dialog:
    """Queues calls until the front's limits allow them, and notices one that gets no answer."""

    def __init__(self, options: Options, now: Millis) -> None:
        self.now = now
        self.pacing = Pacing(options)
        self._timeout = round(options.answer_timeout * 1000)
        self._queue: deque[tuple[Call, Hashable]] = deque()
        self._unsent: set[Hashable] = set()
        """The keys of the queued calls that still need an answer."""
        self._awaited: dict[Hashable, tuple[str, Millis]] = {}
        """The calls that have left and have no answer, oldest first, each with its deadline."""
        self._answers: dict[int, Answer] = {}
        self._requests = count(1)
        self._wake_at: float = math.inf

    def room(self) -> int:
        """How many more calls would leave at once."""
        return max(self.pacing.room(self.now) - len(self._queue), 0)

    def call(self, call: Call, key: Hashable = None) -> int:
        """Queues a call, and returns its number. With a key, `answered` must follow in time."""
        request = next(self._requests)
        self._queue.append((call._replace(request=request), key))
        if key is not None:
            self._unsent.add(key)
        return request

    def answered(self, key: Hashable) -> None:
        self._awaited.pop(key, None)
        self._unsent.discard(key)

    def put_off(self, *keys: Hashable) -> None:
        """Starts the timeout of these calls anew, or of all, since the answers are on the way."""
        for key in keys or list(self._awaited):
            if awaited := self._awaited.pop(key, None):
                self._awaited[key] = awaited[0], self.now + self._timeout

    def take_calls(self) -> list[Call]:
        """The calls that are to be made now."""
        calls = []
        while self._queue and self.pacing.room(self.now):
            call, key = self._queue.popleft()
            if call.name.startswith("Req"):
                self.pacing.count(call.name, self.now)
            calls.append(call)
            if key in self._unsent:
                self._unsent.remove(key)
                self._awaited[key] = call.name, self.now + self._timeout
        return calls

    def hear(self, callback: Callback) -> bool:
        """Takes a callback if it answers `ask`, and says whether it did."""
        if (answer := self._answers.get(callback.request)) is None:
            return False
        if callback.error:
            answer.refusal = callback
        elif callback.data:
            answer.count += 1
            (answer.take or answer.rows.append)(callback.data)
        answer.is_complete = callback.is_last
        return True

    def check(self) -> None:
        """Raises Ended if an answer is late, so that the next takeover finds out what happened."""
        for key, (name, deadline) in self._awaited.items():
            if self.now < deadline:
                return
            what = key if isinstance(key, str) else name
            raise Ended(f"the front has not answered {what} in {self._timeout / 1000:g} s")

    def next_timer(self) -> float:
        """When something is next due, if nothing comes first."""
        deadline = next((at for _, at in self._awaited.values()), math.inf)
        free_at = self.pacing.free_at() if not self.pacing.room(self.now) else math.inf
        return min(deadline, free_at, self._wake_at)

    def ask(
        self, call: Call, take: Callable[[Fields], None] | None = None
    ) -> Generator[None, None, Answer]:
        """Makes a call, and waits for all of its answer. A query that is too soon is repeated."""
        while True:
            # It waits outside the queue, where it would hold up orders.
            while (free_at := self.pacing.free_at(call.name)) > self.now:
                yield from self.wait(free_at - self.now)
            request = self.call(call, key := object())
            answer = self._answers[request] = Answer(take)
            rows = 0
            while not answer.is_complete:
                if rows < (rows := answer.count):
                    self.put_off(key)
                yield
            del self._answers[request]
            self.answered(key)
            if answer.refusal is None or answer.refusal.error not in QUERY_TOO_SOON:
                return answer
            self.pacing.hold_queries(self.now)

    def wait(self, longest: float, is_over: Callable[[], object] = lambda: False) -> Steps:
        """Waits for so many milliseconds, or until a condition holds."""
        self._wake_at = self.now + longest
        while self.now < self._wake_at and not is_over():
            yield
        self._wake_at = math.inf
