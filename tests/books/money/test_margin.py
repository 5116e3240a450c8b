"""Base prices, the formulas for one lot, changes of rate, and large-side netting."""

import pytest

from tests.books.market import (
    CANCELED,
    INSTRUMENTS,
    REFS,
    SELL,
    SHORT,
    Trader,
    carried,
    own,
    parameter,
    rate,
    ratio,
)
from ydbooks.reference.parameters import fault_of
from ydproto.generated.day_pb2 import Fact, MarginRate, MarginUpdate, Scope, StockOptionRate
from ydproto.units import to_float, to_units


@pytest.mark.parametrize(
    ("name", "lots", "margin"),
    [
        ("m1", 2, 7000),
        ("c-C3100", 1, 3000),
        ("c-P2900", 1, 2900),
        ("c-P2600", 1, 1700),
        ("IO-C4100", 1, 44_000),
        ("IO-P3600", 1, 22_600),
        ("etf-C2.6", 1, 3000),
        ("etf-P2.4", 1, 2760),
    ],
)
def test_a_short_lot_has_its_kinds_margin_when_ordered_and_as_a_position(name, lots, margin):
    trader = Trader()
    price = to_float(INSTRUMENTS[REFS[name]].pre_settlement)
    order = trader.send(name, price, lots, SELL)
    assert trader.money("margin") == margin
    trader.book(order, price, lots)
    assert trader.money("margin") == margin == Trader(carried(name, lots, SHORT)).money("margin")


def test_a_stock_options_margin_is_the_exchanges_to_the_cent():
    terms = {"multiple": 10_185, "strike": to_units(2.553), "stock_margin": None}
    trader = Trader(changed={"etf-C2.6": terms, "etf": {"pre_settlement": to_units(2.781)}})
    per_lot = trader.ledger.margin_per_lot(REFS["etf-C2.6"], SELL, 1, to_units(0.228))
    assert per_lot == to_units(5721.12)


def test_a_stock_puts_margin_never_passes_its_strike():
    trader = Trader(carried("etf-P2.4", 1, SHORT))
    trader.tick("etf-P2.4", 2.39)
    assert trader.money("margin") == 1.2 * 24_000


def test_the_floor_of_an_index_option_is_a_parameter():
    floor = parameter("MarginLowerBoundaryCoef", "MarginCalcMethod1", 0.667)
    assert Trader(floor, carried("IO-P3600", 1, SHORT)).money("margin") == 1000 + 28_814.4


def test_an_option_whose_underlying_has_no_price_counts_as_at_the_money():
    trader = Trader(carried("IO-C4100", 1, SHORT), changed={"300": {"pre_settlement": None}})
    assert trader.money("margin") == 6000 + 49_200


def test_an_estimate_can_leave_out_the_premium():
    estimate = Trader().ledger.margin_per_lot
    call = REFS["c-C3100"], SHORT, 1, to_units(50)
    assert (estimate(*call), estimate(*call, False)) == (to_units(3000), to_units(2500))


def test_each_side_has_its_own_rate_and_the_two_never_net():
    assert Trader(carried("rb", 2), carried("rb", 2, SHORT)).money("margin") == 7000 + 8400


@pytest.mark.parametrize(
    ("base", "last", "todays"),
    [
        (0, 3700, 3500),
        (1, 3700, 3600),
        (2, 3400, 3400),
        (3, 3700, 3650),
        (4, 3700, 3700),
        (4, 3400, 3500),
    ],
)
def test_todays_futures_follow_the_base_price_and_older_ones_never_do(base, last, todays):
    trader = Trader(parameter("MarginBasePrice", "Futures", base), carried("m1", 1))
    trader.trade("m1", 3600)
    trader.tick("m1", last, average=3650)
    assert trader.money("margin") == 3500 + todays


@pytest.mark.parametrize(("base", "margin"), [(0, 3500), (5, 3600), (7, 3700)])
def test_a_working_open_follows_the_base_price_for_orders(base, margin):
    trader = Trader(
        parameter("MarginBasePrice", "Futures", 2),
        parameter("OrderMarginBasePrice", "Futures", base),
    )
    order = trader.send("m1", 3600)
    trader.tick("m1", 3700)
    assert trader.money("margin") == margin
    trader.report(order, CANCELED)
    assert trader.money("margin") == 0


