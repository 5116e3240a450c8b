"""Administration of accounts: settings, passwords, money, rates and the apps that may log in."""

import ipaddress

from ydproto.enums import AccountFlag, AlterMoney
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Account, Fact
from ydproto.generated.request_pb2 import Request, SetAccount
from ydproto.units import MAX_ACCOUNTS, MAX_MONEY
from ydserver.trading.decide.case import EVERYBODY, Case, Refused, require

MAX_APPS = 100
MAX_PASSWORD = 1024

_MAX_ID = 64
_MAX_NETWORKS = 16
_ALL_FLAGS = sum(AccountFlag)
_NEEDS_USABLE = AlterMoney.MODIFY_USAGE, AlterMoney.WITHDRAW, AlterMoney.TRY_WITHDRAW


def new_password(request: Request) -> str | None:
    """It has to be hashed, which is slow, before the request can be decided."""
    if request.HasField("change_password"):
        return request.change_password.new
    return request.set_account.password if request.set_account.HasField("password") else None


def change_password(case: Case) -> None:
    if not (case.is_about_asker or case.is_admin):
        raise Refused(ErrorNo.USERNAME_MISMATCH)
    account = case.decided.facts.add(account=case.account, opened=case.trader.ledger.account).opened
    _set_password(case, account)


def set_account(case: Case) -> None:
    wanted, day, name = case.request.set_account, case.day, case.request.account
    if not wanted.create:
        account = case.trader.ledger.account
        if wanted.HasField("balance"):
            raise Refused(ErrorNo.FIELD_ERROR, "a balance changes by deposits and withdrawals")
    elif name in day.account_refs:
        raise Refused(ErrorNo.INVALID_ACCOUNT, "that account exists already")
    elif not _is_name(name) or name == EVERYBODY:
        raise Refused(ErrorNo.FIELD_ERROR, f"an account has 1 to {_MAX_ID} printable characters")
    elif not wanted.HasField("password") or abs(wanted.balance) > MAX_MONEY:
        raise Refused(ErrorNo.FIELD_ERROR, "a new account needs a password and a sound balance")
    elif len(day.traders) >= MAX_ACCOUNTS:
        raise Refused(ErrorNo.MEMORY_EXCEED, f"a cluster holds at most {MAX_ACCOUNTS:,} accounts")
    else:
        case.require_unsettled()
        account = Account(ref=len(day.traders), id=name, balance=wanted.balance)
    account = case.decided.facts.add(account=account.ref, opened=account).opened
    if wanted.HasField("password"):
        _set_password(case, account)
    _set_settings(wanted, account)


def alter_money(case: Case) -> None:
    case.require_unsettled()
    wanted = case.request.alter_money
    if wanted.type in _NEEDS_USABLE:
        case.require_all_orders_known()
    funds = case.trader.ledger.alter_money(wanted.type, wanted.amount)
    if isinstance(funds, int):
        raise Refused(funds)
    if wanted.type in _NEEDS_USABLE:
        case.require_prices()
    case.decided.facts.add(account=case.account, funds=funds)


def update_margin(case: Case) -> None:
    case.require_unsettled()
    give(case, Fact(margin_update=case.request.update_margin))


def set_message_limit(case: Case) -> None:
    case.require_unsettled()
    give(case, Fact(message_limit=case.request.set_message_limit))


def set_shares(case: Case) -> None:
    case.require_unsettled()
    give(case, Fact(account=case.account, shares=case.request.set_shares))


def set_app(case: Case) -> None:
    app, apps = case.request.set_app, case.day.apps
    if not _is_name(app.id) or len(app.auth_code_hash) not in (0, 32):
        raise Refused(ErrorNo.FIELD_ERROR, f"an AppID has 1 to {_MAX_ID} printable characters")
    if not app.auth_code_hash and app.id not in apps:
        raise Refused(ErrorNo.INVALID_CLIENT_APP, "no such AppID is allowed")
    if len(apps.keys() | {app.id}) > MAX_APPS:
        raise Refused(ErrorNo.MEMORY_EXCEED, f"there are {MAX_APPS} apps")
    case.decided.facts.add(app=app).DiscardUnknownFields()


def give(case: Case, fact: Fact) -> None:
    """To the account that the request is about, or to everybody."""
    fact.DiscardUnknownFields()
    if not case.is_about_everybody:
        fact.account = case.account
    elif not case.day.traders:
        raise Refused(ErrorNo.INVALID_ACCOUNT)
    require(case.day.traders[fact.account].ledger.check_fact(fact))
    if fact.ByteSize() > 1024:
        raise Refused(ErrorNo.FIELD_ERROR, "a name in it is too long")
    case.decided.facts.append(fact)


def _is_name(text: str) -> bool:
    return 0 < len(text) <= _MAX_ID and text.isprintable() and text == text.strip()


def _set_password(case: Case, account: Account) -> None:
    if not 0 < len(new_password(case.request) or "") <= MAX_PASSWORD:
        raise Refused(ErrorNo.WEAK_PASSWORD)
    if not case.new_hash:
        raise Refused(ErrorNo.OLD_PASSWORD_MISMATCH)
    account.password_hash = case.new_hash


def _set_settings(wanted: SetAccount, account: Account) -> None:
    if wanted.flags & ~_ALL_FLAGS:
        raise Refused(ErrorNo.FIELD_ERROR, f"the flags add up to at most {_ALL_FLAGS}")
    if wanted.HasField("flags"):
        account.flags = wanted.flags
    if wanted.HasField("is_admin"):
        account.is_admin = wanted.is_admin
    for cap in ("max_order_count", "max_login_count"):
        if wanted.HasField(cap) and getattr(wanted, cap) < 0:
            account.ClearField(cap)
        elif wanted.HasField(cap):
            setattr(account, cap, getattr(wanted, cap))
    if wanted.HasField("addresses"):
        try:
            networks = [ipaddress.ip_network(each, False) for each in wanted.addresses.split()]
        except ValueError as error:
            raise Refused(ErrorNo.FIELD_ERROR, str(error)[:200]) from None
        if len(networks) > _MAX_NETWORKS or any(len(str(each)) > _MAX_ID for each in networks):
            raise Refused(ErrorNo.FIELD_ERROR, f"an account has at most {_MAX_NETWORKS} addresses")
        account.addresses[:] = map(str, networks)
