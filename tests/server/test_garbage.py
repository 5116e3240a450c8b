"""What the collector has to walk is counted, never timed."""

import gc
import weakref

import pytest

from ydserver import garbage


class Position:
    def __init__(self):
        self.cycle = self


@pytest.fixture
def short_pauses():
    garbage.keep_pauses_short()
    gc.collect()  # so that the size of this process does not put off the next
    yield
    gc.callbacks.pop()
    gc.unfreeze()


def test_no_collection_walks_the_whole_book_and_a_past_day_is_freed(short_pauses):
    book, most = [], 0
    for _ in range(50):
        book += (Position() for _ in range(20_000))
        most = max(most, len(gc.get_objects()))
    assert most < len(book) / 2

    oldest = weakref.ref(book[0])
    book.clear()
    garbage.collect_all()
    assert oldest() is None
