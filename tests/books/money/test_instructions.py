"""Exercise, abandonment, requests for quote, marks, shares and covered calls."""

import pytest

from tests.books.market import (
    ALL_TRADED,
    BUY,
    CANCELED,
    CHECK_SHARES,
    CLOSE,
    FAK,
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
    rate,
    right,
)
from ydproto.enums import OrderFlag
from ydproto.generated.day_pb2 import Fact, FeeRate, MessageLimit, Shares

Flag = OrderFlag
COVERED = {"hedge": 3}


def shares(name, held, **more):
    return own(shares=Shares(instrument=REFS[name], held=held, **more))


@pytest.mark.parametrize(
    ("name", "frozen"), [("c-C3100", 4000), ("etf-C2.6", 26_000), ("etf-P2.4", 0)]
)
@pytest.mark.parametrize("end", [CANCELED, REJECTED])
def test_an_exercise_freezes_lots_and_money_until_it_is_withdrawn(name, frozen, end):
    fee = Fact(fee_rate=FeeRate(exercise=rate(0, 2)))
    trader = Trader(fee, carried(name, 2), changed=last_day(name))
    request = trader.report(trader.exercise(name), QUEUING)
    assert trader.money("exec_margin", "available") == (frozen, 1_000_000 - frozen - 2)
    assert (trader.position(name).exec_frozen, trader.position(name).closable) == (1, 1)
    trader.report(request, end)
    assert (trader.money("available"), trader.position(name).closable) == (1_000_000, 2)


def test_an_exercise_that_the_exchange_confirms_stays_frozen():
    trader = Trader(carried("c-C3100", 1))
    assert trader.ledger.is_done(trader.report(trader.exercise("c-C3100"), ALL_TRADED, 1))
    assert (trader.money("exec_margin"), trader.position("c-C3100").closable) == (4000, 0)


def test_an_option_on_two_futures_freezes_the_margin_of_both():
    trader = Trader(
        carried("c-P2900", 1), changed={"c": {"multiple": 5}, "c-P2900": {"underlying_multiply": 2}}
    )
    trader.exercise("c-P2900")
    assert trader.money("exec_margin") == 2 * 1500 + 1000


def test_an_abandonment_freezes_lots_only():
    trader = Trader(carried("cu-C", 1), changed=last_day("cu-C"))
    trader.exercise("cu-C", flag=Flag.ABANDON)
    assert (trader.money("available"), trader.position("cu-C").closable) == (1_000_000, 0)


CLOSING = {"direction": SELL, "offset": CLOSE}


@pytest.mark.parametrize(
    ("name", "flag", "fields", "error_no"),
    [
        ("c-C3100", Flag.EXERCISE, CLOSING, 0),
        ("c-C3100", Flag.EXERCISE, CLOSING | {"volume": 2}, 2),
        ("c-C3100", Flag.EXERCISE, CLOSING | {"volume": 3}, 1),
        ("c-C3100", Flag.EXERCISE, CLOSING | {"volume": 0}, 11),
        ("c-C3100", Flag.EXERCISE, CLOSING | {"type": FAK}, 28),
        ("c-C3100", Flag.EXERCISE, {}, 6),
        ("c-P2900", Flag.EXERCISE, CLOSING, 65),
        ("etf-C2.6", Flag.EXERCISE, CLOSING, 65),
        ("IO-C4100", Flag.EXERCISE, CLOSING, 38),
        ("rb", Flag.EXERCISE, CLOSING, 39),
        ("cu-C", Flag.ABANDON, CLOSING, 65),
        ("c-C3100", Flag.ABANDON, CLOSING, 65),
        ("IO-C4100", Flag.ABANDON, CLOSING, 38),
        ("IO-C4100", Flag.REQUEST_FOR_QUOTE, {"volume": 0}, 0),
        ("IO-C4100", Flag.REQUEST_FOR_QUOTE, {"direction": SELL}, 6),
        ("300", Flag.REQUEST_FOR_QUOTE, {}, 37),
        ("etf-C2.6", Flag.REQUEST_FOR_QUOTE, {}, 38),
        ("c-C3100", Flag.MARK, {"type": 0, "volume": 0}, 0),
        ("c-C3100", Flag.MARK, {"type": 1}, 65),
        ("c", Flag.MARK, {"type": 0}, 39),
        ("c", Flag.MARK, {"type": 2}, 0),
        ("c", Flag.MARK, {"type": 3}, 28),
        ("cu-C", Flag.MARK, {}, 38),
        ("cu-C", Flag.SELF_CLOSE, {"type": 2, "volume": 0}, 0),
        ("cu1", Flag.SELF_CLOSE, {}, 39),
        ("c-C3100", Flag.SELF_CLOSE, {}, 38),
        ("etf", Flag.FREEZE_UNDERLYING, COVERED, 0),
        ("etf", Flag.FREEZE_UNDERLYING, {}, 6),
        ("etf-C2.6", Flag.FREEZE_UNDERLYING, COVERED, 70),
        ("sz", Flag.FREEZE_UNDERLYING, COVERED, 38),
        ("etf-C2.6", Flag.COVER, COVERED, 75),
        ("etf-P2.4", Flag.COVER, COVERED, 73),
        ("etf-C2.6", Flag.COVER, COVERED | {"direction": SELL}, 69),
        ("c", Flag.QUOTE_DERIVED, {}, 38),
        ("c", 11, {}, 38),
        (99, Flag.EXERCISE, {}, 4),
    ],
)
def test_an_instruction_is_taken_only_where_and_when_it_is_allowed(name, flag, fields, error_no):
    trader = Trader(carried("c-C3100", 2), balance=8000, changed={"c-P2900": {"european": True}})
    assert trader.check(name, 0, flag=flag, **fields) == error_no


