"""An account's running totals, and what an administrator may do to its funds."""

from typing import Any

from mypy_extensions import mypyc_attr

from ydproto.enums import AlterMoney
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Funds
from ydproto.units import MAX_MONEY, RATE_SCALE, times

_DELIVERY_PENALTY = RATE_SCALE * 121 // 100


@mypyc_attr(serializable=True)
class Totals:
    """Sums over an account's positions and orders, updated with each change."""

    def __init__(self) -> None:
        # What is final.
        self.fees = self.premium = self.close_profit = self.other_close_profit = 0
        self.pre_option_value = self.finished_orders = self.exchange_rejections = 0
        self.premium_in = 0
        """The part of `premium` that was received."""
        # What follows from the positions, the working orders and the prices.
        self.margin = self.exec_margin = self.reserved_fees = self.reserved_premium = 0
        self.message_fees = self.position_profit = self.option_value = self.working_orders = 0
        self.option_costs: dict[str, int] = {}
        """The cost of long options, owned or ordered, by exchange."""
        self.stale: set[Any] = set()
        """Positions whose prices have moved since they were valued."""


def usage_of(funds: Funds) -> int:
    """The share of the account's money that it may use, in units of 1/RATE_SCALE."""
    return funds.max_usage if funds.HasField("max_usage") else RATE_SCALE


def static_equity(pre_balance: int, funds: Funds) -> int:
    """The opening balance, plus deposits and less withdrawals."""
    return pre_balance + funds.deposit - funds.withdraw


def balance_of(pre_balance: int, funds: Funds) -> int:
    """The share of the static equity, less frozen withdrawals, that the account may use."""
    return times(static_equity(pre_balance, funds) - funds.frozen_withdraw, usage_of(funds))


def alter(pre_balance: int, funds: Funds, usable: int, kind: int, amount: int) -> Funds | int:
    """The funds after a deposit, a withdrawal or the like; or else the error number."""
    new = _altered(funds, kind, amount) if 0 <= amount <= MAX_MONEY else None
    if new is None or max(new.deposit, new.withdraw, new.frozen_withdraw) > MAX_MONEY:
        return ErrorNo.INVALID_ALTER_MONEY_FIELD
    before, after = balance_of(pre_balance, funds), balance_of(pre_balance, new)
    if kind == AlterMoney.MODIFY_USAGE:
        falls_short = after < before and usable - before + after < 0
    elif kind in (AlterMoney.WITHDRAW, AlterMoney.TRY_WITHDRAW):
        # A small share of the money must not hide that the whole of it is overdrawn.
        whole = static_equity(pre_balance, new) - new.frozen_withdraw
        falls_short = usable - before + min(after, whole) < 0
    else:
        falls_short = False
    return ErrorNo.MONEY_USAGE_TOO_LOW if falls_short else new


def _altered(funds: Funds, kind: int, amount: int) -> Funds | None:
    new = Funds()
    new.CopyFrom(funds)
    if kind == AlterMoney.DEPOSIT_TO:
        kind, amount = AlterMoney.DEPOSIT, amount - funds.deposit
    elif kind == AlterMoney.WITHDRAW_TO:
        kind, amount = AlterMoney.WITHDRAW, amount - funds.withdraw
    match kind:
        case AlterMoney.MODIFY_USAGE | AlterMoney.FORCE_MODIFY_USAGE if amount <= RATE_SCALE:
            new.max_usage = amount
        case AlterMoney.DEPOSIT if amount >= 0:
            new.deposit += amount
        case AlterMoney.FROZEN_WITHDRAW:
            new.frozen_withdraw += amount
        case AlterMoney.CANCEL_FROZEN_WITHDRAW if amount <= funds.frozen_withdraw:
            new.frozen_withdraw -= amount or funds.frozen_withdraw
        case AlterMoney.WITHDRAW | AlterMoney.TRY_WITHDRAW if amount >= 0:
            new.withdraw += amount
            new.frozen_withdraw -= min(amount, funds.frozen_withdraw)
        case _:
            return None
    return new


def opening_balance(equity: int, deduction: int, pledged: int, use_collateral: bool) -> int:
    """YD's PreBalance. `pledged` is collateral, plus currency pledged in, less that pledged out."""
    return equity - deduction + (pledged if use_collateral else 0)


def exercise_allocation(shortfall: int, close: int, settlement: int, maintenance: int) -> int:
    """The money frozen on the day after stock options are exercised. Negative means payable.

    `shortfall` is the shares to deliver, less those to receive and the free ones owned.
    """
    return min(settlement - shortfall_penalty(shortfall, close), maintenance, 0)


def shortfall_penalty(shortfall: int, close: int) -> int:
    """The most that an account may have to pay for shares that it fails to deliver."""
    return times(max(shortfall, 0) * close, _DELIVERY_PENALTY)
