"""Trading status, orders from another system, swallowed orders and the new day."""

import pytest

from tests.ops.exchange.messages import INSTRUMENTS, buy, cancel, quote, sell
from ydops.exchange import audit, market_data
from ydproto.enums import OrderFlag, TradingStatus
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.exchange_pb2 import MarketDay
from ydproto.generated.seat_pb2 import Segment
from ydproto.units import to_units

CONTINUOUS, PAUSED = TradingStatus.CONTINUOUS, TradingStatus.NO_TRADING
DAY = 20250313


def test_a_logon_is_told_the_status_before_the_replay_ends(trader):
    assert trader.segments == [("", CONTINUOUS)]
    assert [(bool(m.segments), m.replayed) for m in trader.messages] == [(1, 0), (0, 1)]


@pytest.mark.parametrize(
    ("scope", "stopped"),
    [
        ({}, ["c1", "c2", "y1", "cu1"]),
        ({"exchange": "DCE"}, ["c1", "c2", "y1"]),
        ({"product": "c"}, ["c1", "c2"]),
        ({"instrument": "c2"}, ["c2"]),
    ],
)
def test_a_status_holds_for_its_scope_and_is_announced(rig, trader, scope, stopped):
    rig.set_status(TradingStatus.BEFORE_TRADING, **scope)
    assert trader.segments[1] == ("".join(scope.values()), TradingStatus.BEFORE_TRADING)
    trader.ask(*(buy(1, 500, instrument=name) for name in ("c1", "c2", "y1", "cu1")))
    assert [line.instrument for line in rig.lines(audit.Order) if line.error_no] == stopped


def test_a_wider_status_replaces_those_within_it(rig):
    rig.set_status(PAUSED, instrument="call")
    rig.set_status(PAUSED, instrument="cu1")
    rig.set_status(TradingStatus.AUCTION, exchange="DCE")
    told = [("", CONTINUOUS), ("cu1", PAUSED), ("DCE", TradingStatus.AUCTION)]
    assert rig.log_on("s1").segments == told
    rig.set_phase(PAUSED)
    assert rig.log_on("s1").segments == [("", PAUSED)]


def test_a_session_that_has_missed_too_many_changes_gets_the_present_status(
    rig, trader, monkeypatch
):
    monkeypatch.setattr(market_data, "KEPT", 2)
    rig.set_status(PAUSED, instrument="cu1")
    for _ in range(5):
        rig.set_status(PAUSED, instrument="call")
    assert trader.segments[1:] == [("", CONTINUOUS), ("cu1", PAUSED), ("call", PAUSED)]


def test_the_close_cancels_resting_and_held_orders_but_no_exercise(rig, trader):
    trader.ask(buy(1, 99, 2), sell(2, 99), buy(3, 99, trigger_type=2, trigger_price=200))
    trader.ask(quote(4, "cu1", 1, 2), sell(6, 0, instrument="call", flag=OrderFlag.EXERCISE))
    rig.set_status(TradingStatus.CLOSED)
    assert trader.news() == ["1 CANCELED 1", "3 CANCELED 0", "4 CANCELED 0", "5 CANCELED 0"]
    assert not trader.tick_of("rb2505").HasField("bid")
    assert trader.ask(cancel(6)) == ["6 not cancelled 1026"]


def test_a_seat_gets_copies_of_another_systems_order_and_can_cancel_it(rig, trader):
    order = buy(0, 99, 3, trading_day=DAY, exchange="x" * 200).order
    sys_id = rig.steer(seat="s1", place=order).done.sys_id
    rig.log_on("s2").ask(sell(1, 99))
    assert trader.ask(*[cancel(0, sys_id=sys_id)] * 2) == [
        "0 QUEUING 0",
        "0 QUEUING 1",
        "0 trades 1 at 99",
        "0 CANCELED 1",
        "0 not cancelled 1029",
    ]
    assert all((r.order, r.sys_id) == (order, sys_id) for r in trader.reports)


def test_another_systems_refusals_go_to_it_alone(rig, trader):
    assert rig.steer(seat="s1", place=buy(0, 99, 0).order).done.error_no == 1037
    assert rig.steer(seat="s1", cancel=5).done.error_no == 1024
    assert trader.news() == []


@pytest.mark.parametrize(
    ("process", "late"),
    [(False, []), (True, ["1 QUEUING 0", "2 quote accepted", "2 QUEUING 0", "3 QUEUING 0"])],
)
def test_swallowed_orders_are_unknown_until_they_are_released(rig, trader, process, late):
    rig.steer(seat="s1", swallow=2)
    assert rig.log_on("s2").ask(buy(1, 99)) == ["1 QUEUING 0"]
    told = trader.ask(buy(1, 99), cancel(1), quote(2, "c1", 499, 501), buy(4, 99))
    assert told == ["1 not cancelled 1024", "4 QUEUING 0"]
    for _ in range(2):
        rig.steer(seat="s1", release=process)
    assert trader.news() == late
    assert len(rig.lines(audit.Order)) == 2 + 3 * process


def test_a_new_day_cancels_what_rests_and_starts_afresh_with_rising_numbers(rig, trader):
    trader.ask(buy(1, 99, 2), sell(2, 99), sell(3, 0, instrument="call", flag=OrderFlag.EXERCISE))
    rig.set_status(PAUSED, instrument="rb2505")
    rig.open_day(DAY, [Instrument(id="rb2505", tick=to_units(1), upper_limit=to_units(90))])
    assert trader.news() == ["1 CANCELED 1"]
    assert trader.segments[-2:] == [("", TradingStatus.CLOSED), ("", CONTINUOUS)]
    assert rig.log_on("s2", after_tick=1).ticks == []
    today, old_ticks = {"trading_day": DAY}, len(trader.ticks)
    told = trader.ask(buy(1, 99, **today), buy(2, 500, instrument="c1", **today), cancel(3))
    assert told == ["1 REJECTED 1049", "2 REJECTED 1002", "3 not cancelled 1028"]
    trader.ask(buy(3, 80, **today), sell(4, 80, **today))
    assert (trader.reports[-1].sys_id, trader.reports[-1].trade_id) == (4, 2)
    tick = trader.ticks[-1]
    assert (tick.number, tick.volume, tick.high) == (old_ticks + 2, 1, to_units(80))


def test_opening_the_same_day_again_changes_nothing(rig, trader):
    rig.open_day(DAY)
    trader.ask(buy(1, 99))
    assert rig.open_day(DAY).HasField("done")
    assert (trader.news(), len(rig.lines(audit.Day))) == ([], 1)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({}, "asks for nothing"),
        ({"status": Segment(instrument="zz")}, "lists no instrument 'zz'"),
        ({"status": Segment(exchange="DCE", product="c")}, "one exchange, one product or"),
        ({"seat": "typo", "swallow": 1}, "no seat 'typo'"),
        ({"seat": "s1", "swallow": 100_001}, "at most 100,000"),
        ({"seat": "s1", "place": buy(0, 1, exchange="x" * 600).order}, "longer than 512"),
        ({"open_day": MarketDay(trading_day=DAY - 1)}, "before its trading day"),
        ({"open_day": MarketDay(trading_day=7)}, "YYYYMMDD"),
        ({"open_day": MarketDay(trading_day=DAY + 1, instruments=INSTRUMENTS * 2)}, "listed twice"),
    ],
)
def test_a_bad_control_is_refused_with_its_reason_and_leaves_no_trace(rig, trader, fields, reason):
    rig.open_day(DAY)
    before = list(rig.events)
    assert reason in rig.steer(**fields).closing
    assert rig.events == before
