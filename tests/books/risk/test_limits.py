"""Rights, limits, and the risk rules before and after the event."""

import pytest

from tests.books.market import (
    ALL_TRADED,
    BUY,
    CANCELED,
    CLOSE,
    FAK,
    LONG,
    QUEUING,
    REFS,
    REJECTED,
    SELL,
    SHORT,
    Trader,
    bands,
    carried,
    last_day,
    own,
    right,
    rule,
    ticket,
)
from ydbooks.order import Ticket
from ydproto.enums import AccountFlag, OrderFlag
from ydproto.generated.day_pb2 import Fact, Limit, MessageLimit, Scope

ALLOW, CLOSE_ONLY, FORBIDDEN = range(3)


def open_and_close(trader):
    return trader.check("m1"), trader.check("m1", 3500, 1, SELL, CLOSE)


@pytest.mark.parametrize("source", range(4))
@pytest.mark.parametrize("scope", [{}, {"exchange": "DCE"}, {"product": "m"}, {"instrument": "m1"}])
def test_the_strictest_of_sixteen_rights_holds(source, scope):
    trader = Trader(right(ALLOW, 3 - source, instrument="m1"), carried("m1", 1))
    for value, errors in [(CLOSE_ONLY, (10, 0)), (FORBIDDEN, (10, 10)), (ALLOW, (0, 0))]:
        trader.ledger.add(right(value, source, **scope))
        assert open_and_close(trader) == errors
        assert trader.ledger.right(REFS["rb"]) == trader.ledger.right() == (0 if scope else value)


def test_lifting_everybodys_right_leaves_the_accounts_own():
    trader = Trader(right(FORBIDDEN, account=None), right(CLOSE_ONLY))
    assert trader.ledger.right() == FORBIDDEN
    trader.ledger.add(right(ALLOW, account=None))
    assert [each.right for each in trader.ledger.rights] == [CLOSE_ONLY]


def test_a_stopped_account_can_do_nothing():
    trader = Trader(carried("m1", 1), own(stopped=True))
    assert open_and_close(trader) == (10, 10)
    assert trader.check("m1", flag=OrderFlag.REQUEST_FOR_QUOTE) == 10


def limit(scope, account=0, **caps):
    level = "instrument" if scope in ("m1", "m3") else "product"
    return Fact(account=account, limit=Limit(scope=Scope(**{level: scope}), **caps))


@pytest.mark.parametrize(
    ("caps", "to_buy", "to_sell", "error_no"),
    [
        ({"open": 100}, 10, 10, 16),
        ({"buy_open": 100, "sell_open": 5}, 10, 5, 16),
        ({"position": 100}, 23, 23, 13),
        ({"long_position": 100, "short_position": 9}, 30, 2, 13),
        ({"trade_volume": 120}, 10, 10, 14),
    ],
)
@pytest.mark.parametrize(("scope", "name"), [("m1", "m1"), ("m", "m3")])
def test_a_limit_counts_the_worst_case_and_may_be_reached(
    caps, to_buy, to_sell, error_no, scope, name
):
    trader = Trader(limit(scope, **caps), carried("m1", 7, SHORT))
    trader.trade("m1", 3500, 60)
    trader.trade("m1", 3500, 20, SELL, CLOSE)
    trader.send("m1", 3400, 30)
    for direction, most in [(BUY, to_buy), (SELL, to_sell)]:
        assert [trader.check(name, 3500, most + n, direction) for n in (0, 1)] == [0, error_no]


def test_each_hedge_flag_has_its_own_count_and_a_close_opens_nothing():
    trader = Trader(limit("m", open=5, position=5))
    trader.trade("m1", 3500, 5)
    assert (*open_and_close(trader), trader.check("m1", 3500, 5, hedge=3)) == (16, 0, 0)


def test_the_accounts_limit_replaces_everybodys_and_both_levels_apply():
    facts = limit("m1", None, open=1, position=4), limit("m1", open=9), limit("m", open=6)
    assert [Trader(*facts).check("m1", 3500, lots) for lots in (4, 5)] == [0, 13]
    assert [Trader(*facts).check("m3", 3500, lots) for lots in (6, 7)] == [0, 16]


def test_both_legs_of_a_spread_count_against_their_product():
    assert [Trader(limit("m", open=5)).check("SP", 100, lots) for lots in (2, 3)] == [0, 16]


def test_every_limit_order_that_could_be_cancelled_counts_against_the_cancel_limit():
    trader = Trader(limit("m1", cancels=500))
    for _ in range(498):
        trader.report(trader.send("m1"), CANCELED)
    working = [trader.send("m1"), trader.send("m1")]
    assert [trader.check("m1"), trader.check("m1", type=FAK)] == [15, 0]
    trader.report(working[0], ALL_TRADED, 1)
    trader.report(working[1], CANCELED)
    trader.report(trader.send("m1"), REJECTED)
    trader.send("m1")
    assert trader.check("m1") == 15


