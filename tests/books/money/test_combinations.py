"""What combinations save, and which lots they hold."""

import pytest

from tests.books.market import (
    ALL_TRADED,
    BUY,
    CLOSE,
    CONCESSION,
    LONG,
    REJECTED,
    SELL,
    SHORT,
    Trader,
    carried,
    combination,
    combined,
    ratio,
)
from ydproto.enums import OrderFlag
from ydproto.units import to_units

MAKE, SPLIT = BUY, SELL
COMBINE = {"flag": OrderFlag.COMBINATION}


def holding(*legs, lots=1):
    return [carried(leg.removeprefix("-"), lots, SHORT if leg[0] == "-" else LONG) for leg in legs]


def pair(kind, left, right, *facts, lots=1, balance=1_000_000, **terms):
    legs = holding(left, right, lots=lots)
    return Trader(combination(kind, left, right, **terms), *legs, *facts, balance=balance)


@pytest.mark.parametrize(
    ("kind", "left", "right", "margin"),
    [
        (0, "m1", "-m1", 3500),
        (2, "m1", "-m2", 3500),
        (3, "c", "-m1", 3500),
        (50, "SR1", "-SR2", 3500),
        *((kind, "-c-C3100", "-c-P2900", 3400) for kind in (7, 8, 51)),
        *((kind, "-c-C3100", "c", 3500) for kind in (10, 52)),
        (1, "c-C3100", "-c-C3100", 600),
        (4, "c-C3200", "-c-C3100", 600),
        (9, "c-C3100", "-c", 600),
        (5, "c-C3200", "-c-C3100", 1000),
        (100, "etf-C2.6", "-etf-C2.7", 0),
        (103, "etf-P2.7", "-etf-P2.4", 0),
        (101, "etf-C2.7", "-etf-C2.6", 1200),
        (102, "etf-P2.4", "-etf-P2.7", 3600),
        *((kind, "-etf-C2.6", "-etf-P2.4", 3360) for kind in (104, 105)),
    ],
)
def test_each_type_has_its_margin(kind, left, right, margin):
    trader = pair(kind, left, right, CONCESSION, combined(1), parameter=ratio(0.2))
    assert trader.money("margin") == margin
    saving, *legs = trader.ledger.combination_margin(0)
    assert sum(legs) - saving == to_units(margin)
    assert trader.ledger.combined() == [(0, 0, 1, saving)]


@pytest.mark.parametrize("kind", [1, 4, 5, 9])
def test_a_long_commodity_option_saves_nothing_without_the_concession(kind):
    assert pair(kind, "c-C3200", "-c-C3100", combined(1)).money("margin") == 3000


def test_on_a_tie_the_later_month_is_the_small_leg_and_saves_what_it_really_costs():
    trader = Trader(combination(2, "m3", "-m1"))
    trader.trade("m3", 3600)
    trader.trade("m1", 3300, 1, SELL)
    trader.carry_out(0, 1, MAKE, **COMBINE)
    assert trader.money("margin") == 3300


def test_a_saving_follows_the_market_as_the_legs_margin_does():
    trader = pair(100, "etf-C2.6", "-etf-C2.7", combined(1))
    trader.tick("etf-C2.7", 0.08)
    assert trader.money("margin") == 0 < trader.position("etf-C2.7", SHORT).margin


def test_combined_lots_are_not_netted_as_well():
    spreads = combination(50, "SR1", "-SR2"), combination(50, "SR2", "-SR1", ref=1)
    trader = Trader(*spreads, *holding("SR1", "-SR1", "SR2", "-SR2"), combined(1), combined(1, 1))
    assert trader.money("margin") == 7000


def test_a_make_holds_its_lots_and_saves_only_once_it_is_done():
    trader = pair(2, "m1", "-m2", lots=3)
    make = trader.send(0, 0, 2, MAKE, **COMBINE)
    assert trader.check(0, 0, 2, MAKE, **COMBINE) == 51
    assert trader.money("margin") == 3 * 6900
    trader.ledger.update(make, ALL_TRADED, 2, 41, 0)
    assert trader.ledger.combined() == [(0, 41, 2, to_units(6800))]
    assert trader.money("margin") == 3 * 6900 - 6800
    trader.report(trader.send(0, 0, 1, MAKE, **COMBINE), REJECTED)
    assert [trader.check(0, 0, lots, MAKE, **COMBINE) for lots in (1, 2)] == [0, 51]


