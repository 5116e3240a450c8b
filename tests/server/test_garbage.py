"""What the collector has to scan is counted, never timed."""

import asyncio
import gc
import weakref

import pytest

from tests.server.day import LATER_MEAL, MEAL, from_yesterday
from tests.server.flow.test_origin import end_the_day
from tests.server.rig import Rig
from ydbooks import positions
from ydproto.enums import PositionDirection
from ydproto.generated.day_pb2 import Fact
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


async def test_a_large_days_positions_are_freed_without_a_scan_of_the_new_day(monkeypatch):
    def count():
        return sum(isinstance(each, positions.Position) for each in gc.get_objects())

    held = [from_yesterday(MEAL, 2), from_yesterday(LATER_MEAL, 2, PositionDirection.SHORT)]
    rig = Rig(facts=[*held, Fact(account=0, combined={"combination": 0, "volume": 1})])
    rig.log_in().buy(), rig.log_in("bob").sell()
    past = rig.state.day
    assert past.traders[0].ledger.combined()
    end_the_day(rig), rig.open_day(held)
    monkeypatch.setattr(garbage, "MAX_POSITIONS_SCANNED", 1)
    monkeypatch.setattr(garbage, "collect_all", pytest.fail)
    gc.collect(), gc.disable()
    try:
        before, old = count(), [len(each.own_ledger._positions) for each in past.traders]
        garbage.free_day(past, rig.state.day)
        assert count() == before - old[0]
        for _ in past.traders:
            await asyncio.sleep(0)
        assert count() == before - sum(old) < before - old[0]
    finally:
        gc.enable()
