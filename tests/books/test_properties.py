"""What must hold on any day."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.books.afresh import Afresh
from tests.books.days import MORE, PLAIN, Day, Follower
from tests.books.market import BUY, CLOSE, INSTRUMENTS, REFS, SELL, Trader, ticket
from ydbooks.lots import held
from ydbooks.money.settlement import settle
from ydbooks.order import Ticket
from ydproto.units import MAX_PRICE, SCALE, to_float

MONEY = ["margin", "exec_margin", "commission_paid", "cash_in", "close_profit"]
MONEY += ["other_close_profit", "position_profit", "position_market_value"]
FIGURES = [*MONEY, "usable", "message_commission", "option_long_cost", "used_order_count"]
FIGURES += ["pre_market_value", "rights", "not_to_exercise", "breaches"]
OF_POSITION = ["volume", "cost", "closable", "combinable", "open_frozen", "older"]
OF_POSITION += ["margin", "order_margin", "close_profit", "position_profit", "exec_frozen"]
OF_SHARES = ["held", "locked", "covered", "free", "locked_unused"]

days = settings(max_examples=7, deadline=None)
seeds = st.integers(0, 2**32)


def picture(ledger):
    """Everything that can be seen of it, also what it would say to further orders."""
    positions = {
        key: [getattr(position, name) for name in OF_POSITION]
        + [(it.price, it.volume, it.trade_id, it.older, it.number) for it in position.details]
        + held(position)
        for key, position in ledger.positions.items()
        if position.volume or position.open_frozen or position.close_profit
    }
    verdicts = [
        ledger.check(ticket(name, to_float(INSTRUMENTS[REFS[name]].pre_settlement), *fields))
        for name in PLAIN + MORE
        for fields in [(2, BUY), (9, SELL), (30, BUY), (2, SELL, CLOSE)]
    ]
    shares = {ref: [getattr(s, name) for name in OF_SHARES] for ref, s in ledger.shares.items()}
    figures = {name: getattr(ledger, name) for name in FIGURES}
    figures |= {"offsets": (ledger.offsets.lots, ledger.offsets.exchanges)}
    return figures, positions, ledger.combined(), shares, verdicts, ledger.warnings()


@pytest.mark.parametrize("rules", [2, 3])
@days
@given(seeds)
def test_books_kept_step_by_step_equal_books_worked_out_afresh(rules, seed):
    day = Day(seed, is_plain=True, rules=rules)
    for _ in range(6):
        for _ in range(50):
            day.step()
        money = Afresh(day.bases, day.last, day.futures_rate, day.history, day.orders, rules).money
        ledger = day.server.ledger
        assert {name: getattr(ledger, name) for name in MONEY} == {n: money[n] for n in MONEY}
        spent = money["margin"] + money["exec_margin"] + money["commission_paid"]
        assert ledger.available == ledger.balance + money["close_profit"] + money["cash_in"] - spent


@days
@given(seeds)
def test_a_client_that_enters_orders_late_agrees_whenever_it_has_heard_of_them_all(seed):
    day = Day(seed, is_plain=False)
    day.followers.append(client := Follower(day.trader, is_late=True))
    for _ in range(4):
        for _ in range(100):
            day.step()
        for order in day.live:
            client.ticket_of(order)
        assert picture(client.ledger) == picture(day.server.ledger)


@days
@given(seeds)
def test_starting_again_from_a_snapshot_changes_nothing_then_or_later(seed):
    day = Day(seed, is_plain=False)
    day.followers.append(standby := Follower(day.trader))
    for _ in range(4):
        for _ in range(100):
            day.step()
        # It is not told of the orders that the exchange has yet to answer, and enters them itself.
        standby.start_again([order for order in day.live if order.status or order.booked.total()])
        snapshots = [
            f.ledger.snapshot([f.ticket_of(order) for order in day.live]) for f in day.followers
        ]
        assert snapshots[0] == snapshots[1]
        assert picture(standby.ledger) == picture(day.server.ledger)
        assert settle(standby.ledger, {}) == settle(day.server.ledger, {})
        for position in standby.ledger.positions.values():
            if position.uncombined is not None:
                free = sum(lots.volume for lots in position.uncombined)
                assert free + position.combined == position.volume


def test_a_snapshot_has_no_password_hash_and_restoring_keeps_the_one_that_is_there():
    trader = Trader(password_hash="secret")
    data = trader.ledger.snapshot([])
    trader.ledger.restore(data)
    assert b"secret" not in data and trader.ledger.account.password_hash == "secret"


@days
@given(seeds)
def test_no_field_from_the_wire_makes_a_check_raise_or_change_the_books(seed):
    day = Day(seed, is_plain=False)
    for _ in range(100):
        day.step()
    ledger, choice = day.server.ledger, day.random.choice
    before = picture(ledger)

    def number(usual, bits):
        return choice(usual) if day.random.random() < 0.9 else choice([-(2**bits), -1, 2**bits - 1])

    def from_the_wire():
        price = choice([0, 1, -MAX_PRICE, MAX_PRICE, 3500 * SCALE, choice(range(40)) * SCALE])
        fields = (
            number(usual, 7) for usual in [(0, 1), (0, 0, 1, 2, 3, 5), (1, 1, 2, 3), (0, 0, 1, 2)]
        )
        ref, lots = number(range(len(INSTRUMENTS) + 1), 31), number((0, 1, 2), 31)
        asked = Ticket(
            choice([ref, ref, ref % 7]), *fields, price, lots, number([0, *range(12)], 7)
        )
        if day.random.random() < 0.2:
            asked.trigger_type, asked.attribute = number((0, 1), 7), number((0, 1), 7)
            asked.trigger_price, asked.min_volume = price, number((0, 1), 31)
        asked.base_price = ledger.base_price(asked)
        return asked

    for _ in range(600):
        asked = from_the_wire()
        assert 0 <= ledger.check(asked, choice([True, False])) < 100
        bid, ask = from_the_wire(), from_the_wire()
        if choice([True, False]):
            ask.instrument, ask.direction, bid.direction = bid.instrument, SELL, BUY
            ask.flag = bid.flag = 1
        assert 0 <= ledger.check_quote(bid, ask, number((0, 1, 2), 7)) < 100
    assert picture(ledger) == before
