"""Options at settlement: exercise, assignment, abandonment and offsetting."""

import pytest

from tests.books.market import (
    BUY,
    CANCELED,
    LONG,
    QUEUING,
    REFS,
    SELL,
    SHORT,
    TODAY,
    carried,
    combination,
    combined,
    last_day,
    rate,
)
from tests.books.settling import close_day, events, filed, held, next_day, replayed, yuan
from ydbooks.money.exercise import fault_of
from ydproto.enums import Offset, OrderFlag
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Fact, FeeRate

CALL, PUT, COPPER, INDEX = "c-C3100", "c-P2900", "cu-C", "IO-C4100"
FEE = Fact(fee_rate=FeeRate(exercise=rate(0, 1)))
EXPIRING = last_day(CALL, PUT, COPPER, INDEX)


def holder(*positions, changed=EXPIRING, **terms):
    return replayed(FEE, *positions, changed=changed, **terms)


def test_two_calls_expire_into_two_futures_at_the_strike_that_need_6300():
    result = close_day(holder(carried(CALL, 2)), {"c": 3150})
    assert (held(result), events(result)) == ([("c", 2, 3100)], [(CALL, "exercised", 2)])
    figures = yuan(result, "position_profit", "exercise_profit", "commission", "margin", "balance")
    assert figures == (1000, 0, 2, 6300, 1_000_998)
    assert (result.held[0].open_date, result.assumptions) == (TODAY, [])
    position = next_day(result).position("c")
    assert (position.volume, position.older, yuan(position, "margin")) == (2, 2, (6300,))


@pytest.mark.parametrize(
    ("name", "side", "price", "futures", "profit"),
    [
        (CALL, SHORT, 3150, [("c", -2, 3100)], -1000),
        (PUT, LONG, 2850, [("c", -2, 2900)], 1000),
        (PUT, SHORT, 2850, [("c", 2, 2900)], -1000),
        (CALL, LONG, 3100, [], 0),
        (PUT, SHORT, 2900, [], 0),
    ],
)
def test_each_side_gets_its_future_and_an_option_at_the_money_lapses(
    name, side, price, futures, profit
):
    result = close_day(holder(carried(name, 2, side)), {"c": price})
    assert held(result) == futures
    assert yuan(result, "profit", "exercise_fee") == (profit, 2 if futures else 0)


def test_the_futures_keep_the_hedge_flag_and_may_be_several_for_an_option():
    changed = {CALL: {"days_to_expiry": 0, "underlying_multiply": 2, "multiple": 20}}
    result = close_day(holder(carried(CALL, 3, hedge=3), changed=changed), {"c": 3150})
    assert (held(result), result.held[0].hedge) == ([("c", 6, 3100)], 3)
    assert yuan(result, "profit", "exercise_fee") == (3000, 3)


def test_a_request_is_carried_out_on_any_day_and_out_of_the_money():
    trader = holder(carried(CALL, 3), changed={})
    trader.report(trader.exercise(CALL), QUEUING)
    result = close_day(trader, {"c": 3080, CALL: 20})
    assert (held(result), yuan(result, "profit")) == ([("c", 1, 3100), (CALL, 2, 50)], (-200,))


def test_on_shfe_a_request_takes_the_lots_of_the_day_that_it_names():
    trader = holder(carried(COPPER, 1), changed={})
    trader.trade(COPPER, 60)
    trader.send(COPPER, 0, 1, SELL, Offset.CLOSE_TODAY, flag=OrderFlag.EXERCISE)
    assert held(close_day(trader, {})) == [("cu1", 1, 3600), (COPPER, 1, 50)]


def test_dce_abandons_by_lots_from_rules_3():
    trader = holder(carried(CALL, 5))
    trader.report(trader.exercise(CALL, 2, OrderFlag.ABANDON), QUEUING)
    trader.report(trader.exercise(CALL, 1, OrderFlag.ABANDON), CANCELED)
    result = close_day(trader, {"c": 3150})
    assert events(result) == [(CALL, "exercised", 3), (CALL, "abandoned", 2)]
    old = holder(carried(CALL, 5), rules=2)
    refusal = old.check(CALL, 0, 1, SELL, Offset.CLOSE, flag=OrderFlag.ABANDON)
    assert refusal == ErrorNo.ORDER_FLAG_NOT_SUPPORTED


