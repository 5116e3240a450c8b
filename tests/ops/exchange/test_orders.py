"""Orders beyond the plain ones: their identity, their conditions and the other instructions."""

import pytest

from tests.ops.exchange.messages import buy, cancel, order, sell
from ydops.exchange import audit
from ydproto.enums import Direction, OrderFlag, OrderType, TradingStatus, TriggerType

STOP, TAKE = TriggerType.STOP_LOSS, TriggerType.TAKE_PROFIT


def test_a_local_id_belongs_to_its_trading_day(rig, trader):
    trader.ask(buy(1, 99, trading_day=20250312), buy(1, 98, trading_day=20250313))
    trader.ask(cancel(1, trading_day=20250312), cancel(1, trading_day=20250314), sell(2, 98))
    told = [(r.sys_id, r.trading_day, r.error_no) for r in trader.reports if r.local_id == 1]
    assert told[2:] == [(1, 20250312, 0), (0, 20250314, 1024), (2, 20250313, 0), (2, 20250313, 0)]
    days = [line.trading_day for line in rig.lines(audit.Order | audit.Cancel)]
    assert days == [20250312, 20250313, 20250312, 20250314, 0]


def test_a_cancel_may_follow_its_order_at_once_by_either_id(rig, trader):
    assert trader.ask(buy(5, 99), cancel(5), buy(6, 99), cancel(0, sys_id=2))[1::2] == [
        "5 CANCELED 0",
        "6 CANCELED 0",
    ]
    trader.ask(buy(7, 99))
    assert rig.log_on("s2").ask(cancel(0, sys_id=3)) == ["0 not cancelled 1024"]


@pytest.mark.parametrize(
    ("least", "answer"), [(3, "3 CANCELED 3"), (4, "3 CANCELED 0"), (6, "3 REJECTED 1037")]
)
def test_a_fak_fills_its_minimum_or_nothing(trader, least, answer):
    trader.ask(sell(1, 100, 2), sell(2, 101), sell(4, 102))
    assert trader.ask(buy(3, 101, 5, OrderType.FAK, min_volume=least))[0] == answer


def test_an_option_trades_like_any_instrument(trader):
    trader.ask(sell(1, 12.5, instrument="call"))
    assert trader.ask(buy(2, 13, instrument="call"))[1] == "2 trades 1 at 12.5"


@pytest.mark.parametrize(
    ("kind", "direction", "short", "there"),
    [
        (STOP, Direction.BUY, 99, 100),
        (STOP, Direction.SELL, 101, 100),
        (TAKE, Direction.BUY, 101, 98),
        (TAKE, Direction.SELL, 99, 102),
    ],
)
def test_a_held_order_enters_the_book_once_the_last_price_reaches_its_trigger(
    rig, trader, kind, direction, short, there
):
    stop = order(1, direction, 100, trigger_type=kind, trigger_price=100)
    assert trader.ask(stop) == ["1 QUEUING 0"]
    rig.tick(short, None, None)
    assert trader.news() == []
    assert trader.ticks[-1].bid_volume == trader.ticks[-1].ask_volume == 0
    rig.tick(there, None, None)
    rig.tick(there, None, None)
    assert trader.news() == ["1 QUEUING triggered 0"]
    assert trader.ask(cancel(1)) == ["1 CANCELED triggered 0"]


def test_a_price_in_the_middle_of_a_sweep_fires_and_one_stop_fires_the_next(rig, trader):
    other = rig.log_on("s2")
    other.ask(sell(1, 100), sell(2, 102), sell(3, 104), sell(4, 106))
    trader.ask(
        buy(1, 0, type=OrderType.MARKET, trigger_type=STOP, trigger_price=104),
        buy(2, 104, trigger_type=TAKE, trigger_price=100),
    )
    other.ask(buy(5, 102, 2))
    assert trader.news() == [
        "2 ALL_TRADED triggered 1",
        "2 trades 1 at 104",
        "1 ALL_TRADED triggered 1",
        "1 trades 1 at 106",
    ]


def test_a_cancelled_held_order_never_fires_and_one_already_due_fires_at_once(rig, trader):
    stop = {"trigger_type": STOP, "trigger_price": 100}
    trader.ask(buy(1, 90, **stop), cancel(1))
    rig.tick(100, None, None)
    assert trader.ask(buy(2, 90, **stop)) == ["2 QUEUING 0", "2 QUEUING triggered 0"]


def test_an_auctions_price_fires_held_orders_only_when_trading_goes_on(rig, trader):
    trader.ask(buy(1, 90, trigger_type=STOP, trigger_price=100))
    rig.set_status(TradingStatus.AUCTION)
    rig.log_on("s2").ask(buy(1, 100), sell(2, 100))
    rig.set_status(TradingStatus.AUCTION_MATCH)
    assert trader.news() == []
    rig.set_status(TradingStatus.CONTINUOUS)
    assert trader.news() == ["1 QUEUING triggered 0"]


def test_a_good_in_session_order_ends_with_its_session(rig, trader):
    trader.ask(buy(1, 99, attribute=1), buy(2, 99), buy(3, 499, instrument="c1", attribute=1))
    rig.set_status(TradingStatus.NO_TRADING, instrument="rb2505")
    assert trader.news() == ["1 CANCELED 0"]


@pytest.mark.parametrize("flag", [2, 3, 6])
def test_an_exercise_stays_queuing_until_it_is_cancelled(trader, flag):
    trader.ask(buy(1, 5, instrument="call"))
    exercise = sell(2, 0, 3, instrument="call", instrument2="put", flag=flag)
    assert trader.ask(exercise, cancel(2)) == ["2 QUEUING 0", "2 CANCELED 0"]


@pytest.mark.parametrize(
    ("flag", "instrument", "volume"),
    [(5, "SP c1,c2", 2), (7, "call", 0), (8, "call", 0), (9, "510050", 10000), (10, "call", 2)],
)
def test_the_other_instructions_end_at_once_without_a_trade(trader, flag, instrument, volume):
    assert trader.ask(buy(1, 0, volume, instrument=instrument, flag=flag), cancel(1)) == [
        f"1 ALL_TRADED {volume}",
        "1 not cancelled 1028",
    ]


@pytest.mark.parametrize(
    ("bad", "error_no"),
    [
        (buy(1, 99, flag=OrderFlag.QUOTE_DERIVED), 1015),
        (buy(1, 99, flag=11), 1015),
        (sell(1, 0, flag=OrderFlag.EXERCISE), 1015),
        (sell(1, 0, 0, instrument="call", flag=OrderFlag.EXERCISE), 1037),
        (sell(1, 0, instrument="call", flag=OrderFlag.EXERCISE_TOGETHER), 1002),
        (buy(1, 99, trigger_type=3, trigger_price=99), 1015),
        (buy(1, 99, trigger_type=STOP), 1015),
        (buy(1, 99, attribute=2), 1015),
    ],
)
def test_a_bad_instruction_or_condition_is_rejected(trader, bad, error_no):
    assert trader.ask(bad) == [f"1 REJECTED {error_no}"]
