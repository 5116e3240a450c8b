"""The money, the funds rule and the stop rule can each fail, and do not on a true day."""

import subprocess
import sys
from itertools import count

import pytest
from msgspec.structs import replace

import ydapi
from ydapi import Direction, Hedge, Offset, OrderFlag, OrderStatus, OrderType
from ydops.backoffice.tables.samples import sample_facts, sample_instruments
from ydops.exchange import audit
from ydops.lab.chaos.accounting import Tables
from ydops.lab.chaos.checks import (
    DEPOSIT,
    LIFT,
    STOP,
    WITHDRAWAL,
    Evidence,
    OperatorCall,
    check_funds,
    check_stops,
    wrong_money,
)
from ydops.lab.chaos.venue import SimulatedVenue
from ydops.lab.load import Call
from ydops.lab.stories import Story

BUY, SELL = Direction.BUY, Direction.SELL


class Day:
    """Writes the three records step by step. A lot of rb2505 at 3,200 has a margin of 3,200 and a
    fee of 3.20."""

    def __init__(self, balance=100_000):
        self.tables = Tables(sample_instruments(), sample_facts())
        self.balances = {"ann": balance, "bob": 10**9}
        self.stories = {name: Story(name, [], [], [], [], [], []) for name in self.balances}
        self.events, self.acts = [], []
        self.now = count(1).__next__

    def send(self, account="ann"):
        call = Call(self.now(), False, self.now())
        self.stories[account].calls.append(call)
        return account, call

    def arrive(self, sent, instrument="rb2505", side=BUY, price=3200, lots=1, **more):
        account, call = sent
        ref, terms = call.order_ref, (side, Offset.OPEN, Hedge.SPECULATION, OrderType.LIMIT)
        self.stories[account].orders.append(
            ydapi.Order(ref, instrument, *terms, price, lots, 0, OrderStatus.QUEUING, 0, ref, 0, 0)
        )
        line = audit.Order(
            *(account, instrument, price, lots, *terms, ref, "oms", "a", 1),
            *(ref, 0, OrderStatus.QUEUING, 0, 0, 0, 0),
        )
        self.events.append(replace(line, **more))
        call.answered_at = self.now()
        return self.events[-1]

    def order(self, *terms, account="ann", **more):
        return self.arrive(self.send(account), *terms, **more)

    def trade(self, *terms, **more):
        line = self.order(*terms, **more)
        sides = (line.sys_id, 0) if line.direction == BUY else (0, line.sys_id)
        deal = line.instrument, line.price, line.volume, line.sys_id
        self.events.append(audit.Trade(*deal, *sides, 0, 0, 0))
        return line

    def tick(self, last, instrument="rb2505"):
        self.events.append(audit.Tick(instrument, last, None, None, 0, 0, 0, 0, 0))

    def is_heard(self):
        """Bob's order is answered, so the cluster has heard all before it."""
        self.order(account="bob")

    def log_on(self):
        self.events.append(audit.Logon("oms", "b", 2, 0, 0, 0))

    def act(self, kind, amount=0, error_no=0):
        place = len(self.events)
        self.acts.append(
            OperatorCall(kind, "ann", amount, self.now(), place, self.now(), place, error_no)
        )

    def evidence(self):
        return Evidence(list(self.stories.values()), self.events, self.acts, self.balances)

    def beyond_funds(self):
        return check_funds(self.evidence(), self.tables, ["ann"])[2]

    def after_stop(self):
        return check_stops(self.evidence())[2]

    def wrong_money(self, **said):
        self.stories["ann"].money = {"the server": said}
        return list(wrong_money(self.evidence(), self.tables))


@pytest.fixture
def losing():
    """Ann has 35,936 available, and has lost 40,000 on 20 lots."""
    day = Day()
    day.trade(lots=20)
    day.tick(3000)
    return day


@pytest.mark.parametrize(("lots", "faults"), [(31, 0), (32, 1)])
def test_an_order_needs_its_margin_and_fee(lots, faults):
    day = Day()
    day.order(lots=lots)
    assert len(day.beyond_funds()) == faults


