"""An order's cost is counted in bytecodes, which no busy machine can change."""

import sys
import tracemalloc

import pytest

from tests.books.market import (
    INSTRUMENTS,
    LONG,
    QUEUING,
    REFS,
    SHORT,
    Trader,
    bands,
    carried,
    own,
    rule,
    ticket,
)
from ydbooks.ledger import Ledger
from ydproto.generated.day_pb2 import Account, Fact, Limit, PrePosition, Scope
from ydproto.generated.seat_pb2 import Tick


def bytecodes(work):
    count = 0

    def trace(frame, event, arg):
        nonlocal count
        frame.f_trace_opcodes = True
        count += event == "opcode"
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(before)
    assert count
    return count


def guarded_trader():
    """With every kind of check that sums over positions or orders."""
    limits = Limit(scope=Scope(product="cu"), position=10**9, trade_volume=10**9, cancels=10**9)
    rules = rule(1, value=10**9), rule(4, value=0.5), rule(1013, "SHFE", 10**9, 10**9)
    return Trader(Fact(limit=limits), *rules, *bands("cu", [(0, 0, 0.01)]), balance=10**11)


def list_more(catalog, count):
    first = len(catalog.instruments)
    for ref in range(first, first + count):
        fact = Fact(instrument=INSTRUMENTS[REFS["cu1"]])
        fact.instrument.ref, fact.instrument.id = ref, f"cu-{ref}"
        catalog.add(fact)
    return range(first, first + count)


def cost_of_an_order(trader):
    def order():
        trader.tick("cu1", 3500 + next(trader.ids))
        trader.report(trader.send("cu1", 3400), QUEUING)
        trader.ledger.restrictions(REFS["cu1"])

    trader.trade("cu1", 3400)
    order()
    return bytecodes(order)


def cost_with_positions(count):
    trader = guarded_trader()
    others = list_more(trader.catalog, count // 4 + 100)
    for n in range(count):
        lots = {"direction": (LONG, SHORT)[n % 2], "hedge": (1, 3)[n // 2 % 2], "volume": 1}
        trader.ledger.add(own(position=PrePosition(instrument=others[n // 4], price=1, **lots)))
    assert len(trader.ledger.positions) == count
    return cost_of_an_order(trader)


def test_an_order_costs_the_same_with_10_positions_as_with_10_000():
    assert cost_with_positions(10) == cost_with_positions(10_000)


def cost_with_orders(count):
    trader = guarded_trader()
    for n in range(count):
        direction = n % 2
        trader.ledger.enter(
            ticket("cu1", 3401 + n / 1000 if direction else 3400 - n / 1000, 1, direction)
        )
    return cost_of_an_order(trader)


def test_an_order_costs_the_same_with_10_working_orders_as_with_100_000():
    assert cost_with_orders(100_000) == pytest.approx(
        cost_with_orders(10), abs=10
    )  # which side is larger


def test_ticks_without_a_position_cost_an_account_nothing():
    trader = Trader(carried("m1", 1))
    quiet = bytecodes(lambda: trader.ledger.usable)
    for ref in list_more(trader.catalog, 100):
        trader.catalog.hear(ref, Tick(last=1))
    assert bytecodes(lambda: trader.ledger.usable) == quiet


def test_an_account_that_holds_nothing_is_small_however_many_instruments_there_are():
    catalog = guarded_trader().catalog
    list_more(catalog, 2000)
    tracemalloc.start()
    try:
        ledgers = [Ledger(catalog, Account(ref=n)) for n in range(100)]
        size, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert size / len(ledgers) < 4096
