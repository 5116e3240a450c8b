"""Lots keep how they were opened, and a settlement lists them."""

import pickle
import sys
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.books.days import Day
from tests.books.market import (
    BUY,
    CLOSE,
    INSTRUMENTS,
    OPEN,
    REFS,
    SELL,
    SHORT,
    TODAY,
    Trader,
    carried,
    last_day,
    rate,
)
from tests.books.settling import assert_adds_up, close_day, filed, next_day, replayed, yuan
from ydbooks.lots import held
from ydbooks.money.settlement import needed_prices, settle
from ydproto.enums import OrderFlag
from ydproto.generated.day_pb2 import Fact, FeeRate, PreLots
from ydproto.units import to_float, to_units

days = settings(max_examples=7, deadline=None)


def opened(lots):
    return [(it.volume, it.open_date, to_float(it.open_price), it.trade_id) for it in lots]


def three_trades(name, **more):
    lots = [PreLots(volume=1, open_price=n * 1000, open_date=n, trade_id=n) for n in (1, 2, 3)]
    return carried(name, 3, lots=lots, **more)


def test_lots_keep_their_date_price_and_trade_and_the_oldest_are_closed_first():
    trader = replayed()
    trader.trade("m1", 3400, 2, trade_id=11)
    trader.trade("m1", 3400, 1, trade_id=12)
    trader = next_day(close_day(trader, {"m1": 3450}))
    trader.trade("m1", 3480, 2, trade_id=21)
    trader.trade("m1", 3470, 1, SELL, CLOSE, trade_id=22)
    expected = [(1, TODAY, 3400, 11), (1, TODAY, 3400, 12), (2, TODAY + 1, 3480, 21)]
    result = close_day(trader, {"m1": 3500})
    assert opened(result.held) == expected == opened(held(next_day(result).position("m1")))
    assert [yuan(it, "position_profit", "accumulated_profit") for it in result.held] == [
        *[(500, 1000)] * 2,
        (400, 400),
    ]
    [closed] = result.closed
    assert (closed.open_date, closed.open_trade_id, closed.trade_id) == (TODAY, 11, 22)
    figures = yuan(closed, "open_price", "pre_settlement", "close_profit", "accumulated_profit")
    assert figures == (3400, 3450, 200, 700)


@pytest.mark.parametrize("level", [1, 3])
def test_a_live_ledger_has_them_after_a_snapshot_and_a_checkpoint(level):
    trader = Trader(three_trades("m1"))
    trader.trade("m1", 3400, 2, trade_id=8)
    trader.trade("m1", 3400, 1, SELL, CLOSE)
    client = trader.at_the_start()
    client.restore(trader.ledger.snapshot([], level))
    for ledger in (trader.ledger, client, pickle.loads(pickle.dumps(trader.ledger))):
        [position] = ledger.positions.values()
        assert opened(held(position)) == [(1, 2, 0.002, 2), (1, 3, 0.003, 3), (2, TODAY, 3400, 8)]


@pytest.mark.parametrize("keeps_trades", [True, False])
def test_lots_that_become_covered_calls_stay_the_same_lots(keeps_trades):
    trader = Trader(three_trades("sz-C2.6", direction=SHORT))
    trader.catalog.keeps_trades = keeps_trades
    trader.trade("sz-C2.6", 0.05, 1, BUY, CLOSE)
    trader.carry_out("sz-C2.6", 1, BUY, OrderFlag.COVER, hedge=3)
    ledger = trader.ledger
    if not keeps_trades:
        ledger = trader.at_the_start()
        ledger.restore(trader.ledger.snapshot([]))
    found = {it.hedge: opened(held(it)) for it in ledger.positions.values()}
    assert found == {1: [(1, 3, 0.003, 3)], 3: [(1, 2, 0.002, 2)]}


def test_a_busted_trade_leaves_no_lots_and_closes_none():
    trader = replayed()
    fees = [trader.trade("m1", 3400 + n, trade_id=n) for n in (1, 2, 3)]
    fees += [trader.trade("m1", 3400 + n, 1, SELL, CLOSE, trade_id=n) for n in (4, 5)]
    for n, side in ((1, (BUY, OPEN)), (4, (SELL, CLOSE))):
        trader.ledger.bust(REFS["m1"], *side, 1, to_units(3400 + n), 1, to_units(fees[n - 1]), n)
    result = close_day(trader, {})
    assert [(it.open_trade_id, it.trade_id) for it in result.closed] == [(2, 5)]
    assert (opened(result.held), yuan(result, "close_profit")) == ([(1, TODAY, 3403, 3)], (30,))


