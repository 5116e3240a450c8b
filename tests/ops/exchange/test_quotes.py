import pytest

from tests.ops.exchange.messages import buy, cancel, quote, sell
from ydops.exchange import audit
from ydproto.enums import OrderFlag, QuoteFlag


def test_a_quote_is_answered_first_and_then_each_side_reports_as_an_order(rig, trader):
    rig.log_on("s2").ask(buy(1, 501, instrument="c1"))
    assert trader.ask(quote(7, "c1", 499, 501, (2, 3))) == [
        "7 quote accepted",
        "7 QUEUING 0",
        "8 QUEUING 1",
        "8 trades 1 at 501",
    ]
    answer, bid, ask, _ = trader.reports
    assert (answer.sys_id, answer.bid_sys_id, answer.ask_sys_id) == (2, bid.sys_id, ask.sys_id)
    sides = [(line.local_id, line.flag) for line in rig.lines(audit.Order)[1:]]
    assert sides == [(7, OrderFlag.QUOTE_DERIVED), (8, OrderFlag.QUOTE_DERIVED)]


def test_dalian_takes_a_quote_with_one_side(trader):
    assert trader.ask(quote(1, "c1", 0, 501, (0, 2))) == ["1 quote accepted", "1 QUEUING 0"]
    assert (trader.reports[0].bid_sys_id, trader.reports[0].ask_sys_id) == (0, 2)


@pytest.mark.parametrize(
    ("bad", "error_no"),
    [
        (quote(1, "nothing", 499, 501), 1002),
        (quote(1, "c1", 501, 501), 1015),
        (quote(1, "c1&c2", -11, -9), 1015),
        (quote(1, "c1", 499, 521), 1049),
        (quote(1, "IH1", 499, 501, (1, 0)), 1037),
        (quote(1, "cu1", 499, 501, (1, 2)), 1037),
        (quote(1, "IH1", 499, 501, flags=QuoteFlag.REPLACE_NAMED, replaces=9), 1024),
    ],
)
def test_a_bad_quote_gets_one_report_and_places_neither_side(rig, trader, bad, error_no):
    assert trader.ask(bad) == [f"1 quote {error_no}"]
    assert {(line.sys_id, line.error_no) for line in rig.lines(audit.Order)} == {(0, error_no)}
    assert trader.ticks == []


@pytest.mark.parametrize(
    ("instrument", "more", "cancelled"),
    [
        ("cu1", {}, [3, 4]),
        ("c1", {}, [3, 4]),
        ("IH1", {}, []),
        ("IH1", {"flags": QuoteFlag.REPLACE_LAST}, [3, 4]),
        ("IH1", {"flags": QuoteFlag.REPLACE_LAST | QuoteFlag.REPLACE_NAMED, "replaces": 1}, [1, 2]),
    ],
)
def test_a_quote_replaces_by_its_exchanges_rule_and_its_flags(trader, instrument, more, cancelled):
    trader.ask(quote(1, instrument, 497, 503), quote(3, instrument, 498, 502))
    assert trader.ask(quote(5, instrument, 499, 501, **more)) == [
        "5 quote accepted",
        *(f"{local_id} CANCELED 0" for local_id in cancelled),
        "5 QUEUING 0",
        "6 QUEUING 0",
    ]


def test_neither_a_rejected_quote_nor_another_accounts_replaces_one(trader):
    trader.ask(quote(1, "c1", 498, 502))
    other = quote(5, "c1", 499, 501)
    other.quote.bid.account = other.quote.ask.account = "trader2"
    assert not any("CANCELED" in told for told in trader.ask(quote(3, "c1", 501, 499), other))


def test_cancelling_a_quote_cancels_the_sides_that_are_left(trader):
    trader.ask(quote(1, "cu1", 499, 501), sell(3, 499, instrument="cu1"))
    twice = [cancel(1, is_quote=True)] * 2
    assert trader.ask(*twice, cancel(3, is_quote=True)) == [
        "2 CANCELED 0",
        "1 not cancelled 1029",
        "3 not cancelled 1024",
    ]
    assert trader.reports[-1].is_quote
    assert not trader.ticks[-1].HasField("ask")


def test_only_its_own_seat_cancels_a_quote_by_its_sys_id(rig, trader):
    trader.ask(quote(1, "cu1", 499, 501))
    by_sys_id = cancel(0, sys_id=1, is_quote=True)
    assert rig.log_on("s2").ask(by_sys_id) == ["0 not cancelled 1024"]
    assert trader.ask(by_sys_id) == ["1 CANCELED 0", "2 CANCELED 0"]


@pytest.mark.parametrize(
    ("instrument", "answer"), [("c1", "2 CANCELED 0"), ("cu1", "2 not cancelled 1015")]
)
def test_one_side_is_cancelled_alone_only_where_that_is_allowed(trader, instrument, answer):
    trader.ask(quote(1, instrument, 499, 501))
    assert trader.ask(cancel(2)) == [answer]


def test_a_request_for_quote_reaches_every_session(rig, trader):
    maker = rig.log_on("s2")
    asks = (buy(1, 0, instrument=name, flag=OrderFlag.REQUEST_FOR_QUOTE) for name in ("call", "no"))
    assert trader.ask(*asks) == ["1 ALL_TRADED 0", "1 REJECTED 1002"]
    maker.read()
    for session in (trader, maker):
        heard = [(r.instrument, r.id) for m in session.messages for r in m.quote_requests]
        assert heard == [("call", 1)]
