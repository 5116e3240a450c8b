"""A day that has ended can be settled again, until the next one opens."""

import io
import pickle
import zlib

from tests.server.day import TODAY, TOMORROW, parts
from tests.server.past.test_extract import Copy
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Fact
from ydproto.generated.past_pb2 import PastQuery
from ydproto.units import to_units
from ydserver.past import extract


def settle(rig, again=False, **prices):
    units = {name: to_units(price) for name, price in prices.items()}
    return rig.ydctl(end_day={"prices": units, "again": again})


def test_only_an_ended_day_is_settled_again_and_other_prices_stay(rig, ann, bob):
    ann.buy(), bob.sell()
    assert settle(rig, again=True).error_no == ErrorNo.NOT_PROPER_TIME
    rig.ydctl(close_day=True)
    assert settle(rig, again=True).error_no == ErrorNo.NOT_PROPER_TIME
    settle(rig, rb2505=3210)
    first, told = dict(rig.state.day.settlement), rig.state.day.traders[0].notifications
    other = rig.state.day.catalog.instruments[1].id
    assert settle(rig, again=True, **{other: 77}).error_no == 0
    assert rig.state.day.settlement == first | {1: to_units(77)}
    assert rig.state.day.traders[0].notifications == told
    rig.restart()
    assert rig.state.day.settlement == first | {1: to_units(77)}
    assert pickle.loads(pickle.dumps(rig.state)).day.settlement == rig.state.day.settlement


def test_a_day_that_was_worked_out_from_the_earlier_settlement_does_not_open(rig):
    rig.ydctl(close_day=True), settle(rig)
    first, *rest = stale = parts([Fact(account=0, statement="x" * 10_000)] * 40, day=TOMORROW)
    for part in stale:
        part.revision = rig.state.day.revision
    assert rig.ydctl(open_day=first).error_no == 0
    settle(rig, again=True, rb2505=3300)
    for part in (*rest, first):
        assert "settlement has changed" in rig.ydctl(open_day=part).reason
    rig.open_day()
    assert settle(rig, again=True).error_no == ErrorNo.NOT_PROPER_TIME


def test_a_client_fetches_the_statement_of_the_latest_settlement(rig, ann, bob):
    ann.buy(), bob.sell()
    rig.ydctl(close_day=True), settle(rig, rb2505=3217), settle(rig, again=True, rb2505=3239)
    file = io.BytesIO()
    index = extract.extract(Copy(rig), TODAY, rig.log.committed, file)
    start, size, _ = index["ann"][PastQuery.STATEMENT]
    statement = zlib.decompress(file.getvalue()[start : start + size])
    assert b"3239" in statement and b"3217" not in statement


def test_a_lower_feature_level_refuses_it(rig):
    rig.ydctl(close_day=True), settle(rig)
    rig.state.level = 2
    assert "needs feature level 3" in settle(rig, again=True).reason
