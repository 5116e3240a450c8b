"""What the collector has to scan is counted, never timed."""

import asyncio
import gc
import weakref

import pytest

from ydserver import garbage


class Position:
    def __init__(self):
        self.cycle = self


@pytest.fixture
async def short_pauses():
    garbage.keep_pauses_short()
    gc.collect()  # so that the size of this process does not put off the next
    yield
    gc.callbacks.pop()
    gc.unfreeze()


async def test_no_collection_walks_the_whole_book_and_a_past_day_is_freed(short_pauses):
    book, most = [], 0
    for _ in range(50):
        book += (Position() for _ in range(20_000))
        await asyncio.sleep(0)
        most = max(most, len(gc.get_objects()))
    assert most < len(book) / 2

    oldest = weakref.ref(book[0])
    book.clear()
    garbage.collect_all()
    assert oldest() is None


async def test_survivors_are_frozen_by_a_python_that_starts_no_full_collection(short_pauses):
    thresholds, frozen, book = gc.get_threshold(), gc.get_freeze_count(), []
    gc.set_threshold(*thresholds[:2], 10**9)
    try:
        for _ in range(15):
            book += (Position() for _ in range(20_000))
            await asyncio.sleep(0)
    finally:
        gc.set_threshold(*thresholds)
    assert gc.get_freeze_count() - frozen > len(book) / 2
