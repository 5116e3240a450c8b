"""Which queries for a settled day the server takes, and when they may be answered."""

import pytest

from tests.server.day import TODAY, TOMORROW
from tests.server.rig import Rig
from ydproto import releases, wire
from ydproto.errors import ErrorNo
from ydproto.generated.past_pb2 import PastPage, PastQuery
from ydproto.generated.request_pb2 import EndDay


def ask(trader, **fields):
    trader.send(wire.up(wire.Up.PAST_QUERY, PastQuery(**fields).SerializeToString(), 0, trader.key))
    return trader.talk.past_page


def close(rig):
    rig.ydctl(close_day=True)
    rig.ydctl(end_day=EndDay())


@pytest.mark.parametrize(
    ("fields", "error_no", "reason"),
    [
        ({"trading_day": TODAY}, ErrorNo.DAY_NOT_KEPT, "it is the present day, and is not settled"),
        ({"trading_day": TOMORROW}, ErrorNo.DAY_NOT_KEPT, f"the present day is {TODAY}"),
        ({"trading_day": 1, "part": 9}, ErrorNo.FIELD_ERROR, "there is no such part of a day"),
    ],
)
def test_what_cannot_be_had_is_refused_at_once(fields, error_no, reason):
    page = ask(Rig().log_in(), id=7, **fields)
    assert (page.id, page.error_no, page.reason) == (7, error_no, reason)


def test_a_query_writes_no_record_holds_up_no_order_and_is_about_its_own_login():
    rig = Rig()
    bob, queries = rig.log_in("bob"), rig.counter.requests.past
    before = rig.state.seq
    ask(bob, id=1, trading_day=TODAY - 1)
    assert rig.state.seq == before
    assert bob.buy().error_no == 0
    assert [wanted.account for wanted in queries.due()] == ["bob"]


def test_a_connection_has_one_query_and_none_once_it_has_gone():
    rig = Rig()
    ann, queries = rig.log_in(), rig.counter.requests.past
    ask(ann, id=1, trading_day=TODAY - 1)
    [first] = queries.due()
    ask(ann, id=2, trading_day=TODAY - 2)
    queries.answer(first, PastPage(data=b"late"))
    rig.settle()
    assert ann.talk.past_page.id == 0
    assert [wanted.query.id for wanted in queries.due()] == [2]
    ann.leave()
    assert (queries.due(), queries.waiting) == ([], {})


def test_a_settlement_is_not_read_before_it_has_committed():
    rig = Rig()
    ann, queries = rig.log_in(), rig.counter.requests.past
    rig.ydctl(close_day=True)
    rig.is_writing = False
    with rig.together():
        rig.ydctl(end_day=EndDay())
    ask(ann, id=1, trading_day=TODAY)
    assert queries.waiting and not queries.due()
    rig.is_writing = True
    rig.settle()
    assert len(queries.due()) == 1


def test_a_day_is_read_anew_once_it_is_settled_again_or_is_past_but_not_for_a_confirmation():
    def edition():
        ask(rig.log_in(), id=1, trading_day=TODAY)
        return rig.counter.requests.past.due()[-1].edition

    rig = Rig()
    close(rig)
    first = edition()
    assert rig.log_in("bob").ask(confirm_statement=True).error_no == 0
    assert edition() == first
    assert rig.ydctl(end_day=EndDay(again=True, prices={"rb2505": 3210 * 10**6})).error_no == 0
    second = edition()
    rig.open_day()
    assert len({first, second, edition()}) == 3


def test_only_a_client_that_understands_it_is_told_the_servers_level():
    rig = Rig()
    assert rig.log_in().talk.login.level == releases.LEVEL
    assert rig.log_in(level=2).talk.login.level == 0