@pytest.mark.parametrize(("value", "error_no"), [(1, 0), (2, 10)])
def test_close_only_allows_instructions_and_forbidden_does_not(value, error_no):
    trader = Trader(right(value), carried("c-C3100", 1))
    assert trader.check("c-C3100", 0, flag=Flag.EXERCISE, **CLOSING) == error_no


def test_a_call_and_a_higher_put_are_exercised_together_without_money():
    names = "etf-C2.6", "etf-P2.7", "etf-P2.4", "sz-P2.7"
    longs = [carried(name, 3) for name in names]
    trader = Trader(*longs, carried("etf-P2.7", 1, SHORT), changed=last_day(*names))

    def check(call, put, volume=1):
        return trader.check(
            call, REFS.get(put, put), volume, flag=Flag.EXERCISE_TOGETHER, **CLOSING
        )

    assert [check("etf-C2.6", put) for put in (*names, 999)] == [64, 0, 64, 64, 4]
    assert (check("etf-C2.6", "etf-P2.7", 3), check("sz-C2.6", "sz-P2.7")) == (1, 65)
    trader.exercise("etf-C2.6", 2, Flag.EXERCISE_TOGETHER, REFS["etf-P2.7"])
    assert [trader.position(name).closable for name in names[:2]] == [1, 1]
    assert trader.money("exec_margin") == 0


@pytest.mark.parametrize(("name", "product", "fee"), [("cu-C", "cu_o", 5), ("c-C3100", "c_o", 0)])
def test_a_request_for_quote_is_a_message_on_shfes_options_only(name, product, fee):
    limit = own(message_limit=MessageLimit(max_messages=1))
    trader = Trader(*bands(product, [(0, 0, 5)]), limit)
    trader.carry_out(name, 0, BUY, Flag.REQUEST_FOR_QUOTE)
    assert trader.money("message_commission") == fee
    assert trader.check(name, 0, flag=Flag.REQUEST_FOR_QUOTE) == (90 if fee else 0)
    poor = Trader(*bands(product, [(0, 0, 5)]), balance=5)
    assert poor.check(name, 0, flag=Flag.REQUEST_FOR_QUOTE) == (2 if fee else 0)


def test_a_covered_call_needs_no_margin_and_by_default_its_shares_are_not_checked():
    trader = Trader()
    trader.trade("etf-C2.6", 0.05, 2, SELL, **COVERED)
    assert (trader.money("margin"), trader.ledger.shares[REFS["etf"]].covered) == (0, 20_000)
    assert trader.check("etf-C2.6", 0.05, 2, BUY, CLOSE, **COVERED) == 0
    assert trader.check("etf-C2.6", 0.05, 1, BUY, **COVERED) == 6
    assert trader.check("etf-P2.4", 0.05, 1, SELL, **COVERED) == 6


def test_on_sse_shares_are_locked_before_they_cover_and_not_freed_while_they_do():
    trader = Trader(CHECK_SHARES, shares("etf", 25_000))
    lock = {"flag": Flag.FREEZE_UNDERLYING, "hedge": 3}
    assert trader.check("etf-C2.6", 0.05, 1, SELL, **COVERED) == 74
    locking = trader.send("etf", 0, 20_000, BUY, **lock)
    assert trader.check("etf", 0, 5001, BUY, **lock) == 71
    trader.report(locking, ALL_TRADED)
    trader.send("etf-C2.6", 0.05, 1, SELL, **COVERED)
    assert trader.check("etf", 0, 10_001, SELL, **lock) == 72
    trader.carry_out("etf", 1, SELL, **lock)
    assert trader.check("etf-C2.6", 0.05, 1, SELL, **COVERED) == 74


def test_a_put_is_exercised_only_with_shares_that_cover_nothing():
    holdings = carried("sz-P2.7", 2), carried("sz-C2.6", 1, SHORT, hedge=3), shares("sz", 20_000)
    trader = Trader(CHECK_SHARES, *holdings, changed=last_day("sz-P2.7"))
    assert trader.check("sz-P2.7", 0, 2, flag=Flag.EXERCISE, **CLOSING) == 77
    assert trader.check("sz-C2.6", 0.05, 1, SELL, **COVERED) == 0
    trader.exercise("sz-P2.7")
    assert trader.check("sz-C2.6", 0.05, 1, SELL, **COVERED) == 74


def test_converting_to_covered_frees_the_margin_and_converting_back_needs_it():
    trader = Trader(carried("sz-C2.6", 2, SHORT), balance=6000)
    converting = trader.send("sz-C2.6", 0, 2, BUY, flag=Flag.COVER, **COVERED)
    assert (trader.money("margin"), trader.position("sz-C2.6", SHORT).closable) == (6000, 0)
    trader.report(converting, ALL_TRADED, 2)
    assert (trader.money("margin"), trader.position("sz-C2.6", SHORT, 3).closable) == (0, 2)
    assert trader.check("sz-C2.6", 0, 2, SELL, flag=Flag.COVER, **COVERED) == 76
    trader.carry_out("sz-C2.6", 1, SELL, Flag.COVER, **COVERED)
    assert trader.money("margin", "cash_in") == (3000, 0)
