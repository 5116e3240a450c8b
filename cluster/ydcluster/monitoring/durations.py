"""Histograms in plain integers, cheap enough for the order path."""

from bisect import bisect_left

from ydproto.generated.cluster_pb2 import Distribution

BOUNDS = (
    *(0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05),
    *(0.1, 0.25, 0.5, 1.0, 2.5, 5.0),
)
"""The buckets' upper bounds, in seconds."""


class Durations:
    """A histogram of times."""

    def __init__(self) -> None:
        self._buckets = [0] * (len(BOUNDS) + 1)
        self._seconds = 0.0

    def add(self, seconds: float, times: int = 1) -> None:
        self._buckets[bisect_left(BOUNDS, seconds)] += times
        self._seconds += seconds * times

    def distribution(self) -> Distribution:
        return Distribution(buckets=self._buckets, seconds=self._seconds)
