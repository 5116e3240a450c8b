"""What CTP's tables of investors, funds and trading codes say of the accounts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from ydbooks.funds import opening_balance
from ydops.tables import columns
from ydops.tables.accounts import AccountRow
from ydops.tables.exchanges import exchange_code
from ydops.tables.facts import Facts
from ydops.tables.names import AccountNames
from ydops.tables.rows import Row
from ydops.tables.tally import Skip
from ydproto.enums import RightSource, TradingRight
from ydproto.generated.day_pb2 import Fact, Parameter, Right

_NOWHERE = "none"  # an account with no exchange at all would trade everywhere


@dataclass
class Investors:
    accounts: list[AccountRow]
    names: AccountNames
    facts: Facts
    _codes: dict[int, set[str]] = field(default_factory=dict)
    _funds: dict[int, Row] = field(default_factory=dict)

    @classmethod
    def of(cls, accounts: Sequence[AccountRow], facts: Facts) -> "Investors":
        return cls(list(accounts), AccountNames([account.id for account in accounts]), facts)

    @property
    def funded(self) -> set[str]:
        """The accounts whose balance a table of funds gave."""
        return {self.accounts[ref].id for ref in self._funds}

    def take_link(self, row: Row) -> None:
        _check_currency(row)
        investor, account = (
            row.need(column, row.verbatim(column) or None)
            for column in (columns.INVESTOR_ID, columns.ACCOUNT_ID)
        )
        self.names.link(investor, account)

    def take_investor(self, row: Row) -> None:
        ref = self.names.one(row)
        if group := row.text(columns.INVESTOR_GROUP):
            self.names.groups.setdefault(group, []).append(ref)
        if row.switch(columns.IS_ACTIVE) is False:
            right = Right(source=RightSource.ADMIN_PERMANENT, right=TradingRight.FORBIDDEN)
            self.facts.put(Fact(account=ref, right=right))

    def take_trading_code(self, row: Row) -> None:
        ref = self.names.one(row)
        exchange = exchange_code(row.need(columns.EXCHANGE, row.text(columns.EXCHANGE)))
        codes = self._codes.setdefault(ref, set())
        if row.switch(columns.IS_ACTIVE) is not False:
            codes.add(exchange)
        exchanges = tuple(sorted(codes or [_NOWHERE]))
        self.accounts[ref] = replace(self.accounts[ref], exchanges=exchanges)

    def take_funds(self, row: Row) -> None:
        _check_currency(row)
        ref = self.names.one(row)
        if (first := self._funds.get(ref)) and first.header is row.header:
            raise row.error(columns.ACCOUNT, f"is already on line {first.line}. Keep one row")
        self._funds[ref] = row
        balance = row.need(columns.PRE_BALANCE, row.number(columns.PRE_BALANCE))
        deduction = row.number(columns.DEDUCTION) or 0
        pledged = (row.number(columns.PLEDGED) or 0) + (
            row.number(columns.CURRENCY_PLEDGED_IN) or 0
        )
        pledged -= row.number(columns.CURRENCY_PLEDGED_OUT) or 0
        self.accounts[ref] = replace(
            self.accounts[ref],
            balance=opening_balance(balance, deduction, pledged, self._uses_collateral()),
            deposit=row.number(columns.DEPOSIT) or 0,
            withdraw=row.number(columns.WITHDRAW) or 0,
        )

    def _uses_collateral(self) -> bool:
        fact = self.facts.get(Fact(parameter=Parameter(name="UseCollateral", target="Account")))
        return fact is not None and fact.parameter.value == "1"


def _check_currency(row: Row) -> None:
    if (row.text(columns.CURRENCY) or "CNY").upper() not in ("CNY", "RMB"):
        raise Skip("in another currency than CNY")