def test_the_message_limit_holds_where_the_fee_does_and_can_be_raised():
    trader = Trader(*bands("m", [(0, 0, 0)]), Fact(message_limit=MessageLimit(max_messages=3)))
    trader.send("m1")
    trader.send("rb")
    assert [trader.check(name) for name in ("m1", "m3", "rb")] == [90, 0, 0]
    trader.ledger.add(own(message_limit=MessageLimit(max_messages=4)))
    assert trader.check("m1") == 0


def test_every_order_beyond_the_accounts_count_is_answered():
    trader = Trader(max_order_count=2)
    trader.ledger.enter(ticket("m1", flag=OrderFlag.QUOTE_DERIVED))
    trader.report(trader.send("m1"), REJECTED, error_no=9)
    trader.report(trader.send("m1"), REJECTED, error_no=1048)
    trader.send("m1")
    assert [trader.check("m1") for _ in range(3)] == [36] * 3


def test_the_most_specific_cap_on_an_orders_volume_overrides():
    caps = [(14, "m1"), (13, "m"), (12, "DCE")]
    rules = [rule(*cap, 60 - n, account=0) for n, cap in enumerate(caps)]
    rules += [rule(*cap, 20 - n) for n, cap in enumerate(caps)]
    for first, winner in enumerate(rules):
        trader, most = Trader(*rules[first:]), winner.risk_rule.int1
        assert [trader.check("m1", 3500, most + n) for n in (0, 1)] == [0, 11]


def test_a_spread_keeps_to_its_legs_cap_on_volume():
    assert Trader(rule(14, "m2", 1)).check("SP", 100, 2) == 11


@pytest.mark.parametrize(
    ("kind", "allowed", "refused"),
    [
        (4, 3570, 3571),
        (5, 3430, 3429),
        (6, 3550, 3560),
        (7, 3450, 3449),
        (8, 3672, 3673),
        (9, 3528, 3527),
        (10, 3650, 3651),
        (11, 3550, 3549),
    ],
)
def test_a_price_must_stay_near_the_market(kind, allowed, refused):
    for flags, error_no in [(0, 68), (AccountFlag.IGNORE_DYNAMIC_PRICE_LIMIT, 0)]:
        trader = Trader(rule(kind, "m", 50, value=0.02), rule(kind, "", 1), flags=flags)
        trader.tick("m1", 3600, volume=0)
        assert [trader.check("m1", allowed), trader.check("m1", refused)] == [0, error_no]


def test_the_dynamic_base_is_the_last_trade_or_on_a_stock_exchange_the_last_auction():
    trader = Trader(rule(6, "", 10))
    trader.tick("m1", 3600)
    trader.tick("etf-C2.6", 0.09)
    assert [trader.check("m1", 3610), trader.check("etf-C2.6", 0.0511)] == [0, 68]
    trader.tick("etf-C2.6", 0.09, dynamic_base=0.06)
    assert [trader.check("etf-C2.6", price) for price in (0.061, 0.0611)] == [0, 68]


@pytest.mark.parametrize(("kind", "target", "elsewhere"), [(1, "", 67), (15, "DCE", 0)])
def test_money_spent_on_long_options_is_capped(kind, target, elsewhere):
    trader = Trader(rule(kind, target, value=10_000, account=0), carried("c-C3100", 16))
    trader.send("c-C3100", 50, 2)
    assert [trader.check("c-C3100", 50, lots) for lots in (1, 2, 3)] == [0, 0, 67]
    assert [trader.check("cu-C", 50, 3), trader.check("c-C3100", 60, 3, SELL)] == [elsewhere, 0]
    trader.trade("c-C3100", 70, 1, SELL, CLOSE)
    assert (trader.money("option_long_cost"), trader.check("c-C3100", 50, 3)) == (8500, 0)


@pytest.mark.parametrize(("threshold", "warns"), [(0.79, True), (0.8, False)])
def test_too_many_cancels_are_warned_of(threshold, warns):
    ledger = Trader(rule(3, "m", 1000, value=threshold)).ledger
    order = ticket("m1")
    for n in range(1500):
        ledger.update(
            ledger.enter(Ticket(*order.terms())), CANCELED if n < 1400 else QUEUING, 0, n, 0
        )
    assert ledger.warnings() == ["m: 1400 of 1500 orders were cancelled"] * warns


@pytest.mark.parametrize(
    ("changed", "frozen", "net"),
    [({}, 1, 7), ({}, 3, 11), (last_day("etf-C2.7"), 3, 7), ({}, 1, None)],
)
def test_too_much_trading_for_the_net_position_is_warned_of(changed, frozen, net):
    lots = [
        ("etf-C2.6", 9, LONG),
        ("etf-C2.6", 5, SHORT),
        ("etf-C2.7", 2, LONG),
        ("etf-C2.7", 3, SHORT),
    ]
    limit = rule(2, "etf_o", 2 if net else 3, value=0.1)
    trader = Trader(limit, *(carried(*each) for each in lots), changed=changed)
    trader.trade("etf-C2.6", 0.05, 2)
    trader.send("etf-C2.6", 0.06, 1, SELL, CLOSE)
    trader.send("etf-C2.7", 0.02, frozen, BUY, CLOSE)
    expected = [f"etf_o: 2 lots traded against a net position of {net}"] if net else []
    assert trader.ledger.warnings() == expected


