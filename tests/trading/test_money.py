"""Margin, commission and profit. Every figure is worked out from YD's formulas."""

from datetime import datetime

import pytest

from tests.trading.core import Core
from tests.trading.day import INDEX, INSTRUMENTS, MEAL, REBAR, UNBOUNDED, from_yesterday, opening
from ydops import day
from ydproto.enums import Offset, OrderStatus, OrderType, PositionDirection
from ydproto.generated.flow_pb2 import Records
from ydproto.units import to_float


def position_profit(core):
    return to_float(core.books.position_profit(core.market.last))


def test_an_opening_order_reserves_at_its_own_price_and_pays_at_the_trades(core):
    order = core.buy(3600, 2)
    assert core.money("margin", "commission", "available") == (7200, 8.2, 992_791.8)
    core.queue(order, traded=1)
    core.trade(order, 3500, 1)
    assert core.money("margin", "commission") == (3500 + 3600, 8.1)
    core.end(order, OrderStatus.CANCELED, traded=1)
    assert core.money("margin", "commission", "available") == (3500, 4, 996_496)


def test_filled_lots_stay_reserved_between_the_last_report_and_their_trade(core):
    core.end(core.buy(3500, 5), OrderStatus.CANCELED, traded=2)
    assert core.money("margin", "commission") == (7000, 8)


def test_each_side_has_its_own_margin_rate_and_the_two_never_net(core):
    core.fill(core.buy(3500, 2, instrument=INDEX))
    core.fill(core.sell(3500, 2, instrument=INDEX))
    assert core.money("margin") == (2 * (3500 + 25) + 2 * 4200,)


@pytest.mark.parametrize(("direction", "margin"), [(0, 4000), (1, 4800)])
def test_a_market_order_on_either_side_reserves_at_the_upper_limit(core, direction, margin):
    core.buy(0, type=OrderType.MARKET, direction=direction)
    assert core.money("margin", "commission") == (margin, 4.5)


@pytest.mark.parametrize(("last", "margin"), [(3400, 3500), (3700, 3700)])
def test_without_limits_a_market_order_reserves_at_the_highest_known_price(core, last, margin):
    core.tick(UNBOUNDED, last)
    core.buy(0, type=OrderType.MARKET, instrument=UNBOUNDED)
    assert core.money("margin") == (margin,)


def test_a_closing_order_reserves_no_money():
    core = Core(positions=[from_yesterday(MEAL, 2)])
    core.sell(3500, 2, instrument=MEAL, offset=Offset.CLOSE)
    assert core.money("margin", "commission") == (7000, 0)


def test_on_dce_profit_takes_the_oldest_lots_and_fees_take_todays():
    core = Core(positions=[from_yesterday(MEAL, 2)])
    core.fill(core.buy(3480, 2, instrument=MEAL))
    core.fill(core.sell(3520, 3, instrument=MEAL, offset=Offset.CLOSE))
    core.tick(MEAL, 3510)
    assert core.notices()[-1].commission == 25.14
    assert core.money("close_profit", "margin", "commission") == (800, 3480, 33.1)
    assert position_profit(core) == 300
    # What is left is today's lot for profit, and yesterday's for the fee.
    core.fill(core.sell(3500, 1, instrument=MEAL, offset=Offset.CLOSE))
    assert core.notices()[-1].commission == 4
    assert core.money("close_profit", "margin", "available") == (1000, 0, 1_000_962.9)


@pytest.mark.parametrize(
    ("offset", "fee", "profit", "margin"),
    [(Offset.CLOSE_TODAY, 10.56, 400, 10_480), (Offset.CLOSE, 4.02, 200, 10_460)],
)
def test_on_shfe_the_offset_chooses_the_lots_for_both_profit_and_fee(offset, fee, profit, margin):
    core = Core(positions=[from_yesterday(REBAR, 2)])
    core.fill(core.buy(3480, 2))
    core.fill(core.sell(3520, 1, offset=offset))
    assert core.notices()[-1].commission == fee
    assert core.money("close_profit", "margin") == (profit, margin)


def test_a_short_position_gains_as_the_price_falls():
    core = Core(positions=[from_yesterday(MEAL, 3, PositionDirection.SHORT)])
    core.fill(core.buy(3450, 1, instrument=MEAL, offset=Offset.CLOSE))
    core.tick(MEAL, 3520)
    assert (*core.money("close_profit", "margin"), position_profit(core)) == (500, 8400, -400)


def test_margin_stays_at_the_open_price_when_the_market_moves(core):
    core.fill(core.buy(3500, 2))
    core.tick(REBAR, 3900)
    assert (*core.money("margin", "available"), position_profit(core)) == (7000, 992_992, 8000)


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ("2025-03-12T16:59+08:00", 20250312),
        ("2025-03-12T17:00+08:00", 20250313),
        ("2025-03-12T09:00+00:00", 20250313),
        ("2025-03-14T21:00+08:00", 20250317),
        ("2025-03-15T01:00+08:00", 20250317),
    ],
)
def test_the_trading_day_starts_at_five_in_china_and_skips_weekends(now, expected):
    assert day.trading_day(datetime.fromisoformat(now)) == expected


def test_the_fingerprint_follows_the_day_and_its_data():
    days = [(1, INSTRUMENTS), (1, INSTRUMENTS), (2, INSTRUMENTS), (1, INSTRUMENTS[:1])]
    prints = [day.opening_records(*each, [])[0].day_opened.fingerprint for each in days]
    assert [prints.index(each) for each in prints] == [0, 0, 2, 3]


def test_the_first_batches_hold_every_record_without_a_gap():
    records = opening() * 70
    batches = day.first_batches(records)
    assert [batch.first for batch in batches] == [1, *(batch.last + 1 for batch in batches[:-1])]
    assert [r for batch in batches for r in Records.FromString(batch.payload).records] == records
