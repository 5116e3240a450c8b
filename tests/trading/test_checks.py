"""What the counter refuses, under YD's error numbers."""

from math import inf, nan

import pytest

from tests.trading.core import Core, order_body, snapshot
from tests.trading.day import INDEX, MEAL, REBAR, UNBOUNDED, from_yesterday
from ydproto.enums import Hedge, Offset, OrderStatus, OrderType

NO_POSITION, NO_MONEY = 1, 2
MARKET = OrderType.MARKET

REFUSED = [
    ({"instrument": -1}, 4),
    ({"instrument": 4}, 4),
    ({"direction": 2}, 6),
    ({"offset": 2}, 6),
    ({"offset": 5}, 6),
    ({"hedge": 0}, 6),
    ({"hedge": Hedge.ARBITRAGE}, 6),
    ({"seat_selection": 3}, 6),
    ({"trigger_type": 1}, 6),
    ({"attribute": 1}, 6),
    ({"price": nan}, 6),
    ({"price": -inf}, 6),
    ({"price": 1e300}, 6),
    ({"instrument": UNBOUNDED, "price": 1e9, "volume": 500}, 6),
    ({"volume": 0}, 11),
    ({"volume": -1}, 11),
    ({"volume": 501}, 11),
    ({"volume": 61, "type": MARKET}, 11),
    ({"instrument": INDEX, "volume": 1}, 11),
    ({"instrument": INDEX, "volume": 3}, 11),
    ({"seat_selection": 1, "seat": 1}, 17),
    ({"type": 4}, 28),
    ({"flag": 2}, 38),
    ({"price": 4000.01}, 40),
    ({"price": 2999.99}, 40),
    ({"price": 4001, "type": OrderType.FAK}, 40),
    ({"price": 2999, "type": OrderType.FOK}, 40),
    ({"instrument": UNBOUNDED, "price": 0}, 40),
    ({"group": 64}, 84),
    ({"offset": Offset.CLOSE}, NO_POSITION),
    ({"volume": 500, "price": 4000, "direction": 1}, NO_MONEY),
]

ALLOWED = [
    {"price": 4000},
    {"price": 3000},
    {"price": 3500.5},  # the tick is the exchange's affair
    {"volume": 500},
    {"volume": 60, "type": MARKET},
    {"price": nan, "type": MARKET},
    {"instrument": INDEX, "volume": 4, "hedge": Hedge.ARBITRAGE},
    {"instrument": INDEX, "volume": 1, "type": MARKET},
    {"instrument": UNBOUNDED, "price": 90_000},
    {"seat_selection": 0, "seat": 9},
    {"seat_selection": 2, "seat": 0},
]


@pytest.mark.parametrize(("changes", "error_no"), REFUSED, ids=str)
def test_a_refused_order_is_answered_under_its_own_ref_and_reserves_nothing(changes, error_no):
    core = Core(balance=2_000_000)
    before = snapshot(core.books)
    core.buy(order_ref=7, **changes)
    assert [(n.status, n.error_no, n.order_ref, n.answers) for n in core.notices()] == [
        (OrderStatus.REJECTED, error_no, 7, 1)
    ]
    assert snapshot(core.books) == before


@pytest.mark.parametrize("changes", ALLOWED, ids=str)
def test_an_order_just_within_the_rules_is_accepted(changes):
    assert Core(balance=2_000_000).buy(**changes).error_no == 0


def test_without_a_seat_a_sound_order_is_refused_and_a_wrong_one_is_told_its_fault(core):
    assert core.send(order_body(), can_place=False).error_no == 9
    assert core.send(order_body(volume=0), can_place=False).error_no == 11
    assert core.money("available") == (1_000_000,)


def test_a_full_day_takes_no_more_orders(core):
    core.state.orders = 2**24 - 1
    assert [core.buy().error_no, core.buy().error_no] == [0, 7]