def test_two_orders_under_way_cannot_use_the_same_money():
    day = Day()
    for sent in [day.send(), day.send()]:
        day.arrive(sent, lots=20)
    assert day.beyond_funds() == ["ann: order 3 left its funds at least 28,128.00 short"]


def test_a_cancel_gives_the_money_back():
    day = Day()
    first = day.order(lots=20)
    day.events.append(audit.Cancel(first.local_id, "oms", "a", 1, first.sys_id, 0, 0, 0))
    day.order(lots=20)
    assert day.beyond_funds() == []


def test_a_floating_loss_forbids_an_order_and_a_withdrawal(losing):
    losing.is_heard()
    losing.act(WITHDRAWAL, 1000)
    losing.order()
    assert losing.beyond_funds() == [
        "ann: the withdrawal of 1,000.00 left its funds at least 5,064.00 short",
        "ann: order 9 left its funds at least 8,267.20 short",
    ]


def test_a_price_that_may_have_been_on_its_way_is_no_fault(losing):
    losing.act(WITHDRAWAL, 1000)
    losing.order()
    assert losing.beyond_funds() == []


def test_a_recovery_while_the_order_was_on_its_way_is_no_fault(losing):
    losing.is_heard()
    sent = losing.send()
    losing.tick(3200)
    losing.tick(3000)
    losing.arrive(sent)
    assert losing.beyond_funds() == []


def test_a_later_recovery_or_deposit_is_no_excuse(losing):
    losing.is_heard()
    losing.order()
    losing.tick(3200)
    losing.act(DEPOSIT, 50_000)
    assert len(losing.beyond_funds()) == 1


def test_a_close_and_a_refused_withdrawal_need_no_money(losing):
    losing.is_heard()
    losing.order("rb2505", SELL, offset=Offset.CLOSE_TODAY)
    losing.act(WITHDRAWAL, 1000, error_no=63)
    assert losing.beyond_funds() == []


def test_a_floating_profit_is_not_usable():
    day = Day()
    day.trade(lots=30)
    day.tick(3400)
    day.is_heard()
    day.order(lots=2)
    assert len(day.beyond_funds()) == 1


@pytest.mark.parametrize(("kind", "lots", "faults"), [(DEPOSIT, 40, 0), (WITHDRAWAL, 20, 1)])
def test_the_operators_payments_count(kind, lots, faults):
    day = Day()
    day.act(kind, 50_000)
    day.order(lots=lots)
    assert len(day.beyond_funds()) == faults


def test_an_order_that_was_on_the_wire_may_arrive_after_a_stop():
    day = Day()
    sent = day.send()
    day.act(STOP)
    day.arrive(sent)
    assert day.after_stop() == []


@pytest.mark.parametrize("proof", [Day.log_on, Day.is_heard])
def test_an_order_that_waited_may_not_arrive_after_a_stop(proof):
    day = Day()
    sent = day.send()
    day.act(STOP)
    proof(day)
    day.arrive(sent)
    day.act(LIFT)
    assert day.after_stop() == ["ann: order 1 reached the exchange after the stop"]


@pytest.mark.parametrize(
    ("acts", "faults"),
    [
        ([(STOP, 0)], 1),
        ([(STOP, 9)], 0),
        ([(STOP, 0), (LIFT, 0)], 0),
        ([(STOP, 0), (LIFT, 9)], 1),
        ([(STOP, 0), (LIFT, 0), (STOP, 0)], 1),
    ],
)
def test_a_new_order_is_a_fault_only_while_the_stop_holds(acts, faults):
    day = Day()
    for kind, error_no in acts:
        day.act(kind, error_no=error_no)
    day.order()
    assert len(day.after_stop()) == faults


FIGURES = {
    "balance": 100_500,
    "commission": 6.4 + 3.1 + 3.3 + 3.0,
    "close_profit": 1000,
    "margin": 3200 + 3100 + 3000,
    "position_profit": 500 + 1500,
    "available": 100_500 + 1000 - 15.8 - 9300,
}


