"""The table of accounts."""

import re
from pathlib import Path

import msgspec

from ydops.tables import columns
from ydops.tables.columns import ACCOUNT, ACCOUNTS, BALANCE, PASSWORD
from ydops.tables.reader import read_table
from ydops.tables.rows import Row
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Account, Fact, Funds

MAX_ACCOUNTS = 10_000
MAX_TEXT_BYTES = 63

_SHORTENED_NUMBER = re.compile(r"\d(\.\d+)?[eE]\+\d+")


class AccountRow(msgspec.Struct, frozen=True):
    id: str
    password: str
    balance: int
    flags: int = 0
    max_order_count: int | None = None
    max_login_count: int | None = None
    is_admin: bool = False
    addresses: tuple[str, ...] = ()
    exchanges: tuple[str, ...] = ()
    max_usage: int | None = None

    def facts(self, ref: int, password_hash: str) -> list[Fact]:
        account = Account(
            ref=ref,
            id=self.id,
            password_hash=password_hash,
            balance=self.balance,
            flags=self.flags,
            max_order_count=self.max_order_count,
            max_login_count=self.max_login_count,
            is_admin=self.is_admin,
            addresses=self.addresses,
            exchanges=self.exchanges,
        )
        facts = [Fact(account=ref, opened=account)]
        if self.max_usage is not None:
            facts.append(Fact(account=ref, funds=Funds(max_usage=self.max_usage)))
        return facts

    def __repr__(self) -> str:
        return f"AccountRow(id={self.id!r}, balance={self.balance})"

    def __rich_repr__(self) -> list[tuple[str, object]]:
        # A struct's own version would show the password in tracebacks.
        return [("id", self.id), ("balance", self.balance)]


def load_accounts(path: Path) -> list[AccountRow]:
    rows = read_table(path, ACCOUNTS).rows
    if not rows:
        raise SetupError(f"{path}: there is no account below the header. Add a row for each.")
    if len(rows) > MAX_ACCOUNTS:
        raise SetupError(
            f"{path}: {len(rows):,} accounts are more than the limit of {MAX_ACCOUNTS:,}. "
            "Divide them between clusters."
        )
    accounts = []
    lines: dict[str, int] = {}
    for row in rows:
        account = _account(row)
        if lines.setdefault(account.id, row.line) != row.line:
            raise SetupError(
                f"{row.where(ACCOUNT)}: account {account.id} is already on line "
                f"{lines[account.id]}. Keep one of the two rows."
            )
        accounts.append(account)
    return accounts


def _account(row: Row) -> AccountRow:
    account = row.key(ACCOUNT, MAX_TEXT_BYTES)
    if _SHORTENED_NUMBER.fullmatch(account):
        raise row.error(ACCOUNT, "was shortened by a spreadsheet. Type it again, as text")
    password = row.identifier(PASSWORD, MAX_TEXT_BYTES)
    balance = row.number(BALANCE)
    if balance is None:
        raise row.error(BALANCE, "is missing. Give the balance in yuan, 0 if there is none")
    return AccountRow(
        account,
        password,
        balance,
        flags=row.number(columns.FLAGS) or 0,
        max_order_count=row.number(columns.MAX_ORDER_COUNT),
        max_login_count=row.number(columns.MAX_LOGIN_COUNT),
        is_admin=(row.text(columns.ADMIN) or "").lower() in {"1", "yes", "true"},
        addresses=tuple((row.text(columns.ADDRESSES) or "").split()),
        max_usage=row.number(columns.MAX_USAGE),
    )