def test_a_split_needs_the_lots_and_the_money_and_loses_its_saving_at_once():
    trader = pair(2, "m1", "-m2", combined(2), lots=2, balance=7000 + 3401)
    assert [trader.check(0, 0, lots, SPLIT, **COMBINE) for lots in (1, 2, 3)] == [0, 53, 52]
    split = trader.send(0, 0, 1, SPLIT, **COMBINE)
    assert trader.check(0, 0, 1, SPLIT, **COMBINE) == 53
    trader.report(split, REJECTED)
    assert trader.money("margin") == 7000
    trader.carry_out(0, 1, SPLIT, **COMBINE)
    assert (trader.money("margin"), trader.position("m1").combined) == (10_400, 1)


def test_a_close_takes_free_lots_first_and_then_breaks_the_oldest_combination():
    terms = combination(2, "m1", "-m2"), combination(2, "m1", "-m3", ref=1)
    trader = Trader(*terms, carried("m1", 3), *holding("-m2", "-m3"), combined(1, 1), combined(1))
    left = []
    for _ in range(3):
        trader.trade("m1", 3500, 1, SELL, CLOSE)
        left.append([lots.combination for lots in trader.ledger.combined()])
    assert left == [[1, 0], [0], []]
    assert (trader.money("margin"), trader.position("m2", SHORT).combinable) == (6900, 1)


def test_split_lots_go_back_in_the_order_of_their_trades():
    trader = Trader(combination(2, "m1", "-m2"), carried("m1", 1))
    trader.trade("m2", 3300, 1, SELL)
    trader.trade("m2", 3200, 1, SELL)
    for direction in (MAKE, SPLIT, MAKE):
        trader.carry_out(0, 1, direction, **COMBINE)
    assert trader.ledger.combined()[0].saving == to_units(3300)


def test_on_sse_combined_lots_cannot_be_closed_until_their_detail_is_split():
    trader = pair(101, "etf-C2.7", "-etf-C2.6", combined(1, detail_id=9))
    assert trader.check("etf-C2.7", 0.02, 1, SELL, CLOSE) == 1
    assert [trader.check(0, detail, 1, SPLIT, **COMBINE) for detail in (0, 8, 9)] == [6, 52, 0]
    trader.carry_out(0, 1, SPLIT, price=9, **COMBINE)
    assert trader.check("etf-C2.7", 0.02, 1, SELL, CLOSE) == 0


def test_czce_takes_no_instruction_to_combine_and_an_unknown_combination_is_named():
    trader = pair(50, "SR1", "-SR2")
    assert [trader.check(ref, 0, 1, MAKE, **COMBINE) for ref in (0, 1, -1)] == [38, 54, 54]


def test_the_combiner_goes_by_type_and_then_by_priority_one_make_at_a_time():
    trader = Trader(
        combination(3, "c", "-m2", ref=0, priority=0),
        combination(2, "m1", "-m2", ref=1, priority=5),
        combination(2, "m1", "-m3", ref=2, priority=4),
        combination(0, "m1", "-m1", ref=3, priority=-1),
        combination(100, "etf-C2.6", "-etf-C2.7", ref=4),
        carried("m1", 3),
        *holding("c", "-m1", "-m2", "-m3", "etf-C2.6", "-etf-C2.7", lots=2),
    )
    ledger = trader.ledger
    assert ledger.next_combination([3, 2]).instrument == 0
    assert ledger.next_combination(skip={2}).instrument == 1
    assert ledger.next_combination([100]) is None
    made = []
    while make := ledger.next_combination():
        ledger.enter(make)
        made.append((make.instrument, make.volume))
    assert made == [(2, 2), (1, 1), (0, 1)]