def restrict(trader, name):
    facts = trader.ledger.restrictions(REFS[name])
    for fact in facts:
        assert fact.right.source == 2
        trader.ledger.add(fact)
    return facts


OPTIONS = "c-C3100", "c-C3200", "c"


@pytest.mark.parametrize(
    ("types", "target", "together", "restricted"),
    [
        ((1019, 1014, 1009), "c-C3100", False, [1, 0, 0]),
        ((1020, 1015, 1010), "c_o", False, [1, 0, 0]),
        ((1021, 1016, 1011), "DCE", False, [1, 0, 0]),
        ((1007, 1006, 1005), "c_o:c", True, [1, 1, 0]),
        ((1007, 1006, 1005), "c_o:2025:5", True, [1, 1, 0]),
        ((1022, 1017, 1012), "c_o", True, [1, 1, 0]),
        ((1023, 1018, 1013), "DCE", True, [1, 1, 0]),
    ],
)
def test_reaching_a_number_of_lots_makes_a_scope_close_only(types, target, together, restricted):
    month = {name: {"delivery_year": 2025, "delivery_month": 5} for name in OPTIONS}
    for kind in types:
        trader = Trader(rule(kind, target, 3, 99), changed=month)
        trader.trade("c-C3200", 30, 1)
        trader.trade("c-C3100", 50, 1 if together else 2)
        assert restrict(trader, "c-C3100") == []
        trader.trade("c-C3100", 50, 1)
        restrict(trader, "c-C3100")
        assert [trader.ledger.right(REFS[name]) for name in OPTIONS] == restricted


@pytest.mark.parametrize(("kind", "is_hit"), [(1019, False), (1014, True), (1009, True)])
def test_opened_traded_and_owned_lots_are_different_measures(kind, is_hit):
    trader = Trader(rule(kind, "m1", 3, 3), carried("m1", 4, SHORT))
    trader.trade("m1", 3500, 2, SELL)
    trader.trade("m1", 3500, 2, BUY, CLOSE)
    assert bool(restrict(trader, "m1")) == is_hit


def test_a_restriction_outlasts_its_cause_and_an_administrators_lifting_is_not_undone():
    trader = Trader(rule(1009, "m1", 2, 2))
    trader.trade("m1", 3500, 2)
    restrict(trader, "m1")
    trader.trade("m1", 3500, 1, SELL, CLOSE)
    assert (restrict(trader, "m1"), trader.check("m1")) == ([], 10)
    trader.ledger.add(right(ALLOW, 2, instrument="m1"))
    trader.trade("m1", 3500, 5)
    assert restrict(trader, "m1") == []


@pytest.mark.parametrize(
    ("kind", "ratio", "rights"), [(1001, 99, [0, 1, 1, 2]), (1002, 6, [0, 0, 0, 2])]
)
def test_too_many_messages_restrict_an_instrument_in_two_steps(kind, ratio, rights):
    trader, found = Trader(rule(kind, "m", 2, 6, ratio)), []
    for _ in range(4):
        trader.report(trader.ledger.enter(ticket("m1")), CANCELED)
        restrict(trader, "m1")
        found.append(trader.ledger.right(REFS["m1"]))
    assert (found, trader.ledger.right(REFS["m3"])) == (rights, ALLOW)


def test_an_instrument_near_expiry_is_close_only_from_the_first_order():
    days = {"m1": {"days_to_expiry": 2}, "m3": {"days_to_expiry": 3}}
    trader = Trader(rule(1003, "m", 2), changed=days)
    assert [trader.check(name) for name in ("m1", "m2", "m3")] == [10, 0, 0]
    assert len(restrict(trader, "m1")) == 1
    trader.ledger.add(right(ALLOW, 2, instrument="m1"))
    assert trader.check("m1") == 0


def test_rejections_by_the_exchange_forbid_the_account_and_our_own_do_not():
    trader, found = Trader(rule(1004, value=2)), []
    for error_no in (1048, 9, 1048):
        trader.report(trader.send("m1"), REJECTED, error_no=error_no)
        restrict(trader, "m1")
        found.append(trader.ledger.right())
    assert found == [ALLOW, ALLOW, FORBIDDEN]


def test_a_milder_rule_never_loosens_a_right():
    trader = Trader(rule(1009, "m1", 1), carried("m1", 1), right(FORBIDDEN, 2, instrument="m1"))
    assert [fact.right.right for fact in restrict(trader, "m1")] == [FORBIDDEN]
