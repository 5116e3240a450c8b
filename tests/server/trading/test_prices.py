"""Money is never judged without prices, also by a primary that has heard no tick."""

import pytest

from tests.server.day import BALANCE, COPPER, INSTRUMENTS, MEAL, REBAR, from_yesterday
from tests.server.rig import books, seat
from tests.server.seats.test_unsent import both_modes
from ydproto.enums import AlterMoney
from ydproto.errors import ErrorNo
from ydproto.generated.request_pb2 import LAST, Trigger
from ydproto.generated.seat_pb2 import Tick
from ydproto.units import MAX_PRICE, to_units

LOTS = 280
"""Of rebar at 3200. Their margin leaves 104,000, and a fall to 3100 loses 280,000."""


@pytest.fixture(params=[False, True], ids=["commit-first", "send-first"])
def rig(make_rig, request):
    return make_rig(from_yesterday(REBAR, LOTS), trading={"send_first": request.param})


def tick(rig, price, name="rb2505", seat="oms", **more):
    """From a venue that never repeats it."""
    rig.exchange.say(seat, ticks=[Tick(instrument=name, last=to_units(price), **more)])


def withdraw(rig, account="ann"):
    wanted = {"type": AlterMoney.WITHDRAW, "amount": to_units(1000)}
    return rig.ydctl(account=account, alter_money=wanted).error_no


def restart_without_the_exchange(rig, **options):
    rig.exchange.unreachable.add("oms")
    rig.restart(**options)


@pytest.mark.parametrize("from_checkpoint", [False, True])
def test_a_floating_loss_outlives_its_primary(rig, ann, from_checkpoint):
    tick(rig, 3100)
    before = books(rig.ledger())
    assert (ann.buy().error_no, withdraw(rig)) == (2, 63)
    rig.restart(from_checkpoint=from_checkpoint)
    assert (books(rig.ledger()), ann.buy().error_no, withdraw(rig)) == (before, 2, 63)


def test_it_holds_while_the_seat_logs_on_and_while_it_is_out_of_reach(rig, ann):
    tick(rig, 3100)
    restart_without_the_exchange(rig)
    order = ann.buy()
    rig.wait(500)
    rig.exchange.mend()
    assert (order.error_no, rig.exchange.orders) == (2, [])
    restart_without_the_exchange(rig)
    rig.wait(2500)
    assert withdraw(rig) in (ErrorNo.MONEY_USAGE_TOO_LOW, ErrorNo.NOT_PROPER_TIME)
    assert rig.ledger().usable < 0


def test_orders_that_waited_for_the_seat_are_judged_at_the_prices_of_its_logon(rig, ann, bob):
    rig.exchange.cut()
    orders = [ann.buy(3100, 10), ann.buy(3101, 10), bob.buy(3102)]
    rig.exchange.tick(3180)  # a loss of 56,000 leaves room for one of ann's two
    rig.exchange.mend()
    assert [order.error_no for order in orders] == [0, 2, 0]
    assert rig.exchange.prices == [3100, 3102]


def test_a_right_that_is_taken_away_reaches_an_order_that_waits(rig, ann):
    rig.exchange.cut()
    opening, closing = ann.buy(3100), ann.sell(3300, offset=4)
    rig.ydctl(account="ann", set_right={"right": 1})
    rig.exchange.mend()
    assert (opening.error_no, closing.error_no, rig.exchange.prices) == (10, 0, [3300])


def test_a_withdrawal_waits_for_recent_prices_of_the_positions(rig):
    tick(rig, 3201)
    rig.exchange.cut()
    assert withdraw(rig) == 0
    rig.now += 60_000
    assert (withdraw(rig), withdraw(rig, "bob")) == (ErrorNo.NOT_PROPER_TIME, 0)
    rig.exchange.mend()
    assert withdraw(rig) == ErrorNo.NOT_PROPER_TIME  # this logon has brought no price
    tick(rig, 3201)
    assert withdraw(rig) == 0


def test_a_stale_price_stays_stale_through_a_failover(make_rig):
    facts = from_yesterday(REBAR, LOTS), from_yesterday(COPPER, 1)
    rig = make_rig(*facts, balance=to_units(10**7), trading={"send_first": False})
    tick(rig, 3201)
    rig.exchange.cut()
    rig.now += 3_600_000
    rig.exchange.mend()
    tick(rig, 78_000, "cu2505")
    rig.restart()
    tick(rig, 78_010, "cu2505")
    assert withdraw(rig) == ErrorNo.NOT_PROPER_TIME
    tick(rig, 3201)
    assert withdraw(rig) == 0


def test_a_short_outage_leaves_a_price_recent(rig):
    tick(rig, 3201)
    rig.exchange.cut(), rig.exchange.mend()
    rig.now += 3_600_000
    assert withdraw(rig) == 0


