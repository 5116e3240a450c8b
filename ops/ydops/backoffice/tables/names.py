"""What the names in a row refer to: an exchange, account, instrument, scope or hedge flag."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

from ydops.backoffice.tables import columns
from ydops.backoffice.tables.columns import Column, fold
from ydops.backoffice.tables.rows import Row, Skip
from ydproto.enums import Hedge
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Instrument, Scope
from ydproto.names import EXCHANGE_NAMES, PRODUCT_NAMES

_CODES = {fold(name): code for code, names in EXCHANGE_NAMES.items() for name in (code, *names)}
_PRODUCTS = {fold(name): product for product, names in PRODUCT_NAMES.items() for name in names}

MAX_OTHER_EXCHANGES = 128 - len(EXCHANGE_NAMES)  # the number travels as a signed byte
USE_TODAY_POSITION = frozenset({"SHFE", "INE"})
STOCK_EXCHANGES = frozenset({"SSE", "SZSE"})

EVERYTHING = frozenset({"", "*", "-1", "全部", "所有", "全部客户", "所有客户"})
MARKET_MAKER = 5
MAX_GROUP_BYTES = 63

_WITH_EXPONENT = re.compile(r"\d(\.\d+)?e\+\d\d?")
_FORMATTED = re.compile(r"(\d{1,3}(?:[,. '’]\d{3})+|\d+)(?:[.,]0+)?")
_HEDGES = {
    **dict.fromkeys(["0", "all", "*"], 0),
    **dict.fromkeys(["1", "speculation", "normal", "投机", "投", "一般"], Hedge.SPECULATION),
    **dict.fromkeys(["2", "arbitrage", "套利", "套"], Hedge.ARBITRAGE),
    **dict.fromkeys(
        ["3", "4", "hedge", "covered", "套保", "保", "保值", "套期保值", "备兑"], Hedge.HEDGE
    ),
    **dict.fromkeys(["5", "6", "7", "marketmaker", "做市商"], MARKET_MAKER),
}


def exchange_code(name: str) -> str:
    return _CODES.get(fold(name)) or unicodedata.normalize("NFKC", name).upper()


def product_code(name: str) -> str:
    """The ID of a product that is given by its Chinese name. Any other text is left as it is."""
    return _PRODUCTS.get(fold(name), name)


def unfamiliar(codes: Iterable[str]) -> list[str]:
    return sorted(set(codes) - EXCHANGE_NAMES.keys())


def exchange_refs(codes: Iterable[str]) -> dict[str, int]:
    """Each exchange's number, which does not depend on the order of files or rows."""
    others = unfamiliar(codes)
    if len(others) > MAX_OTHER_EXCHANGES:
        raise SetupError(
            f"The tables name {len(others)} exchanges besides China's, such as {others[0]}; "
            f"the limit is {MAX_OTHER_EXCHANGES}. Check the ExchangeID column."
        )
    return {code: ref for ref, code in enumerate([*EXCHANGE_NAMES, *others])}


def hedge_flag(row: Row, column: Column = columns.HEDGE) -> int:
    """The row's hedge flag, or 0 for every flag."""
    return row.choice(column, _HEDGES, "1 (speculation), 2 (arbitrage) or 3 (hedge)") or 0


def group_named(row: Row) -> str:
    return "" if row.verbatim(columns.GROUP) in EVERYTHING else row.text(columns.GROUP) or ""


def loose_spellings(names: Iterable[str]) -> dict[str, str]:
    return {_loosely(name): name for name in names}


def _loosely(name: str) -> str:
    """A name without case, leading zeros, marks at its ends, or a spreadsheet's number format.

    DCE's m_o is not CFFEX's MO.
    """
    name = unicodedata.normalize("NFKC", name).casefold().strip(".,;。、'\"")
    if _WITH_EXPONENT.fullmatch(name):
        name = f"{Decimal(name):f}"
    if match := _FORMATTED.fullmatch(name):
        name = re.sub(r"\D", "", match[1])
    return name.lstrip("0")


def check_spelling(row: Row, column: Column, loose: Mapping[str, str]) -> None:
    """Refuses a misspelt name, whose row would otherwise be skipped as unknown."""
    if meant := loose.get(_loosely(row.verbatim(column))):
        raise row.error(column, f"is not defined, but {meant} is. Write it exactly so")


