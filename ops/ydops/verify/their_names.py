"""The accounts and instruments behind the names in another system's files."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from ydops.backoffice.tables import columns as c
from ydops.backoffice.tables.layouts import TRADING_CODES
from ydops.backoffice.tables.names import check_spelling, exchange_code, loose_spellings
from ydops.backoffice.tables.rows import Row, Skip
from ydops.verify.their_files import Listing
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Instrument
from ydserver.past.replay import ReplayedDay

MAX_NAME_BYTES = 200


class Only(NamedTuple):
    """The accounts and exchanges to compare. Empty means all."""

    accounts: Collection[str] = ()
    exchanges: Collection[str] = ()


class Section(NamedTuple):
    """One account's futures, or its options, at one exchange: the least that a file covers."""

    account: str
    exchange: str
    is_options: bool


class TheirNames:
    """Finds the account and the instrument that another system's names stand for."""

    def __init__(self, replayed: ReplayedDay, only: Only, investors: Mapping[str, str]) -> None:
        self.only = Only(frozenset(only.accounts), frozenset(map(exchange_code, only.exchanges)))
        self.useful: set[Path] = set()
        """The tables of names that have been needed."""
        self._accounts, catalog = replayed.day.account_refs, replayed.day.catalog
        self._investors = investors
        self._loose = loose_spellings(self._accounts)
        self._links: dict[tuple[str, str], tuple[str, Path]] = {}
        """What another name stands for, by that name and the exchange at which it holds, if one."""
        self._instruments = {it.id.casefold(): it for it in catalog.instruments}
        self._instruments |= {it.id: it for it in catalog.instruments}
        for option, given, known in (
            ("--account", self.only.accounts, self._accounts),
            ("--exchange", self.only.exchanges, catalog.exchanges),
        ):
            for name in sorted(set(given) - known.keys()):
                raise SetupError(f"Day {replayed.trading_day} has no {option} {name!r}.\nCheck it.")

    def learn(self, listing: Listing) -> None:
        for row in listing.table.rows:
            if listing.table.layout is TRADING_CODES:
                code = row.verbatim(c.TRADING_CODE), exchange_code(row.verbatim(c.EXCHANGE))
                self._links[code] = row.verbatim(c.ACCOUNT), listing.path
            else:
                investor, account = row.verbatim(c.INVESTOR_ID), row.verbatim(c.ACCOUNT_ID)
                self._links[investor, ""] = account, listing.path
                self._links[account, ""] = investor, listing.path

    def account(self, row: Row, exchange: str = "") -> str:
        """The account that a row is about. Raises Skip if it is not one of those to compare."""
        column = next((it for it in (c.ACCOUNT, c.TRADING_CODE) if it in row.cells), None)
        if column is None:
            if len(self.only.accounts) != 1:
                raise SetupError(
                    f"{row.header.source}: it does not say whose it is. "
                    "Give --account once, or add a column AccountID."
                )
            return next(iter(self.only.accounts))
        name = row.identifier(column, MAX_NAME_BYTES)
        for place in (exchange, ""):
            if name not in self._accounts and (name, place) in self._links:
                name, path = self._links[name, place]
                self.useful.add(path)
        if name not in self._accounts:
            name = self._investors.get(name, name)
        if name not in self._accounts:
            check_spelling(row, column, self._loose)
            raise Skip("of accounts that this cluster does not have")
        if self.only.accounts and name not in self.only.accounts:
            raise Skip("of accounts other than --account")
        return name

    def instrument(self, row: Row) -> Instrument:
        """The row's instrument, in any case, and on CZCE with either length of year."""
        name = unicodedata.normalize("NFKC", row.identifier(c.INSTRUMENT, MAX_NAME_BYTES))
        short = re.sub(r"^([a-z]+)[0-9]([0-9]{3})", r"\1\2", name.casefold())
        found = self._instruments.get(name) or self._instruments.get(name.casefold())
        if not found and (found := self._instruments.get(short)) and found.exchange != "CZCE":
            found = None
        if found and found.kind == Instrument.SPREAD:
            raise Skip("of spreads, whose legs have rows of their own")
        if found and self.only.exchanges and found.exchange not in self.only.exchanges:
            raise Skip("of exchanges other than --exchange")
        return found or Instrument(id=name)

    def section(self, account: str, instrument: str) -> Section:
        terms = self._instruments.get(instrument) or Instrument()
        return Section(account, terms.exchange, terms.kind == Instrument.OPTION)

    def is_wanted(self, section: Section) -> bool:
        accounts, exchanges = self.only
        return section.account in (accounts or [section.account]) and (
            not exchanges or section.exchange in exchanges
        )
