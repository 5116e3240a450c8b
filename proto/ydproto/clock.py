"""The clock by which ages and timeouts are measured."""

import time

# Unlike CLOCK_MONOTONIC it runs during a suspend, in which orders grow stale all the same.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def now() -> int:
    """In milliseconds."""
    return time.clock_gettime_ns(_CLOCK) // 1_000_000
