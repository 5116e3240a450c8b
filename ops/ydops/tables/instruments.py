"""All the start-of-day tables together, each read once those that it refers to are known."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ydops.tables import columns, layouts
from ydops.tables.accounts import AccountRow, check_margin_model, merge_accounts
from ydops.tables.controls import Controls
from ydops.tables.facts import Facts, kind_of
from ydops.tables.holdings import Holdings
from ydops.tables.investors import Investors
from ydops.tables.layouts import Layout
from ydops.tables.listing import Listing
from ydops.tables.names import MarketNames
from ydops.tables.parameters import take_holiday, take_parameter
from ydops.tables.rates import is_brokers
from ydops.tables.reader import Table, read_table
from ydops.tables.rows import Row
from ydops.tables.tally import Tally, count
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Fact, Instrument

MAX_INSTRUMENTS = 50_000

ACCOUNT_TABLES = (layouts.ACCOUNTS, layouts.ACCOUNT_CHANGES)
MARKET_TABLES = (layouts.INSTRUMENTS, layouts.PRODUCTS)

# Such a table is the whole list, so that a row left out of it is gone on the new day.
_REPLACES = {
    layouts.POSITIONS: ("position", "combined"),
    layouts.COMBINED: ("combined",),
    layouts.SHARES: ("shares",),
    layouts.LIMITS: ("limit",),
    layouts.MESSAGE_RATES: ("message_rate",),
    layouts.MESSAGE_LIMITS: ("message_limit",),
    layouts.RISK_RULES: ("risk_rule",),
}


@dataclass(frozen=True)
class Loaded:
    instruments: Sequence[Instrument] = ()
    accounts: Sequence[AccountRow] = ()
    facts: Sequence[Fact] = ()
    notes: Sequence[str] = ()
    """Short sentences for the operator: what each file gave, and which defaults apply."""
    funded: Collection[str] = ()
    """The accounts whose balance the tables gave."""


def read_tables(paths: Sequence[Path]) -> list[Table]:
    return [read_table(path, *layouts.START_OF_DAY) for path in paths]


def load_instruments(paths: Sequence[Path]) -> Loaded:
    return load(read_tables(paths), Loaded())


def load(tables: Sequence[Table], carried: Loaded) -> Loaded:
    """What is carried over, changed and added to by the tables. Its references stay as they are."""
    notes = _Notes(tables)
    facts = Facts(carried.facts)
    replaced = _drop_replaced(tables, facts)
    accounts = carried.accounts
    for table in notes.tables(*ACCOUNT_TABLES):
        accounts = merge_accounts(accounts, table)
        notes.add(table, count(len(table.rows), "account"))
    is_traditional = partial(check_margin_model, columns.MARGIN_MODEL_ID)
    notes.take(layouts.MARGIN_MODELS, "traditional margin model", is_traditional)
    investors = Investors.of(accounts, facts)
    notes.take(layouts.PARAMETERS, "system parameter", partial(take_parameter, facts))
    notes.take(layouts.HOLIDAYS, "holiday", partial(take_holiday, facts))
    notes.take(layouts.INVESTOR_ACCOUNTS, "investor's account", investors.take_link)
    notes.take(layouts.INVESTORS, "investor", investors.take_investor)
    notes.take(layouts.TRADING_CODES, "trading code", investors.take_trading_code)
    notes.take(layouts.FUNDS, "balance", investors.take_funds)

    listing = Listing(carried.instruments, notes.tables(*MARKET_TABLES))
    for table in notes.tables(*MARKET_TABLES):
        notes.add(table, listing.merge(table, investors.names, facts))
    instruments = listing.instruments()
    _check_count(instruments, tables)
    _take_the_rest(notes, investors, MarketNames(instruments))
    lines = [*notes.lines(), *replaced, *listing.defaults(instruments)]
    funded = investors.funded | {
        row.verbatim(columns.ACCOUNT)
        for table in notes.tables(*ACCOUNT_TABLES)
        for row in table.rows
        if row.number(columns.BALANCE) is not None
    }
    return Loaded(instruments, investors.accounts, list(facts), [*carried.notes, *lines], funded)


def _take_the_rest(notes: "_Notes", investors: Investors, market: MarketNames) -> None:
    holdings = Holdings(investors, market)
    notes.take(layouts.POSITIONS, "position", holdings.take_position)
    notes.take(layouts.SHARES, "share holding", holdings.take_shares)
    notes.take(layouts.COMBINATIONS, "combination", holdings.take_combination)
    notes.take(layouts.COMBINED, "combined position", holdings.take_combined)
    holdings.check_combined()
    controls = Controls(investors.names, market, investors.facts)
    notes.take(layouts.LIMITS, "limit", controls.take_limit)
    notes.take(layouts.MESSAGE_RATES, "message-fee band", controls.take_message_rate)
    notes.take(layouts.MESSAGE_LIMITS, "message limit", controls.take_message_limit)
    notes.take(layouts.RISK_RULES, "risk rule", controls.take_risk_rule)
    notes.take(layouts.RIGHTS, "trading right", controls.take_right)


def _drop_replaced(tables: Sequence[Table], facts: Facts) -> list[str]:
    kinds = {kind for table in tables for kind in _REPLACES.get(table.layout, ())}
    if any(is_brokers(table.header) and table.has(*columns.MARGINS) for table in tables):
        kinds.add("margin_rate")
    notes = []
    for kind in sorted(kinds):
        if dropped := facts.drop(partial(_is_brokers, kind)):
            noun = "combined position" if kind == "combined" else kind.replace("_", " ")
            notes.append(f"the files replace {count(dropped, noun)} of the previous day")
    return notes


def _is_brokers(kind: str, fact: Fact) -> bool:
    return kind_of(fact) == kind and not fact.margin_rate.is_exchange


def _check_count(instruments: Sequence[Instrument], tables: Sequence[Table]) -> None:
    sources = ", ".join(table.header.source for table in tables) or "No file was given"
    if all(each.kind == Instrument.UNDERLYING for each in instruments):
        raise SetupError(
            f"{sources}: no instrument is defined, or only options and spreads without their "
            "futures. Add a table with the columns InstrumentID, ExchangeID, VolumeMultiple and "
            "PriceTick."
        )
    if len(instruments) > MAX_INSTRUMENTS:
        raise SetupError(
            f"{sources}: {len(instruments):,} instruments are more than the limit of "
            f"{MAX_INSTRUMENTS:,}. Leave out those that are not traded."
        )


class _Notes:
    """Keeps what each table gave in the order of the files."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self._tables = tables
        self._gave: dict[int, str] = {}

    def tables(self, *kinds: Layout) -> list[Table]:
        return [table for table in self._tables if table.layout in kinds]

    def add(self, table: Table, gave: str) -> None:
        if table.layout.is_typed and table.unknown:
            gave += f"; ignored the columns {', '.join(map(repr, table.unknown))}"
        if guess := table.header.guess:
            gave += f"; read as {guess}, which is a guess"
        self._gave[id(table)] = f"{Path(table.header.source).name}: {gave}"

    def take(self, layout: Layout, noun: str, take: Callable[[Row], None]) -> None:
        for table in self.tables(layout):
            tally = Tally().each(table.rows, take)
            self.add(table, tally.note(count(tally.taken, noun)))

    def lines(self) -> list[str]:
        return [self._gave[id(table)] for table in self._tables]
