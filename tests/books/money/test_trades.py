"""Premium, commission, positions and profit."""

import random

import pytest

from tests.books.market import (
    ALL_TRADED,
    BUY,
    CANCELED,
    CLOSE,
    FAK,
    LIMIT,
    MARKET,
    OPEN,
    QUEUING,
    REFS,
    REJECTED,
    SELL,
    SHORT,
    Trader,
    bands,
    carried,
    own,
    parameter,
    rate,
    ticket,
)
from ydbooks.money import trades
from ydbooks.order import Ticket
from ydproto.enums import Offset, OrderFlag
from ydproto.generated.day_pb2 import Fact, FeeRate, MessageLimit, Scope
from ydproto.units import to_units

COPPER = [(0, 0, 0), (0, 4000, 0.25), (0, 8000, 1.25), (0, 40_000, 25)]
COPPER += [(2, start, 2 * fee) for _, start, fee in COPPER]


def test_an_opening_order_reserves_at_its_own_price_and_pays_at_the_trades():
    trader = Trader()
    order = trader.send("rb", 3600, 2)
    assert trader.money("margin", "commission_paid", "available") == (7200, 8.2, 992_791.8)
    trader.report(order, QUEUING, 1)
    trader.book(order, 3500, 1)
    assert trader.money("margin", "commission_paid") == (3500 + 3600, 8.1)
    trader.report(order, CANCELED, 1)
    assert trader.money("margin", "commission_paid", "available") == (3500, 4, 996_496)
    assert trader.ledger.is_done(order)


def test_filled_lots_stay_reserved_between_the_last_report_and_their_trade():
    trader = Trader()
    order = trader.report(trader.send("rb", 3500, 5), CANCELED, 2)
    assert trader.money("margin", "commission_paid") == (7000, 8)
    assert trader.ledger.awaits_trades(order) and not trader.ledger.is_done(order)


@pytest.mark.parametrize(("direction", "margin"), [(BUY, 4000), (SELL, 4800)])
def test_a_market_order_on_either_side_reserves_at_the_upper_limit(direction, margin):
    trader = Trader()
    trader.send("rb", 0, 1, direction, type=MARKET)
    assert trader.money("margin", "commission_paid") == (margin, 4.5)


@pytest.mark.parametrize(
    ("last", "ordered", "margin"), [(3400, 0, 3500), (3700, 3600, 3700), (3400, 3600, 3600)]
)
def test_without_limits_a_market_order_reserves_at_the_highest_known_price(last, ordered, margin):
    trader = Trader()
    trader.tick("free", last)
    trader.catalog.order_prices[REFS["free"]] = to_units(ordered)
    trader.send("free", 0, type=MARKET)
    assert trader.money("margin") == margin


def test_a_closing_order_reserves_no_money():
    trader = Trader(carried("m1", 2))
    trader.send("m1", 3500, 2, SELL, CLOSE)
    assert trader.money("margin", "commission_paid") == (7000, 0)


def test_a_bought_option_reserves_its_premium_and_pays_the_trades():
    trader = Trader()
    order = trader.send("c-C3100", 50, 4)
    assert trader.money("cash_in", "margin") == (-2000, 0)
    trader.book(order, 48, 1)
    assert trader.money("cash_in") == -1980
    trader.report(order, CANCELED, 1)
    assert trader.money("cash_in", "available") == (-480, 999_520)


@pytest.mark.parametrize(
    ("base", "kind", "cash_in"), [(6, LIMIT, 0), (0, LIMIT, 500), (5, LIMIT, 600), (5, MARKET, 50)]
)
def test_a_working_sale_of_an_option_is_credited_as_the_parameter_says(base, kind, cash_in):
    trader = Trader(parameter("SellOrderPremiumBasePrice", "Options", base))
    order = trader.send("c-C3100", 60, 1, SELL, type=kind)
    assert trader.money("cash_in") == cash_in
    trader.book(order, 61, 1)
    assert trader.money("cash_in") == 610


def test_an_options_profit_is_in_its_premium_and_its_value_follows_the_market():
    trader = Trader(carried("c-C3100", 3), carried("c-P2900", 1, SHORT))
    assert trader.money("pre_position_market_value", "position_market_value") == (1100, 1100)
    trader.trade("c-C3100", 70, 1, SELL, CLOSE)
    trader.tick("c-C3100", 80)
    assert trader.money("other_close_profit", "close_profit", "position_profit") == (200, 0, 0)
    assert trader.money("cash_in", "position_market_value") == (700, 1200)
    assert trader.money("pre_market_value", "market_value") == (1_001_100, 1_001_900)


def test_the_fee_has_a_part_by_money_and_a_part_by_lot():
    assert Trader().trade("m1", 3500, 2) == 8


def test_on_dce_profit_takes_the_oldest_lots_and_fees_take_todays():
    trader = Trader(carried("m1", 2))
    trader.trade("m1", 3480, 2)
    assert trader.trade("m1", 3520, 3, SELL, CLOSE) == 25.14
    trader.tick("m1", 3510)
    assert trader.money("close_profit", "margin", "position_profit") == (800, 3480, 300)
    left = trader.position("m1")
    assert (left.older, [lots.older for lots in left.details]) == (1, [False])
    assert trader.trade("m1", 3500, 1, SELL, CLOSE) == 4
    assert trader.money("close_profit", "margin", "available") == (1000, 0, 1_000_962.9)


