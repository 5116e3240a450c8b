"""Would a limit order cross one of the same account?"""

import heapq

from mypy_extensions import mypyc_attr

from ydbooks.ticket import BUY


@mypyc_attr(serializable=True)
class Ladder:
    """The prices of the working limit orders in one direction of one instrument."""

    __slots__ = ("_counts", "_empty", "_heap", "_sign")

    def __init__(self, direction: int) -> None:
        self._sign = -1 if direction == BUY else 1
        self._counts: dict[int, int] = {}
        # The best price is on top. One without orders stays until it gets there, or is swept.
        self._heap: list[int] = []
        self._empty = 0

    def is_crossed_by(self, price: int) -> bool:
        return bool(self._heap) and self._heap[0] <= price * self._sign

    def add(self, price: int) -> None:
        key = price * self._sign
        count = self._counts.get(key)
        if count is None:
            heapq.heappush(self._heap, key)
        elif not count:
            self._empty -= 1
        self._counts[key] = (count or 0) + 1

    def remove(self, price: int) -> None:
        key, counts, heap = price * self._sign, self._counts, self._heap
        counts[key] -= 1
        if counts[key]:
            return
        self._empty += 1
        while heap and not counts[heap[0]]:
            del counts[heapq.heappop(heap)]
            self._empty -= 1
        if 2 * self._empty > len(heap) + 64:
            self._counts = {key: count for key, count in counts.items() if count}
            self._heap, self._empty = sorted(self._counts), 0