class AccountNames:
    """Finds the account that a row names."""

    def __init__(self, ids: Sequence[str]) -> None:
        self._refs = {name: ref for ref, name in enumerate(ids)}
        self._loose = loose_spellings(ids)
        self._of_investor: dict[str, str] = {}
        self._of_funds: dict[str, str] = {}
        self.groups: dict[str, str] = {}
        """The accounts' groups, by their loose spellings."""

    def link(self, investor: str, account: str) -> None:
        """Ties together CTP's two IDs for one customer, since the accounts file may use either."""
        if investor not in self._refs and account not in self._refs:
            raise Skip("for accounts that no file gives a password")
        self._of_investor[investor] = account
        self._of_funds[account] = investor

    def one(self, row: Row, must_exist: bool = False) -> int:
        name = row.verbatim(columns.ACCOUNT)
        row.need(columns.ACCOUNT, name or None)
        if fold(row.heading(columns.ACCOUNT)) in columns.INVESTOR_ID.headings:
            names = [self._of_investor.get(name, name), name]
        else:
            names = [name, self._of_funds.get(name, name)]
        for each in names:
            if each in self._refs:
                return self._refs[each]
        check_spelling(row, columns.ACCOUNT, self._loose)
        if _WITH_EXPONENT.fullmatch(name.lower()):
            raise row.error(
                columns.ACCOUNT, "was shortened by a spreadsheet. Type it again, as text"
            )
        if must_exist:
            raise row.error(columns.ACCOUNT, "is not in the accounts file. Add it, or correct this")
        raise Skip("for accounts that no file gives a password")

    def group(self, row: Row, column: Column) -> str:
        """The row's group. It may have no account yet, but must not be a misspelling."""
        if row.verbatim(column) not in self.groups.values():
            check_spelling(row, column, self.groups)
        return row.identifier(column, MAX_GROUP_BYTES)

    def owner(self, row: Row) -> dict[str, Any]:
        """The field that makes a fact the row's account's, or else its group's, if it names one."""
        if (account := self.one_or_all(row)) is not None:
            return {"account": account}
        return {"group": self.group(row, columns.GROUP)} if group_named(row) else {}

    def one_or_all(self, row: Row) -> int | None:
        return None if row.verbatim(columns.ACCOUNT) in EVERYTHING else self.one(row, True)


class MarketNames:
    """Finds the instrument, product or exchange that a row names."""

    def __init__(self, instruments: Sequence[Instrument]) -> None:
        self.instruments = {each.id: each for each in instruments}
        self._products = {each.product for each in instruments}
        self._exchanges = {each.exchange for each in instruments}

    @cached_property
    def _loose(self) -> dict[str, str]:
        return loose_spellings([*self._products, *self.instruments])

    def instrument(self, row: Row, column: Column = columns.INSTRUMENT) -> Instrument:
        """The row's instrument. An unknown one is an error, as a position must not be skipped."""
        try:
            return self.instruments[self.listed(row, column)]
        except Skip:
            raise row.error(
                column, "is not among the instruments. Add a table that defines it"
            ) from None

    def listed(self, row: Row, column: Column) -> str:
        return self._among(self.instruments, "instruments", row, column)

    def product(self, row: Row, column: Column = columns.PRODUCT) -> str:
        return self._among(self._products, "products", row, column)

    def exchange(self, row: Row, column: Column = columns.EXCHANGE) -> str:
        code = exchange_code(row.verbatim(column))
        if code in self._exchanges:
            return code
        if unfamiliar([code]):
            raise row.error(column, "is not an exchange. Write it like SHFE")
        raise Skip("for exchanges without an instrument here")

    def series(self, row: Row, column: Column) -> str:
        product, *rest = row.verbatim(column).split(":")
        if len(rest) not in (1, 2):
            raise row.error(column, "is no series. Write product:year:month or product:underlying")
        if product not in self._products:
            raise Skip("for products that no file defines")
        return row.verbatim(column)

    def scope(self, row: Row) -> Scope:
        """The narrowest scope that the row names. As in CTP, InstrumentID may name a product."""
        if (name := row.verbatim(columns.INSTRUMENT)) not in EVERYTHING:
            if name in self._products and name not in self.instruments:
                return Scope(product=name)
            return Scope(instrument=self.listed(row, columns.INSTRUMENT))
        if row.verbatim(columns.PRODUCT) not in EVERYTHING:
            return Scope(product=self.product(row))
        if row.verbatim(columns.EXCHANGE) not in EVERYTHING:
            return Scope(exchange=self.exchange(row))
        return Scope()

    def _among(self, known: Collection[str], what: str, row: Row, column: Column) -> str:
        name = row.need(column, row.verbatim(column) or None)
        if name in known:
            return name
        if product_code(name) in known:
            return product_code(name)
        if name in self._products or name in self.instruments:
            raise row.error(column, f"is not one of the {what}, which is what belongs here")
        check_spelling(row, column, self._loose)
        raise Skip(f"for {what} that no file defines")