@pytest.mark.parametrize(
    ("offset", "fee", "profit", "margin"),
    [(Offset.CLOSE_TODAY, 10.56, 400, 10_480), (CLOSE, 4.02, 200, 10_460)],
)
def test_on_shfe_the_offset_chooses_the_lots_for_both_profit_and_fee(offset, fee, profit, margin):
    trader = Trader(carried("rb", 2))
    trader.trade("rb", 3480, 2)
    assert trader.trade("rb", 3520, 1, SELL, offset) == fee
    assert trader.money("close_profit", "margin") == (profit, margin)


@pytest.mark.parametrize(("name", "to_sell"), [("etf-C2.6", 0), ("sz-C2.6", 2)])
def test_stock_options_close_older_lots_first_and_reserve_a_fee_only_to_buy(name, to_sell):
    fees = FeeRate(open=rate(0, 2), close=rate(0, 3), close_today=rate(0, 7))
    trader = Trader(Fact(fee_rate=fees), carried(name, 1))
    sale = trader.send(name, 0.06, 1, SELL)
    assert trader.money("commission_paid") == 0
    assert trader.book(sale, 0.06, 1) == to_sell
    assert trader.trade(name, 0.05) == 2
    assert [trader.trade(name, 0.05, 1, SELL, CLOSE) for _ in range(2)] == [3, 7]


def test_a_short_position_gains_as_the_price_falls():
    trader = Trader(carried("m1", 3, SHORT))
    trader.trade("m1", 3450, 1, BUY, CLOSE)
    trader.tick("m1", 3520)
    assert trader.money("close_profit", "margin", "position_profit") == (500, 7000, -400)


@pytest.mark.parametrize(
    ("kind", "status", "traded", "fee"),
    [
        (LIMIT, ALL_TRADED, 5, 1),
        (LIMIT, CANCELED, 0, 11),
        (FAK, CANCELED, 0, 1),
        (LIMIT, REJECTED, 0, 0),
    ],
)
def test_an_order_and_its_cancel_are_charged_once_whatever_the_volume(kind, status, traded, fee):
    fees = FeeRate(open=rate(0), per_order=to_units(1), per_cancel=to_units(10))
    trader = Trader(Fact(fee_rate=fees))
    trader.report(trader.send("m1", 3500, 5, type=kind), status, traded)
    assert trader.money("commission_paid") == fee


def test_the_most_specific_fee_rate_wins_and_what_it_leaves_out_falls_through():
    def opening(fee, **terms):
        return FeeRate(open=rate(0, fee), **terms)

    trader = Trader(
        Fact(fee_rate=opening(1, scope=Scope(exchange="SHFE"))),
        Fact(fee_rate=opening(2, scope=Scope(instrument="cu1"))),
        Fact(fee_rate=opening(3, scope=Scope(instrument="m1"))),
        own(fee_rate=opening(4, scope=Scope(product="m"))),
        own(fee_rate=opening(5, scope=Scope(product="m"), hedge=3)),
    )
    assert [trader.trade(name) for name in ("rb", "cu1", "m1")] == [1, 2, 4]
    assert trader.trade("m1", hedge=3) == 5
    assert trader.trade("m1", 3500, 1, SELL, CLOSE) == 10.5