@pytest.fixture
def traded():
    day = Day()
    day.act(DEPOSIT, 500)
    day.trade(lots=2)
    day.trade(price=3100)
    day.trade("rb2505", SELL, 3300, offset=Offset.CLOSE_TODAY)
    day.order(price=3000)
    day.tick(3250)
    return day


@pytest.mark.parametrize("figure", FIGURES)
def test_each_figure_is_worked_out_from_the_exchanges_log(traded, figure):
    assert traded.wrong_money(**FIGURES) == []
    [fault] = traded.wrong_money(**FIGURES | {figure: FIGURES[figure] + 0.02})
    assert fault.startswith(f"ann's {figure} is")


@pytest.mark.parametrize(
    ("price", "fee", "faults"), [(3200, 3.2, 0), (3200, 3.21, 1), (3205, 3.21, 0), (3205, 3.205, 1)]
)
def test_each_trades_fee_is_worked_out_from_the_rates_in_whole_fen(price, fee, faults):
    day = Day()
    ref, side = day.trade(price=price).sys_id, (BUY, Offset.OPEN, Hedge.SPECULATION)
    day.stories["ann"].trades.append(ydapi.Trade(ref, "rb2505", *side, price, 1, fee, ref, 1, 1, 0))
    assert len(day.wrong_money()) == faults


def test_only_the_larger_side_of_a_netted_product_is_charged():
    day = Day()
    day.tables.by_id["rb2505"].single_side_margin = True
    day.trade(lots=3)
    day.trade("rb2505", SELL, lots=2)
    assert day.wrong_money(margin=9600) == []


def test_options_and_combinations_have_their_own_margin():
    day, combine = Day(), {"flag": OrderFlag.COMBINATION, "status": OrderStatus.ALL_TRADED}
    day.trade("m2505-C-2900", SELL, 70)
    day.trade("m2505-P-2900", SELL, 50)
    assert day.wrong_money(margin=3600 + 3500, available=100_000 + 1200 - 4 - 7100) == []
    day.order("-m2505-C-2900,-m2505-P-2900", **combine)
    assert day.wrong_money(margin=7100 - 2900) == []
    day.trade("m2505", BUY, 2910)
    day.trade("m2509", SELL, 3000)
    day.order("m2505,-m2509", **combine)
    assert day.wrong_money(margin=4200 + 3000) == []
    day.trade("m2509", BUY, 3000, offset=Offset.CLOSE)
    assert day.wrong_money(margin=4200 + 2910) == []


def test_a_close_against_the_accounts_own_order_is_booked_first():
    day = Day()
    day.trade("m2505", BUY, 2900)
    day.trade("m2509", SELL, 3000)
    day.order("m2505,-m2509", flag=OrderFlag.COMBINATION, status=OrderStatus.ALL_TRADED)
    resting = day.order("m2505", BUY, 2900)
    closing = day.order("m2505", SELL, 2900, offset=Offset.CLOSE)
    day.events.append(audit.Trade("m2505", 2900, 1, 9, resting.sys_id, closing.sys_id, 0, 0, 0))
    assert day.wrong_money(margin=2900 + 3000) == []


def test_the_accounting_loads_none_of_the_books():
    code = "import sys, ydops.lab.chaos.accounting; sys.exit('ydbooks' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("skipped", [0, 0.5, 1])
def test_a_place_counts_the_lines_that_are_read(tmp_path, skipped):
    day, path = Day(), tmp_path / "audit.jsonl"
    line = audit.encode([day.order()])
    path.write_bytes(line * 2 + line[:9])
    venue = SimulatedVenue(path, int(skipped * len(line)))
    assert venue.audit_length() == len(venue.events()) == 2 - bool(skipped)
    path.write_bytes(line * 3)
    assert venue.audit_length() == len(venue.events()) == 3 - bool(skipped)
