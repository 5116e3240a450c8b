"""Deposits and withdrawals that a seat reports of its broker."""

import pytest

from tests.server.day import TODAY
from tests.server.rig import seat
from ydproto.enums import AlterMoney
from ydproto.generated.request_pb2 import Unbooked
from ydproto.generated.seat_pb2 import Report
from ydproto.units import MAX_MONEY, SCALE


def report(rig, deposit, withdraw=0, seat="oms", account="ann", trading_day=TODAY):
    funds = {"account": account, "deposit": deposit * SCALE, "withdraw": withdraw * SCALE}
    rig.exchange.report(seat, kind=Report.FUNDS, funds=funds, trading_day=trading_day)
    return rig.ledger().funds.deposit / SCALE, rig.ledger().funds.withdraw / SCALE


def alerts(rig):
    return [Unbooked.FromString(it).reason for it in rig.state.unbooked.values()]


@pytest.mark.parametrize("from_checkpoint", [True, False])
def test_totals_that_come_again_after_a_restart_are_counted_once(rig, ann, from_checkpoint):
    before = ann.ledger.balance
    assert report(rig, 500, 100) == report(rig, 500, 100) == (500, 100)
    rig.restart(from_checkpoint=from_checkpoint)
    assert [report(rig, it, 100) for it in (500, 700, 600)] == [(500, 100), (700, 100), (700, 200)]
    rig.restart(from_checkpoint=from_checkpoint)
    assert [report(rig, it, 100) for it in (600, 650)] == [(700, 200), (750, 200)]
    assert ann.ledger.balance == before + 550 * SCALE


def test_a_deposit_that_was_also_entered_by_hand_is_counted_once(rig):
    rig.ydctl(account="ann", alter_money={"type": AlterMoney.DEPOSIT, "amount": 500 * SCALE})
    assert (report(rig, 500), report(rig, 800)) == ((500, 0), (800, 0))


def test_a_withdrawal_is_booked_whatever_is_left_and_uses_up_what_was_frozen_for_it(rig):
    rig.ydctl(account="ann", alter_money={"type": AlterMoney.FROZEN_WITHDRAW, "amount": 30 * SCALE})
    report(rig, 0, rig.ledger().account.balance // SCALE + 1)
    assert (rig.ledger().balance, rig.ledger().funds.frozen_withdraw) == (-SCALE, 0)


def test_two_brokers_totals_add_up(make_rig):
    rig = make_rig(seats=[seat("x"), seat("y")])
    assert (report(rig, 500, seat="x"), report(rig, 200, seat="y")) == ((500, 0), (700, 0))


def test_a_new_day_starts_from_nothing(rig):
    report(rig, 500)
    rig.ydctl(close_day=True)
    rig.ydctl(end_day={})
    assert report(rig, 600) == (500, 0)
    assert "the day is settled" in alerts(rig)[0]
    rig.open_day()
    assert report(rig, 600) == (0, 0)
    assert report(rig, 500, trading_day=rig.state.day.trading_day) == (500, 0)


def test_what_cannot_be_booked_goes_to_the_operator(rig):
    assert (
        report(rig, 5, account="nobody")
        == report(rig, MAX_MONEY // SCALE + 1)
        == report(rig, -1)
        == (0, 0)
    )
    assert [reason.partition(", but ")[2] for reason in alerts(rig)] == [
        "there is no such account",
        *["that cannot be"] * 2,
    ]


def test_below_level_3_the_operator_is_told_what_is_awaited(rig, monkeypatch):
    monkeypatch.setattr("ydproto.releases.BROKER_FUNDS", rig.state.level + 1)
    assert report(rig, 5) == (0, 0)
    assert "5.00 in and 0.00 out for ann today, but following that waits" in alerts(rig)[0]