@pytest.mark.parametrize("side", [LONG, SHORT])
@pytest.mark.parametrize(("index", "cash"), [(4100.01, 0), (4100.02, 0), (4100.03, 3)])
def test_cffex_pays_cash_and_only_above_its_fee(side, index, cash):
    fee = Fact(fee_rate=FeeRate(exercise=rate(0, 2)))
    result = close_day(replayed(fee, carried(INDEX, 1, side), changed=EXPIRING), {"300": index})
    paid = cash if side == LONG else -cash
    assert yuan(result, "exercise_profit", "exercise_fee", "margin") == (paid, 2 if cash else 0, 0)
    assert result.held == []


def test_cffex_nets_long_and_short_lots_first():
    result = close_day(holder(carried(INDEX, 5), carried(INDEX, 3, SHORT)), {"300": 4110})
    assert events(result) == [(INDEX, "exercised", 2)]
    assert yuan(result, "exercise_profit", "exercise_fee") == (2000, 2)


def test_an_option_whose_underlying_is_not_listed_is_paid_in_cash_and_says_so():
    changed = {CALL: {"days_to_expiry": 0, "underlying": None}}
    result = close_day(holder(carried(CALL, 2), changed=changed), {CALL: 40})
    assert (result.held, yuan(result, "exercise_profit")) == ([], (800,))
    assert "is not listed, so its exercise is settled in cash" in result.assumptions[0]


# Assignment


def test_without_a_file_the_settlement_says_what_it_assumed():
    shorts = carried(CALL, 2, SHORT), carried(PUT, 1, SHORT), carried("c-C3200", 1, SHORT)
    assert close_day(holder(*shorts), {"c": 3150}).assumptions == [
        f"No file of assignments was given, so {rest}."
        for rest in (
            "the position of 2 short lots of c-C3100 is assigned whole",
            "the position of 1 short lot of c-P2900 is not assigned",
            "no option is assigned before its last day",
        )
    ]


def test_the_file_assigns_a_part_before_expiry_and_out_of_the_money():
    trader = holder(carried(CALL, 5, SHORT), changed={})
    result = close_day(trader, {"c": 3050}, [filed(CALL, 1), filed(CALL, 1)])
    assert held(result) == [("c", -2, 3100), (CALL, -3, 50)]
    assert (yuan(result, "profit", "exercise_fee"), result.assumptions) == ((1000, 2), [])


def test_a_writer_in_the_money_whom_the_file_leaves_out_escapes():
    result = close_day(holder(carried(CALL, 2, SHORT)), {"c": 3150}, [])
    assert (result.held, events(result)) == ([], [(CALL, "lapsed", 2)])
    assert "leaves out 2 short lots of c-C3100, which is in the money" in result.assumptions[0]


def test_a_holder_whose_rows_leave_out_lots_in_the_money_is_told():
    trader, one = holder(carried(CALL, 4, LONG)), filed(CALL, 1, LONG)
    [said] = close_day(trader, {"c": 3150}, [one]).assumptions
    assert "leaves out 3 long lots of c-C3100, which would otherwise be exercised" in said
    rest = filed(CALL, 3, LONG, abandoned=True)
    assert close_day(trader, {"c": 3150}, [one, rest]).assumptions == []


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([], [("exercised", 4)]),
        ([filed(CALL, 1, LONG)], [("exercised", 1), ("lapsed", 3)]),
        ([filed(CALL, 1, LONG, abandoned=True)], [("exercised", 3), ("abandoned", 1)]),
    ],
)
def test_a_holders_rows_in_the_file_outrank_the_books(rows, expected):
    result = close_day(holder(carried(CALL, 4)), {"c": 3150}, rows)
    assert events(result) == [(CALL, *each) for each in expected]


@pytest.mark.parametrize(
    ("row", "earlier", "fault"),
    [
        (filed(CALL, 2), 0, ""),
        (filed(CALL, 2), 1, "takes 3 short lots of c-C3100 with hedge flag 1, but account trader"),
        (filed(CALL, 1, hedge=3), 0, "holds 0"),
        (filed(CALL, 1, LONG), 0, "holds 0"),
        (filed(CALL, 1, abandoned=True), 0, "can be abandoned only on its last day"),
        (filed(CALL, 0), 0, "has no direction, hedge flag or lots"),
        (filed(CALL, 1, 7), 0, "has no direction, hedge flag or lots"),
        (filed(INDEX, 1), 0, "can be exercised only on its last day"),
        (filed("etf-C2.6", 1), 0, "can be exercised only on its last day"),
        (filed("c", 1), 0, "which is no option"),
    ],
)
def test_a_row_must_fit_the_position(row, earlier, fault):
    shorts = (carried(name, 2, SHORT) for name in (CALL, INDEX, "etf-C2.6", "c"))
    found = fault_of(holder(*shorts, changed={}).ledger, row, earlier)
    assert fault in found and bool(found) == bool(fault)


