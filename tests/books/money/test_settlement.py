"""Marking to market, expiry, and what the next day starts with."""

import pytest

from tests.books.market import (
    BUY,
    CLOSE,
    INSTRUMENTS,
    LONG,
    QUEUING,
    REFS,
    SELL,
    SHORT,
    Trader,
    carried,
    combination,
    combined,
    last_day,
    own,
    rate,
    ratio,
    right,
)
from tests.books.settling import close_day, replayed
from ydproto.enums import OrderFlag
from ydproto.generated.day_pb2 import Fact, FeeRate, Funds, Shares
from ydproto.units import to_float, to_units


def kept(result):
    lots = (fact.position for fact in result.facts if fact.HasField("position"))
    return [(INSTRUMENTS[e.instrument].id, e.volume, to_float(e.price)) for e in lots]


def test_cffexs_own_example_of_a_days_profit():
    terms = {"multiple": 300, "lower_limit": 0, "pre_settlement": to_units(1500)}
    start = carried("IC", 10, price=to_units(1500))
    trader = replayed(start, balance=5_000_000, changed={"IC": terms})
    fees = trader.trade("IC", 1505, 8) + trader.trade("IC", 1510, 5, SELL, CLOSE)
    result = close_day(trader, {"IC": 1515})
    assert to_float(result.profit) == 61_500
    assert result.balance == to_units(5_061_500 - fees)
    assert kept(result) == [("IC", 13, 1515)]
    assert result.margin == result.positions[0].margin == to_units(13 * (45_450 + 25))


def test_todays_and_older_lots_become_one_position_with_their_average_open_price():
    trader = Trader(carried("rb", 1, open_price=to_units(3000)))
    trader.trade("rb", 3400, 3)
    (fact,) = close_day(trader, {"rb": 3450}).facts
    assert (fact.position.volume, fact.position.open_price) == (4, to_units(3300))


def test_without_a_settlement_price_the_last_price_holds_and_else_the_previous_one():
    trader = Trader(carried("m1", 1), carried("m2", 1))
    trader.tick("m1", 3600)
    assert kept(close_day(trader, {})) == [("m1", 1, 3600), ("m2", 1, 3400)]


def test_working_orders_and_frozen_money_do_not_touch_the_balance():
    funds = Funds(deposit=to_units(500), withdraw=to_units(200), frozen_withdraw=to_units(50))
    trader = Trader(own(funds=funds))
    trader.send("m1")
    trader.send("c-C3100", 50)
    assert close_day(trader, {}).balance == to_units(1_000_300)


def test_options_are_not_marked_but_their_margin_is_at_the_new_prices():
    trader = Trader()
    trader.trade("c-C3100", 50, 1, SELL)
    result = close_day(trader, {"c-C3100": 120, "c": 3100})
    figures = result.balance, result.option_value, result.margin, result.available
    assert tuple(map(to_float, figures)) == (1_000_500, -1200, 4300, 996_200)


def test_a_future_is_not_carried_after_its_last_day_and_one_long_expired_carries_on():
    changed = last_day("m1") | {"m3": {"expire_date": 20200101}}
    trader = replayed(carried("m1", 1), carried("m3", 1), changed=changed)
    result = close_day(trader, {"m1": 3600, "m3": 3500})
    assert (kept(result), result.balance) == ([("m3", 1, 3500)], to_units(1_001_000))


@pytest.mark.parametrize(
    ("name", "side", "prices", "cash"),
    [
        ("c-C3100", LONG, {"c": 3150}, 2 * (500 - 1)),
        ("c-C3100", SHORT, {"c": 3150}, 2 * (-500 - 1)),
        ("c-C3100", LONG, {"c": 3100}, 0),
        ("c-P2900", SHORT, {"c": 3150}, 0),
        ("IO-P3600", LONG, {"300": 3590}, 2 * (1000 - 1)),
        ("etf-C2.6", LONG, {"etf": 2.7}, 0),
        ("etf-C2.6", SHORT, {"etf": 2.7}, 2 * (-1000 - 1)),
    ],
)
def test_by_rules_2_an_expiring_option_in_the_money_is_settled_in_cash(name, side, prices, cash):
    fee = Fact(fee_rate=FeeRate(exercise=rate(0, 1)))
    trader = Trader(fee, carried(name, 2, side), changed=last_day(name), rules=2)
    result = close_day(trader, prices)
    assert (kept(result), result.margin, result.balance) == ([], 0, to_units(1_000_000 + cash))


@pytest.mark.parametrize(("price", "cash"), [(3150, 500), (3080, -200)])
def test_by_rules_2_a_requested_exercise_is_paid_on_any_day_and_at_any_price(price, cash):
    trader = Trader(carried("c-C3100", 3), rules=2)
    trader.report(trader.exercise("c-C3100"), QUEUING)
    result = close_day(trader, {"c": price})
    assert (kept(result), result.exercise_profit) == ([("c-C3100", 2, 50)], to_units(cash))


@pytest.mark.parametrize("rules", [2, 3])
def test_abandoned_and_marked_options_lapse(rules):
    names = "cu-C", "c-C3100"
    trader = Trader(*(carried(name, 3) for name in names), changed=last_day(*names), rules=rules)
    trader.exercise("cu-C", 2, OrderFlag.ABANDON)
    exercised = []
    for direction in (BUY, SELL):
        trader.carry_out("c-C3100", 0, direction, OrderFlag.MARK, type=1)
        rows = close_day(trader, {"c": 3200, "cu1": 3700}).positions
        exercised.append([row.exercised for row in rows if INSTRUMENTS[row.instrument].id in names])
    assert exercised == [[0, 1], [3, 1]]


@pytest.mark.parametrize(
    ("changed", "lots", "margin"), [({}, [2], 7000), (last_day("m1"), [], 6800)]
)
def test_a_combination_is_carried_while_both_legs_are(changed, lots, margin):
    facts = combination(2, "m1", "-m2"), carried("m1", 2), carried("m2", 2, SHORT), combined(2)
    result = close_day(Trader(*facts, changed=changed), {})
    assert [fact.combined.volume for fact in result.facts if fact.HasField("combined")] == lots
    assert result.margin - result.delivery_margin == to_units(margin)


def test_lasting_rights_shares_usage_and_the_stop_outlive_the_day():
    shares = Shares(instrument=REFS["etf"], held=100, exec_allocated=-30)
    funds = Funds(deposit=to_units(5), max_usage=ratio(0.5))
    rights = [right(1, source) for source in range(4)]
    trader = Trader(*rights, own(shares=shares), own(funds=funds), own(stopped=True))
    assert close_day(trader, {}).facts == [
        *rights[:2],
        own(shares=Shares(instrument=REFS["etf"], held=70)),
        own(funds=Funds(max_usage=ratio(0.5))),
        own(stopped=True),
    ]