@pytest.mark.parametrize(("filled", "fee"), [(2250, 4500), (3000, 2250)])
def test_the_message_fee_is_by_bands_and_by_the_order_to_trade_ratio(filled, fee):
    trader = Trader(*bands("cu", COPPER))
    ledger, order = trader.ledger, ticket("cu1", type=FAK)
    for n in range(filled + (9000 - filled) // 2):
        ledger.update(
            ledger.enter(Ticket(*order.terms())),
            ALL_TRADED if n < filled else CANCELED,
            n < filled,
            n,
            0,
        )
    assert (ledger.messages(REFS["cu1"]), trader.money("message_commission")) == (9000, fee)


@pytest.mark.parametrize(("status", "messages"), [(ALL_TRADED, 1), (CANCELED, 2), (REJECTED, 0)])
def test_an_order_is_charged_two_messages_until_its_end_is_known(status, messages):
    trader = Trader(*bands("c_o", [(0, 0, 1)]))
    order = trader.send("c-C3100", 50)
    assert trader.money("message_commission", "commission_paid") == (2, 2)
    trader.report(order, status, status == ALL_TRADED)
    assert trader.money("message_commission") == messages


def test_a_market_makers_quotes_are_exempt_and_its_orders_are_not():
    trader = Trader(*bands("m", [(0, 0, 1)]))
    trader.ledger.enter(ticket("m1", flag=OrderFlag.QUOTE_DERIVED))
    trader.send("m1")
    assert trader.money("message_commission") == 4
    trader.ledger.add(own(message_limit=MessageLimit(exempt_above_flag=0)))
    assert trader.money("message_commission") == 2


def bust(trader, name, price, volume, direction, offset, fee, trade_id):
    amounts = to_units(price), volume, to_units(fee), trade_id
    trader.ledger.bust(REFS[name], direction, offset, 1, *amounts)


@pytest.mark.parametrize(("name", "price"), [("m1", 3520), ("c-C3100", 60)])
@pytest.mark.parametrize(("direction", "offset"), [(BUY, OPEN), (SELL, CLOSE)])
def test_a_busted_trade_leaves_no_trace_in_the_money(name, price, direction, offset):
    trader = Trader(carried(name, 2))
    trader.trade(name, price - 7)
    trader.tick(name, price + 5)
    figures = "available", "margin", "close_profit", "other_close_profit", "market_value"
    before = trader.money(*figures), trader.position(name).older
    fee = trader.trade(name, price, 3, direction, offset, trade_id=77)
    bust(trader, name, price, 3, direction, offset, fee, 77)
    assert (trader.money(*figures), trader.position(name).older) == before


@pytest.mark.parametrize("seed", range(40))
def test_after_any_busts_lots_and_profit_are_as_if_those_trades_had_never_been(seed):
    dice = random.Random(seed)
    trader, honest = (Trader(carried("m1", 3), balance=10**8) for _ in range(2))
    busted = []
    for trade_id in range(100, 130):
        owned = min(each.position("m1").volume for each in (trader, honest))
        price, lots = dice.choice([3480, 3500, 3530]), dice.randint(1, 3)
        side = (SELL, CLOSE) if lots <= owned and dice.random() < 0.5 else (BUY, OPEN)
        fee = trader.trade("m1", price, lots, *side, trade_id=trade_id)
        if dice.random() < 0.2:
            busted.append((price, lots, *side, fee, trade_id))
        else:
            honest.trade("m1", price, lots, *side)
    # Closes first, or for a moment more would have been sold than was bought.
    for trade in sorted(dice.sample(busted, len(busted)), key=lambda trade: trade[3] == OPEN):
        bust(trader, "m1", *trade)

    def outcome(each):
        each.tick("m1", 3600)
        lots = [d.price for d in each.position("m1").details for _ in range(d.volume)]
        return lots, each.money("close_profit", "position_profit", "margin")

    assert outcome(trader) == outcome(honest)


def test_the_bust_of_an_earlier_close_gives_back_its_older_lots_for_the_fee():
    trader = Trader(carried("m1", 2))
    fee = trader.trade("m1", 3520, 1, SELL, CLOSE, trade_id=77)
    trader.trade("m1", 3480)
    trader.trade("m1", 3530, 1, SELL, CLOSE)
    bust(trader, "m1", 3520, 1, SELL, CLOSE, fee, 77)
    assert (trader.position("m1").older, trader.money("close_profit")) == (2, 300)


def test_a_position_remembers_only_so_many_closes(monkeypatch):
    monkeypatch.setattr(trades, "MAX_CLOSED", 2)
    trader = Trader(carried("m1", 3))
    for trade_id in (7, 8, 9):
        trader.trade("m1", 3520, 1, SELL, CLOSE, trade_id=trade_id)
    assert trader.position("m1").older_closed == {8: 1, 9: 1}


def test_a_bust_of_more_lots_than_are_remembered_still_gives_back_the_equity(monkeypatch):
    monkeypatch.setattr(trades, "MAX_CLOSED", 1)
    trader = Trader()
    fees = trader.trade("m1", 3480) + trader.trade("m1", 3490)
    fee = trader.trade("m1", 3520, 2, SELL, CLOSE, trade_id=77)
    bust(trader, "m1", 3520, 2, SELL, CLOSE, fee, 77)
    trader.tick("m1", 3500)
    assert trader.money("close_profit", "position_profit") == (400, -100)
    assert trader.money("commission_paid") == pytest.approx(fees)


def test_the_bust_of_lots_that_are_already_sold_leaves_the_account_short():
    trader = Trader()
    fee = trader.trade("m1", 3500, trade_id=77)
    to_close = trader.trade("m1", 3520, 1, SELL, CLOSE)
    bust(trader, "m1", 3500, 1, BUY, OPEN, fee, 77)
    trader.tick("m1", 3520)
    assert trader.position("m1", SHORT).volume == 1
    assert trader.money("dynamic_cash_balance") == -to_close


def test_a_correction_is_booked_without_an_order():
    trader = Trader()
    trade = REFS["m1"], BUY, OPEN, 1, to_units(3500), 2
    trader.ledger.rebook(*trade, trader.ledger.fee(*trade), 78)
    assert trader.money("margin", "commission_paid") == (7000, 8)


def test_a_close_from_another_system_cannot_fill_more_than_the_position():
    trader = Trader(carried("m1", 2))
    order = trader.ledger.enter(ticket("m1", 3500, 5, SELL, CLOSE))
    assert [trader.ledger.fillable(order, REFS[name]) for name in ("m1", "m2")] == [2, 0]
