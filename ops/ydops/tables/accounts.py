"""The table of accounts."""

import re
from pathlib import Path

import msgspec

from ydops.tables.columns import ACCOUNT, ACCOUNTS, BALANCE, PASSWORD
from ydops.tables.reader import read_table
from ydops.tables.rows import Row
from ydproto.errors import SetupError

MAX_ACCOUNTS = 10_000
MAX_TEXT_BYTES = 63

_SHORTENED_NUMBER = re.compile(r"\d(\.\d+)?[eE]\+\d+")


class AccountRow(msgspec.Struct, frozen=True):
    id: str
    password: str
    balance: int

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
    return AccountRow(account, password, balance)