@pytest.mark.parametrize(
    ("last", "volume", "margin"), [(80, 1, 3300), (20, 1, 3000), (80, 0, 3000)]
)
def test_a_short_option_is_margined_at_the_higher_of_last_and_settlement(last, volume, margin):
    trader = Trader(carried("c-C3100", 1, SHORT))
    trader.tick("c-C3100", last, volume)
    assert trader.money("margin") == margin


@pytest.mark.parametrize(("base", "margin"), [(0, 3000), (2, 500 + 2800 - 1400), (4, 3000)])
def test_the_underlyings_price_moves_the_margin_if_the_parameter_says_so(base, margin):
    trader = Trader(parameter("MarginBasePriceAsUnderlying", "Options", base))
    trader.trade("c-C3100", 50, 1, SELL)
    trader.send("c-C3100", 50, 1, SELL)
    trader.tick("c", 2800)
    assert trader.money("margin") == 2 * margin


def test_a_value_that_the_rules_cannot_use_is_explained():
    assert fault_of("MarginBasePrice", "Futures", "5").endswith("must be one of 0 to 4")
    assert fault_of("Holidays", "2025", "20250101") is None


def test_an_accounts_rate_may_be_relative_and_reaches_the_futures_options():
    exchanges = MarginRate(scope=Scope(product="c"), long=rate(0.15), is_exchange=True)
    more = MarginRate(scope=Scope(product="c"), long=rate(0.05), is_relative=True)
    facts = Fact(margin_rate=exchanges), own(margin_rate=more)
    assert Trader(*facts, carried("c", 1)).money("margin") == 6000
    assert Trader(*facts, carried("c", 1, SHORT)).money("margin") == 3000
    assert Trader(*facts, carried("c-C3100", 1, SHORT)).money("margin") == 500 + 5500


def test_a_broker_may_cushion_a_stock_option_through_its_two_rates():
    cushion = MarginRate(stock=StockOptionRate(base=ratio(0.15), lower_boundary=ratio(0.08)))
    assert Trader(own(margin_rate=cushion), carried("etf-C2.6", 1, SHORT)).money("margin") == 3250


@pytest.mark.parametrize(
    ("filters", "future", "call", "put"),
    [
        ({}, 6000, 6000, 5900),
        ({"underlying": "c"}, 3000, 6000, 5900),
        ({"options_types": 1 << 2}, 3000, 3000, 5900),
        ({"expire_date": 20250407}, 3000, 6000, 2900),
        ({"multiple": 5}, 3000, 3000, 2900),
        ({"hedges": 1 << 3}, 3000, 3000, 2900),
    ],
)
def test_a_new_rate_margins_anew_whatever_matches_every_filter(filters, future, call, put):
    shorts = [carried(name, 1, SHORT) for name in ("c-C3100", "c-P2900")]
    trader = Trader(*shorts, changed={"c-C3100": {"expire_date": 20250407}})
    trader.send("c", 3000)
    doubled = MarginRate(long=rate(0.2), short=rate(0.2))
    trader.ledger.add(Fact(margin_update=MarginUpdate(rate=doubled, **filters)))
    assert trader.money("margin") == future + call + put


def test_only_the_larger_side_is_charged_and_an_order_needs_only_the_difference():
    flat = MarginRate(long=rate(0, 10_000), short=rate(0, 10_000))
    facts = Fact(margin_rate=flat), carried("cu1", 7), carried("cu2", 4, SHORT, hedge=3)
    assert Trader(*facts, balance=90_020).check("cu2", 3500, 5, SELL) == 2
    trader = Trader(*facts, balance=90_020.01)
    assert trader.money("margin") == 70_000
    trader.send("cu2", 3500, 5, SELL)
    assert trader.money("margin") == 90_000


@pytest.mark.parametrize(
    ("long", "short", "margin"),
    [
        ("cu1", "cu0", 7000),
        ("IF", "IC", 3500),
        ("IF", "T", 7000),
        ("SR1", "SR1", 3500),
        ("SR1", "SR2", 7000),
        ("m1", "m1", 7000),
    ],
)
def test_each_exchange_nets_its_own_groups(long, short, margin):
    assert Trader(carried(long, 1), carried(short, 1, SHORT)).money("margin") == margin
