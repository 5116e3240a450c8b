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