# Offsetting


def mark(trader, name, kind, direction=BUY):
    trader.carry_out(name, 0, direction, OrderFlag.MARK, type=kind)


def self_close(trader, kind, volume):
    trader.carry_out(COPPER, volume, BUY, OrderFlag.SELF_CLOSE, type=kind)


def test_dces_mark_offsets_long_against_short_options_for_that_day():
    trader = holder(carried(CALL, 5), carried(CALL, 3, SHORT, hedge=3), changed={})
    mark(trader, CALL, 0)
    result = close_day(trader, {CALL: 70})
    assert (held(result), yuan(result, "balance", "margin")) == ([(CALL, 2, 50)], (1_000_000, 0))
    assert [(lots.cause, lots.volume) for lots in result.closed] == [("offset", 3)] * 2
    assert next_day(result).ledger.offsets.lots == {}
    mark(trader, CALL, 0, SELL)
    assert held(close_day(trader, {})) == [(CALL, 5, 50), (CALL, -3, 50)]


def test_shfe_offsets_the_lots_of_the_latest_request():
    trader = holder(carried(COPPER, 5), carried(COPPER, 4, SHORT), changed={})
    left = []
    for kind, volume in [(0, 3), (0, 1), (0, 9), (1, 1), (0, 0)]:
        self_close(trader, kind, volume)
        left.append([lots for _, lots, _ in held(close_day(trader, {}))])
    assert left == [[2, -1], [4, -3], [1], [2, -1], [5, -4]]


def test_options_are_offset_before_exercise_but_not_the_lots_that_the_file_names():
    trader = holder(carried(CALL, 3), carried(CALL, 2, SHORT))
    mark(trader, CALL, 0)
    assert held(close_day(trader, {"c": 3150})) == [("c", 1, 3100)]
    assert held(close_day(trader, {"c": 3150}, [filed(CALL, 1)])) == [
        ("c", 2, 3100),
        ("c", -1, 3100),
    ]


def test_futures_from_a_request_close_opposite_ones_and_those_from_expiry_do_not():
    trader = holder(carried(CALL, 3), carried("c", 5, SHORT))
    trader.exercise(CALL, 2)
    result = close_day(trader, {"c": 3150})
    assert held(result) == [("c", 1, 3100), ("c", -3, 3000)]
    # Two lots were bought at 3100 and had been sold at 3000.
    figures = yuan(result, "close_profit", "position_profit", "commission", "margin")
    assert figures == (-2000, 500 - 4500, 3, 4 * 3150)


def test_czce_offsets_nothing():
    changed = {CALL: {"exchange": "CZCE"}}
    trader = holder(carried(CALL, 1), carried("c", 1, SHORT), changed=changed)
    trader.exercise(CALL)
    assert held(close_day(trader, {})) == [("c", 1, 3100), ("c", -1, 3000)]


def test_dces_mark_for_futures_from_assignment_lasts_from_day_to_day():
    trader = holder(carried(CALL, 2, SHORT), carried("c", 3), changed={})
    mark(trader, "m1", 2)
    tomorrow = next_day(close_day(trader, {}), changed=EXPIRING)
    assert held(close_day(tomorrow, {"c": 3150})) == [("c", 1, 3000)]
    mark(tomorrow, "m1", 2, SELL)
    assert held(close_day(tomorrow, {"c": 3150})) == [("c", 3, 3000), ("c", -2, 3100)]


def test_shfe_offsets_as_many_futures_from_assignment_as_were_asked_for():
    trader = holder(carried(COPPER, 3, SHORT), carried("cu1", 3))
    self_close(trader, 2, 2)
    assert held(close_day(trader, {"cu1": 3700})) == [("cu1", 1, 3500), ("cu1", -1, 3600)]


@pytest.mark.parametrize(("days", "rules", "lots"), [(3, 3, [1]), (2, 3, []), (2, 2, [1])])
def test_a_stock_options_vertical_spread_is_split_two_days_before_expiry(days, rules, lots):
    legs = "etf-C2.6", "etf-C2.7"
    facts = (
        combination(100, legs[0], f"-{legs[1]}"),
        carried(legs[0], 1),
        carried(legs[1], 1, SHORT),
    )
    changed = {name: {"days_to_expiry": days} for name in legs}
    result = close_day(replayed(*facts, combined(1, 0, 7), changed=changed, rules=rules), {})
    assert ([each.volume for each in result.combined], result.margin > 0) == (lots, not lots)
    assert REFS[legs[1]] in {each.instrument for each in result.held}