@pytest.mark.parametrize(("balance", "error_no"), [(7008, NO_MONEY), (7008.01, 0)])
def test_usable_money_must_be_strictly_more_than_margin_and_fee(balance, error_no):
    assert Core(balance=balance).buy(3500, 2).error_no == error_no


def test_a_working_order_holds_its_money_until_it_ends():
    core = Core(balance=7000)
    first = core.buy()
    assert core.buy().error_no == NO_MONEY
    core.end(first, OrderStatus.CANCELED)
    assert core.buy().error_no == 0


@pytest.mark.parametrize(
    ("spare", "last", "error_no"),
    [(100, 3491, 0), (100, 3490, NO_MONEY), (0, 4000, NO_MONEY), (0.01, 4000, 0)],
)
def test_a_floating_loss_counts_and_a_floating_profit_does_not(spare, last, error_no):
    core = Core(balance=2 * 3504 + spare)
    core.fill(core.buy())
    core.tick(REBAR, last)
    assert core.buy().error_no == error_no


def test_one_positions_profit_makes_up_for_anothers_loss():
    core = Core(balance=7000 + 3505, positions=[from_yesterday(REBAR, 1), from_yesterday(MEAL, 1)])
    core.tick(REBAR, 3400)
    assert core.buy().error_no == NO_MONEY
    core.tick(MEAL, 3600)
    assert core.buy().error_no == 0


def test_closing_is_never_checked_for_money():
    core = Core(balance=0, positions=[from_yesterday(MEAL, 1)])
    assert core.sell(instrument=MEAL, offset=Offset.CLOSE).error_no == 0


def test_a_working_close_holds_its_lots_until_it_ends():
    core = Core(positions=[from_yesterday(MEAL, 3)])
    close = {"instrument": MEAL, "offset": Offset.CLOSE}
    first = core.sell(volume=2, **close)
    assert core.sell(volume=2, **close).error_no == NO_POSITION
    core.end(first, OrderStatus.CANCELED, traded=1)
    assert core.sell(volume=3, **close).error_no == NO_POSITION
    assert core.sell(volume=2, **close).error_no == 0


def test_lots_cannot_be_closed_before_their_trade_is_booked(core):
    order = core.buy()
    core.end(order, OrderStatus.ALL_TRADED, 1)
    assert core.sell(offset=Offset.CLOSE_TODAY).error_no == NO_POSITION
    core.trade(order, 3500, 1)
    assert core.sell(offset=Offset.CLOSE_TODAY).error_no == 0


@pytest.mark.parametrize("other", [{"direction": 0}, {"hedge": Hedge.HEDGE}, {"instrument": REBAR}])
def test_a_close_takes_only_from_its_own_position(other):
    core = Core(positions=[from_yesterday(MEAL, 1)])
    close = order_body(instrument=MEAL, direction=1, offset=Offset.CLOSE)
    assert core.send(close._replace(**other)).error_no == NO_POSITION
    assert core.send(close, account=1).error_no == NO_POSITION
    assert core.send(close).error_no == 0


@pytest.mark.parametrize(
    ("instrument", "offset", "closable"),
    [
        (REBAR, Offset.CLOSE, 2),
        (REBAR, Offset.CLOSE_YESTERDAY, 2),
        (REBAR, Offset.CLOSE_TODAY, 3),
        (MEAL, Offset.CLOSE, 5),
        (MEAL, Offset.CLOSE_YESTERDAY, 5),
        (MEAL, Offset.CLOSE_TODAY, 5),
    ],
)
def test_shfe_keeps_todays_lots_apart_and_dce_does_not(instrument, offset, closable):
    core = Core(positions=[from_yesterday(instrument, 2)])
    core.fill(core.buy(volume=3, instrument=instrument))
    close = {"instrument": instrument, "offset": offset}
    assert core.sell(volume=closable + 1, **close).error_no == NO_POSITION
    assert core.sell(volume=closable, **close).error_no == 0