def test_a_withdrawal_waits_for_the_price_of_an_order_that_may_have_filled(rig, bob):
    rig.exchange.tick(3201, 3200, 3202)
    assert bob.buy(3200, LOTS).error_no == 0
    rig.exchange.cut()
    rig.exchange.tick(3100, 3099, 3100)
    rig.now += 3_600_000
    assert withdraw(rig, "bob") == ErrorNo.NOT_PROPER_TIME
    rig.exchange.mend()
    assert withdraw(rig, "bob") == ErrorNo.MONEY_USAGE_TOO_LOW


def test_the_broker_may_allow_older_prices(make_rig):
    rig = make_rig(from_yesterday(REBAR, 1), trading={"max_price_age": 3600, "send_first": False})
    tick(rig, 3201)
    restart_without_the_exchange(rig, after=3_000_000)
    assert withdraw(rig) == 0


def test_the_last_settlement_is_the_price_only_while_no_tick_can_have_been_missed(make_rig):
    facts = from_yesterday(REBAR, 1), from_yesterday(COPPER, 1)
    rig = make_rig(*facts, trading={"send_first": False})
    assert withdraw(rig) == 0
    tick(rig, 78_000, "cu2505")
    restart_without_the_exchange(rig)
    assert withdraw(rig) == 0  # the same exchange's marks show that rebar had had no tick
    rig.now += 60_000
    assert withdraw(rig) == ErrorNo.NOT_PROPER_TIME


def test_a_withdrawal_waits_if_the_seat_has_been_down_since_before_the_first_tick(rig):
    rig.exchange.cut()
    rig.exchange.tick(3100, 3099, 3100)
    rig.restart(after=3_600_000)
    rig.wait(2500)
    assert withdraw(rig) == ErrorNo.NOT_PROPER_TIME


def test_only_instruments_in_use_are_marked_and_only_when_their_price_moves(rig, bob):
    def marked():
        return [(it.instrument, it.last) for r in rig.records() for it in r.marks.marks]

    for number in (1, 2):
        tick(rig, 3201, number=number), tick(rig, 78_000, "cu2505", number=number)
    assert marked() == [(REBAR, to_units(3201))]
    bob.buy(77_000, instrument=COPPER)
    assert marked()[1:] == [(COPPER, to_units(78_000))]


def test_a_tick_that_is_replayed_for_conditional_orders_does_not_set_the_books_back(rig, ann):
    ann.hold(trigger=Trigger(watched=LAST, price=to_units(3300)))
    tick(rig, 3100, number=8)
    rig.restart()
    replayed = Tick(instrument="rb2505", last=to_units(3200), number=7)
    rig.counter.router.market.hear_tick(rig.state.day, REBAR, replayed, is_live=False)
    assert ann.buy().error_no == 2


def test_a_day_without_given_prices_settles_at_the_marks(rig):
    tick(rig, 3190)
    rig.restart()
    rig.ydctl(close_day=True), rig.ydctl(end_day={})
    assert rig.state.day.settlement[REBAR] == to_units(3190)


def test_a_tick_with_an_impossible_price_is_dropped_and_counted(rig):
    rig.exchange.say(ticks=[Tick(instrument="rb2505", last=MAX_PRICE + 1)])
    assert rig.ledger().position_profit == 0 and rig.ledger().balance == to_units(BALANCE)
    assert rig.counts().dropped["tick"] == 1


@both_modes
def test_another_exchanges_tick_does_not_make_a_stale_price_recent(make_rig, send_first):
    seats = [seat("x", exchanges=("SHFE",)), seat("y", exchanges=("DCE",))]
    facts = from_yesterday(REBAR, 280), from_yesterday(MEAL, 1)
    rig = make_rig(*facts, seats=seats, trading={"send_first": send_first})
    tick(rig, 3201, seat="x")
    rig.exchange.cut("x")
    rig.now += 3_600_000
    rig.wait(100)
    assert withdraw(rig) == 66
    tick(rig, INSTRUMENTS[MEAL].pre_settlement / 1e6 + 1, INSTRUMENTS[MEAL].id, "y")
    assert withdraw(rig) == 66


@both_modes
def test_ticks_numbered_anew_are_heard_by_the_next_primary(make_rig, send_first):
    rig = make_rig(from_yesterday(REBAR, 280), trading={"send_first": send_first})
    tick(rig, 3201, number=5000)
    rig.restart()
    for number in range(1, 50):
        tick(rig, 3100, number=number)
    assert withdraw(rig) == 63


@both_modes
def test_a_client_agrees_with_the_server_after_a_failover(make_rig, send_first):
    rig = make_rig(from_yesterday(REBAR, 280), trading={"send_first": send_first})
    tick(rig, 3100)
    rig.restart()
    ann = rig.log_in()
    assert ann.ledger.usable == rig.ledger().usable < 0
