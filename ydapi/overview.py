"""All accounts, as an administrator sees them."""

from enum import IntEnum

from ydapi.reference import given
from ydapi.views import Row
from ydbooks.funds import usage_of
from ydproto.enums import AccountFlag, TradingRight
from ydproto.generated import request_pb2 as pb
from ydproto.units import RATE_SCALE, to_float


class DayStage(IntEnum):
    OPEN = 0
    CLOSING = 1
    ENDED = 2


class AccountSummary(Row, frozen=True):
    id: str
    ref: int
    flags: AccountFlag
    is_admin: bool
    max_order_count: int | None
    max_login_count: int | None
    pre_balance: float
    deposit: float
    withdraw: float
    frozen_withdraw: float
    max_money_usage: float
    balance: float
    available: float
    margin: float
    commission: float
    close_profit: float
    position_profit: float
    working: int
    logins: int
    stopped: bool
    trading_right: TradingRight
    warnings: tuple[str, ...]


class MissingOrder(Row, frozen=True):
    local_id: int
    account: str
    instrument: str
    order_ref: int
    seat: str


class Overview(Row, frozen=True):
    trading_day: int
    stage: DayStage
    stopped: bool
    working: int
    accounts: tuple[AccountSummary, ...]
    missing: tuple[MissingOrder, ...]
    """The first 100."""
    apps: tuple[str, ...]


def overview_of(pages: list[pb.Overview]) -> Overview:
    last = pages[-1]
    return Overview(
        last.trading_day,
        DayStage(last.stage),
        last.stopped,
        last.working,
        tuple(_summary(each) for page in pages for each in page.accounts),
        tuple(
            MissingOrder(m.local_id, m.account, m.instrument, m.order_ref, m.seat)
            for m in last.missing
        ),
        tuple(last.apps),
    )


def _summary(each: pb.AccountSummary) -> AccountSummary:
    account, funds = each.account, each.funds
    return AccountSummary(
        account.id,
        account.ref,
        AccountFlag(account.flags),
        account.is_admin,
        given(account, "max_order_count"),
        given(account, "max_login_count"),
        to_float(account.balance),
        to_float(funds.deposit),
        to_float(funds.withdraw),
        to_float(funds.frozen_withdraw),
        usage_of(funds) / RATE_SCALE,
        to_float(each.balance),
        to_float(each.available),
        to_float(each.margin),
        to_float(each.commission),
        to_float(each.close_profit),
        to_float(each.position_profit),
        each.working,
        each.logins,
        each.stopped,
        TradingRight(each.right),
        tuple(each.warnings),
    )
