"""`ydctl ctp tables`: asks each seat's broker for what a day starts from, and writes it down."""

import asyncio
import difflib
from collections.abc import Callable, Collection, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import NamedTuple

from ydcluster import private
from ydops.ctp.answers import ORDER_FEE, Answers, Holdings, RateQuery, SavedRates, choose
from ydops.ctp.logins import explaining
from ydops.ctp.tables import FILES, Tables
from ydproto.errors import SetupError
from ydserver.seats.ctp.options import Settings
from ydserver.seats.ctp.records import Fields
from ydserver.seats.ctp.terminal import CtpError, Terminal

SAVED_RATES = ".rates.jsonl"
_UNSUPPORTED = 27

Progress = Callable[[int, int], None]
"""Is told how many queries for rates are answered, and how many are known to be needed."""


class Written(NamedTuple):
    trading_day: int
    files: dict[Path, int]
    """Each file's number of rows, in the order in which to load them."""
    notes: list[str]


async def write_tables(
    seats: Sequence[Settings], folder: Path, products: Collection[str], progress: Progress
) -> Written:
    """Writes no table until every answer has come. With no products, it takes them all."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        saved = SavedRates(folder / SAVED_RATES)
        answers = await _Download(products, saved, progress).run(seats)
        tables = Tables(answers)
        for name in FILES:  # so that a failure leaves no mixture of two days
            (folder / name).unlink(missing_ok=True)
        for name, table in tables.files.items():
            private.write(folder / name, table.csv())
        saved.remove()
    except OSError as error:
        raise SetupError(
            f"Cannot write in {folder}: {error.strerror}.\nChoose another folder."
        ) from None
    files = {folder / name: len(table.rows) for name, table in tables.files.items()}
    return Written(answers[0].trading_day, files, tables.notes)


class _Download:
    def __init__(self, products: Collection[str], saved: SavedRates, progress: Progress) -> None:
        self._products, self._saved, self._progress = products, saved, progress
        self._answered = self._needed = 0

    async def run(self, seats: Sequence[Settings]) -> list[Answers]:
        """Logs in to one seat after another, and then queries them all side by side."""
        async with AsyncExitStack() as stack:
            terminals = []
            for settings in seats:
                with explaining(settings):
                    terminals.append(await stack.enter_async_context(Terminal.logged_in(settings)))
            answers = [Answers(it.settings, int(it.login["TradingDay"])) for it in terminals]
            _check_days(answers)
            try:
                async with asyncio.TaskGroup() as group:
                    listed = [*map(group.create_task, map(self._ask_tables, terminals, answers))]
                _check_products(self._products, {it for task in listed for it in task.result()})
                async with asyncio.TaskGroup() as group:
                    for terminal, its in zip(terminals, answers, strict=True):
                        group.create_task(self._ask_rates(terminal, its))
            except ExceptionGroup as failures:
                raise failures.exceptions[0] from None
        return answers

    async def _ask_tables(self, terminal: Terminal, answers: Answers) -> set[str]:
        """Asks for all but the rates. Returns the products that the seat can trade."""
        settings = terminal.settings
        with explaining(settings):
            listed = await terminal.query("ReqQryInstrument")
            answers.prices = await terminal.query("ReqQryDepthMarketData")
            for investor in dict.fromkeys(settings.investors.values()):
                calls = "TradingAccount", "InvestorPosition", "InvestorPositionDetail"
                rows = [await terminal.query(f"ReqQry{it}", InvestorID=investor) for it in calls]
                answers.holdings[investor] = Holdings(*rows)
        listed = [row for row in listed if settings.serves(row["ExchangeID"])]
        held = [row["InstrumentID"] for it in answers.holdings.values() for row in it.positions]
        answers.instruments = choose(listed, self._products, held)
        return {row["ProductID"] for row in listed}

    async def _ask_rates(self, terminal: Terminal, answers: Answers) -> None:
        groups = answers.rate_queries()
        self._needed += len(groups)
        for group in groups:
            for place, query in enumerate(group):
                rows = answers.rates[query] = await self._ask_rate(terminal, answers, query)
                is_own = any(row["InstrumentID"] == query.instrument for row in rows)
                self._answered += 1
                self._needed += is_own and place + 1 < len(group)
                self._progress(self._answered, self._needed)
                if not is_own:
                    break

    async def _ask_rate(
        self, terminal: Terminal, answers: Answers, query: RateQuery
    ) -> list[Fields]:
        if (rows := self._saved.get(answers, query)) is None:
            fields = {"InvestorID": query.investor, "InstrumentID": query.instrument}
            fields |= {"HedgeFlag": query.hedge} if query.hedge else {}
            with explaining(terminal.settings):
                try:
                    rows = await terminal.query(query.call, **fields)
                except CtpError as refusal:
                    if (query.call, refusal.error) != (ORDER_FEE, _UNSUPPORTED):
                        raise
                    rows = []  # a counter without this query charges no such fee
            self._saved.add(answers, query, rows)
        return rows


def _check_days(answers: Sequence[Answers]) -> None:
    first = answers[0]
    if other := next((it for it in answers if it.trading_day != first.trading_day), None):
        raise SetupError(
            f"Seat {first.settings.seat} is on trading day {first.trading_day}, and seat "
            f"{other.settings.seat} on {other.trading_day}.\n"
            "Run this again once both brokers have started the day."
        )


def _check_products(wanted: Collection[str], listed: Collection[str]) -> None:
    if not listed:
        raise SetupError(
            "The broker lists no instrument.\nRun this again once it has started the day."
        )
    for product in wanted:
        if product not in listed:
            spellings = {it.lower(): it for it in sorted(listed)}
            nearest = difflib.get_close_matches(product.lower(), spellings, 3, 0)
            raise SetupError(
                f"The broker lists no product {product!r}.\n"
                f"The nearest are {', '.join(spellings[it] for it in nearest)}."
            )