def test_ctps_own_statement_has_a_risk_degree_of_93_70():
    terms = {"multiple": 5, "short_margin": rate(0.14), "upper_limit": None}
    fee = Fact(fee_rate=FeeRate(open=rate(0, 2.0125)))
    trader = replayed(fee, balance=19_780.04, changed={"m1": terms})
    trader.trade("m1", 6655, 4, SELL)
    result = close_day(trader, {"m1": 6650})
    figures = yuan(result, "balance", "margin", "available", "accumulated_profit", "margin_call")
    assert figures == (19_871.99, 18_620, 1251.99, 100, 0)
    assert round(result.risk_degree, 4) == Decimal("0.9370")
    assert yuan(close_day(trader, {"m1": 7000}), "margin_call") == (6728.01,)
    assert close_day(trader, {"m1": 9000}).risk_degree is None


@pytest.mark.parametrize(
    ("position", "expires", "assignments", "needed"),
    [
        (carried("m1", 1), False, None, {"m1"}),
        (carried("c-C3100", 1), False, None, {"c-C3100"}),
        (carried("c-C3100", 1), False, [filed("c-C3100", 1, 2)], {"c-C3100", "c"}),
        (carried("c-C3100", 1, SHORT), False, None, {"c-C3100", "c"}),
        (carried("IO-C4100", 1), True, None, {"300"}),
        (carried("etf-C2.6", 1), True, None, set()),
        (carried("etf-C2.6", 1, SHORT, hedge=3), False, None, {"etf-C2.6"}),
        (carried("etf-C2.6", 1, SHORT, hedge=3), True, None, {"etf"}),
    ],
)
def test_a_settlement_names_the_prices_that_it_needs(position, expires, assignments, needed):
    name = INSTRUMENTS[position.position.instrument].id
    ledger = Trader(position, changed=last_day(name) if expires else {}).ledger
    assert {INSTRUMENTS[ref].id for ref in needed_prices(ledger, assignments)} == needed


def test_a_worthless_option_settles_at_0():
    result = close_day(
        replayed(carried("c-P2600", 2), carried("c-P2600", 1, SHORT)), {"c-P2600": 0}
    )
    assert yuan(result, "option_value", "margin") == (0, 1500)
    assert [fact.position.price for fact in result.facts] == [0, 0]


@days
@given(st.integers(0, 2**32))
def test_any_day_adds_up_to_the_fen_and_rests_only_on_the_prices_that_it_names(seed):
    day = Day(seed, is_plain=False)
    day.trader.catalog.keeps_trades = True
    for _ in range(400):
        day.step()
    ledger, odd = day.server.ledger, day.random.randrange
    prices = {it.ref: it.pre_settlement * odd(900, 1100) // 997 for it in INSTRUMENTS}
    result = settle(ledger, prices)
    assert_adds_up(result)
    for position in ledger.positions.values():
        assert sum(lots.volume for lots in held(position)) == position.volume
    needed = needed_prices(ledger)
    other = settle(
        ledger, {ref: price * (1 if ref in needed else 2) for ref, price in prices.items()}
    )
    for name in ("balance", "margin", "frozen", "held", "closed", "exercises", "facts"):
        assert getattr(other, name) == getattr(result, name)


def test_ten_times_the_lots_cost_at_most_ten_times_the_work():
    def lines_run(trades):
        trader = replayed(balance=10**9)
        for n in range(trades):
            trader.trade("m1", 3400 + n % 50, 2)
            trader.trade("m1", 3450, 1, SELL, CLOSE)
        count, before = 0, sys.gettrace()

        def trace(*_):
            nonlocal count
            count += 1
            return trace

        sys.settrace(trace)
        try:
            settle(trader.ledger, {})
        finally:
            sys.settrace(before)
        return count

    assert lines_run(400) <= 10 * lines_run(40)
