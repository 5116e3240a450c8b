"""A seat's flow control: so many requests within any so many milliseconds."""

from collections import deque

from ydcluster.consensus.timing import Millis


class RateLimit:
    """A sliding window over the times of the latest requests."""

    def __init__(self, setting: str) -> None:
        """`setting` is as YD writes it: count/window_ms. A count of 0 or less is no limit."""
        count, _, span = setting.partition("/")
        self._span = int(span) if span.strip("-") and int(span) > 1 else 1000
        self.most = max(int(count or 0), 0)
        self._times: deque[Millis] = deque(maxlen=self.most)

    def has_room(self, now: Millis) -> bool:
        times = self._times
        return not times or len(times) != self.most or now - times[0] >= self._span

    def count(self, now: Millis) -> None:
        self._times.append(now)

    def change(self, most: int) -> None:
        self.most, self._times = most, deque(self._times, maxlen=most)

    def room(self, now: Millis) -> int:
        """How many requests may go now, if there is a limit."""
        while self._times and now - self._times[0] >= self._span:
            self._times.popleft()
        return self.most - len(self._times)

    @property
    def free_at(self) -> Millis:
        """The time from which there is room."""
        return self._times[0] + self._span if 0 < len(self._times) == self.most else 0
