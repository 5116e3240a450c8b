"""Futures on their last day, and the shares of stock options."""

import pytest

from tests.books.market import (
    LONG,
    REFS,
    SHORT,
    TODAY,
    carried,
    last_day,
    own,
    rate,
)
from tests.books.settling import close_day, events, filed, next_day, replayed, yuan
from ydproto.enums import OrderFlag
from ydproto.generated.day_pb2 import Fact, FeeRate, Shares
from ydproto.units import to_float

CALL, PUT = "etf-C2.6", "etf-P2.7"
EXPIRING = last_day(CALL, PUT)


def waiting(result):
    return [
        (it.id, it.instrument, it.direction, it.volume, to_float(it.price), to_float(it.margin))
        for it in result.deliveries
    ]


def shares(held):
    return own(shares=Shares(instrument=REFS["etf"], held=held))


def shares_in(result):
    return [
        (it.shares.held, it.shares.exec_allocated) for it in result.facts if it.shares.ListFields()
    ]


def test_a_future_on_its_last_day_is_listed_and_its_margin_held_from_day_to_day():
    trader = replayed(carried("cu1", 2), carried("cu1", 1, SHORT), changed=last_day("cu1"))
    result = close_day(trader, {"cu1": 3600})
    listed = [
        (f"{TODAY}-1", "cu1", LONG, 2, 3600, 7200),
        (f"{TODAY}-2", "cu1", SHORT, 1, 3600, 3600),
    ]
    for _ in range(3):
        assert (result.held, waiting(result)) == ([], listed)
        assert yuan(result, "balance", "margin", "available") == (1_001_000, 10_800, 990_200)
        trader = next_day(result)
        figures = trader.money("margin", "delivery_margin", "exec_allocated", "available")
        assert figures == (10_800, 10_800, 0, 990_200)
        result = close_day(trader, {})


def test_futures_from_an_exercise_on_their_own_last_day_are_listed_too():
    trader = replayed(carried("c-C3100", 2), carried("c", 1), changed=last_day("c", "c-C3100"))
    result = close_day(trader, {"c": 3150})
    assert waiting(result) == [(f"{TODAY}-1", "c", LONG, 3, 3150, 9450)]
    assert yuan(result, "profit") == (2500,)


def test_cffexs_index_futures_end_in_cash_with_their_fee_and_its_bonds_are_delivered():
    fee = Fact(fee_rate=FeeRate(delivery=rate(0.00005)))
    positions = carried("IF", 3), carried("T", 1)
    result = close_day(replayed(fee, *positions, changed=last_day("IF", "T")), {"IF": 3510.17})
    assert [each.instrument for each in result.deliveries] == ["T"]
    assert yuan(result, "close_profit", "delivery_fee", "balance") == (305.1, 5.27, 1_000_299.83)
    assert result.assumptions == []
    result = close_day(replayed(*positions, changed=last_day("IF")), {})
    assert result.assumptions == [
        "No delivery fee is loaded, so none is paid for 3 long lots of IF."
    ]


def test_by_rules_2_an_expiring_future_just_ends():
    result = close_day(replayed(carried("m1", 1), changed=last_day("m1"), rules=2), {"m1": 3600})
    assert (result.facts, yuan(result, "position_profit", "margin")) == ([], (1000, 0))


@pytest.mark.parametrize("known", [[shares(10_000)], []])
def test_an_assigned_covered_call_gives_its_shares_for_26000_on_the_next_day(known):
    trader = replayed(carried(CALL, 1, SHORT, hedge=3), *known, changed=EXPIRING)
    result = close_day(trader, {"etf": 2.7}, [filed(CALL, 1, hedge=3)])
    assert (events(result), shares_in(result)) == ([(CALL, "assigned", 1)], [(10_000, -10_000)])
    assert yuan(result, "balance", "available") == (1_000_000, 1_000_000)
    result = close_day(next_day(result), {})
    assert yuan(result, "delivery_cash", "balance") == (26_000, 1_026_000)
    assert (result.facts, result.assumptions) == ([], [])


def test_an_exercised_call_has_its_money_frozen_until_it_pays_for_the_shares():
    trader = replayed(carried(CALL, 3), changed=EXPIRING)
    trader.exercise(CALL, 2)
    result = close_day(trader, {"etf": 2.7})
    assert events(result) == [(CALL, "exercised", 2), (CALL, "lapsed", 1)]
    assert yuan(result, "balance", "frozen", "available") == (1_000_000, 52_000, 948_000)
    trader = next_day(result)
    assert trader.money("exec_allocated", "available") == (-52_000, 948_000)
    trader.ledger.add(shares(500))  # the stock system knows nothing of what is due
    result = close_day(trader, {})
    assert (yuan(result, "balance", "frozen"), shares_in(result)) == ((948_000, 0), [(20_500, 0)])


def test_a_call_and_a_put_exercised_together_move_only_the_difference():
    trader = replayed(carried(CALL, 1), carried(PUT, 1), changed=EXPIRING)
    trader.exercise(CALL, 1, OrderFlag.EXERCISE_TOGETHER, REFS[PUT])
    result = close_day(next_day(close_day(trader, {})), {})
    assert (yuan(result, "delivery_cash"), result.facts) == ((1000,), [])


def test_shares_that_a_writer_lacks_freeze_the_penalty_and_become_a_delivery():
    trader = replayed(carried(CALL, 1, SHORT), changed=EXPIRING)
    result = close_day(trader, {"etf": 2.5}, [filed(CALL, 1)])
    assert yuan(result, "frozen") == (30_250 - 26_000,)
    result = close_day(next_day(result), {"etf": 2.5})
    assert waiting(result) == [(f"{TODAY + 1}-1", "etf", SHORT, 10_000, 2.5, 30_250)]
    assert yuan(result, "balance", "available") == (1_026_000, 995_750)
    assert "is not known to hold 10,000 shares of etf" in result.assumptions[0]


def test_a_writer_who_has_the_shares_keeps_the_options_margin_frozen_for_a_day():
    trader = replayed(carried(CALL, 1, SHORT), shares(10_000), changed=EXPIRING)
    assert yuan(close_day(trader, {"etf": 2.7}), "frozen") == (5088,)  # 12,000 x (0.1 + 0.324)
