import pytest

from tests.ops.exchange.messages import buy, logon, phase, requests, sell, story
from tests.ops.exchange.rig import Trader
from ydops.exchange import audit
from ydops.exchange.core import MAX_SEATS
from ydproto.generated.seat_pb2 import SeatRequest


def test_a_logon_shuts_out_the_older_session_whatever_their_epochs(rig):
    older, newer = rig.log_on("s1", node="a", epoch=9), Trader(rig)
    older.post(requests(buy(1, 3200)))
    newer.post(logon("s1", node="b", epoch=2))
    older.post(requests(buy(2, 3200)))
    older.post(logon("s1"))
    rig.settle()
    assert [m.closing for m in older.read()] == ["seat s1 has logged on again (node b, epoch 2)"]
    assert newer.news() == ["1 QUEUING 0"]
    newer.ask(buy(3, 3200))
    orders = [(line.local_id, line.node, line.epoch) for line in rig.lines(audit.Order)]
    assert orders == [(1, "a", 9), (3, "b", 2)]


def test_a_logon_gets_the_ticks_then_the_missed_reports_then_the_barrier(rig, trader):
    trader.ask(*(buy(n, 3200) for n in range(1, 2501)))
    returning = Trader(rig)
    returning.post(logon("s1", after=100))
    messages = returning.send(requests(buy(2501, 3200)))
    assert [(m.logged_on, len(m.ticks), len(m.reports), m.replayed) for m in messages] == [
        (True, 0, 0, False),
        (False, 1, 1000, False),
        (False, 0, 1000, False),
        (False, 0, 400, True),
        (False, 0, 1, False),
    ]
    assert [report.number for report in returning.reports] == list(range(101, 2502))


def test_asking_for_reports_that_never_were_is_refused_and_ends_no_session(rig, trader):
    trader.ask(buy(1, 3200))
    (answer,) = rig.log_on("s1", after=2).messages
    assert answer.closing == "the logon asks for the reports after 2, but seat s1 has only 1"
    assert trader.ask(buy(2, 3200)) == ["2 QUEUING 0"]


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        ([b"\xff\xff\xff"], "not of the exchange's protocol"),
        ([requests(buy(1, 3200))], "before a logon"),
        ([logon("")], "1 to 64 characters"),
        ([logon("s2"), logon("s3")], "already logged on"),
        ([logon("s2"), requests(SeatRequest(), buy(1, 3200))], "not an order, a quote or"),
        ([phase(7)], "no phase 7"),
    ],
)
def test_a_connection_that_breaks_the_protocol_is_told_why(rig, messages, reason):
    stranger = Trader(rig)
    for message in messages:
        stranger.send(message)
    assert reason in stranger.messages[-1].closing
    assert rig.lines(audit.Order) == []


def test_a_full_exchange_takes_no_new_seat_but_lets_its_own_return(rig):
    for number in range(MAX_SEATS):
        rig.log_on(f"s{number}")
    assert "64 seats" in rig.log_on("late").messages[0].closing
    assert rig.log_on("s0").messages[0].logged_on


def test_a_long_sweep_is_done_in_turns_and_answered_only_once_it_is_all_audited(rig, trader):
    trader.ask(*(sell(n, 3200) for n in range(1, 3001)))
    trader.post(requests(buy(3001, 3200, 3000)))
    turns = 0
    while not trader.read():
        rig.events += rig.core.work(0)
        turns += 1
    assert turns > 3
    assert len(rig.lines(audit.Trade)) == 3000
    assert story(trader.reports[3000:3001]) == ["3001 ALL_TRADED 3000"]
