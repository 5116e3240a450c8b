"""Lines on standard error that show how far a long step has come."""

import sys
from collections.abc import Iterator, Sequence
from typing import TypeVar

from ydserver.trading.state import Day

T = TypeVar("T")

ACCOUNTS_A_LINE = 200


def counted(items: Sequence[T], what: str, every: int) -> Iterator[T]:
    """Yields the items, and prints a count after `every` of them. A short list prints nothing."""
    for done, item in enumerate(items, 1):
        yield item
        if done % every == 0 or done == len(items) > every:
            print(f"{what}: {done:,} of {len(items):,}", file=sys.stderr, flush=True)


def accounts_of(day: Day, what: str) -> Iterator[int]:
    return counted(range(len(day.traders)), what, ACCOUNTS_A_LINE)
