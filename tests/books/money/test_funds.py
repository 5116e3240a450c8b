"""Funds, and what an administrator does to them."""

import pytest

from tests.books.market import CLOSE, SELL, Trader, carried, own, rate, ratio
from ydbooks.money import funds
from ydproto.enums import AccountFlag, AlterMoney
from ydproto.generated.day_pb2 import FeeRate, Funds, MarginRate, Scope
from ydproto.units import MAX_MONEY, to_float, to_units

BAD_FIELD, TOO_LOW = 61, 63


def alter(trader, kind, amount):
    is_ratio = kind in (AlterMoney.MODIFY_USAGE, AlterMoney.FORCE_MODIFY_USAGE)
    result = trader.ledger.alter_money(kind, ratio(amount) if is_ratio else to_units(amount))
    if isinstance(result, int):
        return result
    trader.ledger.add(own(funds=result))
    return 0


def test_every_figure_of_a_busy_day():
    free = FeeRate(scope=Scope(instrument="m1"), close=rate(0, 200))
    margin = MarginRate(scope=Scope(instrument="m1"), long=rate(0, 100_000))
    trader = Trader(own(margin_rate=margin), own(fee_rate=free), carried("m1", 2))
    alter(trader, AlterMoney.DEPOSIT, 200_000)
    alter(trader, AlterMoney.WITHDRAW, 50_000)
    alter(trader, AlterMoney.FROZEN_WITHDRAW, 50_000)
    alter(trader, AlterMoney.MODIFY_USAGE, 0.5)
    trader.trade("m1", 3800, 1, SELL, CLOSE)
    trader.trade("c-C3100", 50, 8)
    trader.tick("m1", 3350)
    parts = "close_profit", "cash_in", "commission_paid", "margin", "position_profit"
    assert trader.money(*parts) == (3000, -4000, 200, 100_000, -1500)
    assert trader.money("balance", "available", "usable") == (550_000, 448_800, 447_300)
    assert trader.money("cash_balance", "market_value") == (572_300, 576_300)
    assert trader.money("static_cash_balance", "pre_cash_balance") == (1_150_000, 500_000)


@pytest.mark.parametrize(("usage", "share"), [(0.5, 500_000), (0.3, 300_000), (0.2, 200_000)])
def test_clusters_share_an_account_and_a_deposit_doubles_each_share(usage, share):
    trader = Trader()
    alter(trader, AlterMoney.MODIFY_USAGE, usage)
    assert trader.money("available") == share
    alter(trader, AlterMoney.DEPOSIT, 1_000_000)
    assert trader.money("available") == 2 * share


@pytest.mark.parametrize(
    ("kind", "amount", "expected"),
    [
        (AlterMoney.DEPOSIT, 5, (105, 50, 30)),
        (AlterMoney.DEPOSIT_TO, 120, (120, 50, 30)),
        (AlterMoney.FROZEN_WITHDRAW, 5, (100, 50, 35)),
        (AlterMoney.CANCEL_FROZEN_WITHDRAW, 5, (100, 50, 25)),
        (AlterMoney.CANCEL_FROZEN_WITHDRAW, 0, (100, 50, 0)),
        (AlterMoney.WITHDRAW, 20, (100, 70, 10)),
        (AlterMoney.TRY_WITHDRAW, 40, (100, 90, 0)),
        (AlterMoney.WITHDRAW_TO, 5000, (100, 5000, 0)),
        (AlterMoney.DEPOSIT_TO, 99, BAD_FIELD),
        (AlterMoney.WITHDRAW_TO, 49, BAD_FIELD),
        (AlterMoney.CANCEL_FROZEN_WITHDRAW, 31, BAD_FIELD),
        (AlterMoney.DEPOSIT, -1, BAD_FIELD),
        (AlterMoney.DEPOSIT, to_float(MAX_MONEY), BAD_FIELD),
        (AlterMoney.MODIFY_USAGE, 1.01, BAD_FIELD),
        (9, 1, BAD_FIELD),
        (AlterMoney.WITHDRAW, 1050.01, TOO_LOW),
    ],
)
def test_an_action_changes_the_days_totals_or_is_refused(kind, amount, expected):
    first = Funds(deposit=to_units(100), withdraw=to_units(50), frozen_withdraw=to_units(30))
    trader = Trader(own(funds=first), balance=1000)
    error, now = alter(trader, kind, amount), trader.ledger.funds
    totals = tuple(map(to_float, (now.deposit, now.withdraw, now.frozen_withdraw)))
    assert (error or totals) == expected


def test_money_in_use_can_be_taken_away_only_by_force():
    trader = Trader(carried("m1", 1), balance=7000)
    assert alter(trader, AlterMoney.WITHDRAW, 3500.01) == TOO_LOW
    assert alter(trader, AlterMoney.MODIFY_USAGE, 0.49) == TOO_LOW
    assert alter(trader, AlterMoney.MODIFY_USAGE, 0.5) == 0
    assert alter(trader, AlterMoney.FORCE_MODIFY_USAGE, 0.1) == 0
    assert alter(trader, AlterMoney.MODIFY_USAGE, 0.2) == 0
    assert trader.money("available") == -2100


def test_a_cluster_with_no_share_cannot_overdraw_the_account():
    assert alter(Trader(own(funds=Funds(max_usage=0))), AlterMoney.WITHDRAW, 1_000_001) == TOO_LOW


@pytest.mark.parametrize(("flags", "usable"), [(0, 6500), (AccountFlag.USE_POSITION_PROFIT, 7500)])
def test_floating_profit_is_usable_only_with_the_accounts_flag(flags, usable):
    trader = Trader(carried("m1", 1), balance=10_000, flags=flags)
    trader.tick("m1", 3600)
    assert trader.money("usable") == usable


def test_what_is_owed_for_yesterdays_exercises_is_frozen_all_day():
    frozen = funds.exercise_allocation(10_000, *map(to_units, (2.5, 26_000, -3000)))
    assert Trader(own(funds=Funds(exec_allocated=frozen))).money("available") == 1_000_000 - 4250
    assert funds.exercise_allocation(-5, *map(to_units, (2.5, 26_000, 1))) == 0


def test_pledges_count_only_where_collateral_is_used():
    assert [funds.opening_balance(1000, 10, 300, uses) for uses in (False, True)] == [990, 1290]
