"""A ticket, and the plain numbers that stand in for the enumerations."""

import pickle

import pytest

from tests.books.market import Trader
from ydbooks import order
from ydproto import enums


def test_the_plain_numbers_are_those_of_the_enumerations():
    kinds = enums.Direction, enums.Offset, enums.Hedge, enums.OrderType, enums.OrderFlag
    named = {
        name: it for kind in (*kinds, enums.OrderStatus) for name, it in kind.__members__.items()
    }
    named |= {"QUOTE_SIDE": named["QUOTE_DERIVED"], "LONG": named["BUY"], "SHORT": named["SELL"]}
    plain = {name: it for name, it in vars(order).items() if type(it) is int}
    del plain["FIRST_EXCHANGE_ERROR"]
    assert plain == {name: named[name] for name in plain}
    assert frozenset(enums.Hedge) == order.HEDGES


def test_every_status_above_queuing_is_final_and_leads_nowhere():
    assert order.NEXT_STATUSES.keys() == set(enums.OrderStatus)
    for status, following in order.NEXT_STATUSES.items():
        assert (status > order.QUEUING) == (status in enums.FINAL_STATUSES) == (not following)


def test_enter_reserves_the_very_legs_that_check_worked_out():
    trader = Trader()
    ticket = trader.priced("cu1", 3500)
    assert trader.ledger.check(ticket) == 0
    [leg] = ticket.legs
    assert (leg.lots, trader.ledger.margin) == (0, 0)
    assert trader.ledger.enter(ticket).legs == (leg,)
    assert (leg.lots, trader.ledger.margin) == (1, leg.margin) != (1, 0)


def test_a_ticket_is_entered_once_and_in_the_ledger_that_checked_it():
    trader, other = Trader(), Trader()
    with pytest.raises(AssertionError):
        trader.ledger.enter(trader.send("cu1", 3500))
    ticket = trader.priced("cu1", 3500)
    assert trader.ledger.check(ticket) == 0
    with pytest.raises(AssertionError):
        other.ledger.enter(ticket)


def test_a_working_order_survives_a_checkpoint():
    trader = Trader()
    ledger, ticket = pickle.loads(pickle.dumps((trader.ledger, trader.send("cu1", 3500))))
    assert ledger.margin == trader.ledger.margin > 0
    ledger.update(ticket, order.CANCELED, 0, 1, 0)
    assert ledger.margin == 0
