"""What a settlement gives each account, and all that it assumes: `ydctl day close --dry-run`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import msgspec

from ydbooks.money.settled import Settlement
from ydops.backoffice.day.given import Given
from ydops.backoffice.day.progress import accounts_of
from ydops.backoffice.tables.rows import count
from ydproto.display import word
from ydproto.enums import PositionDirection
from ydproto.units import to_float
from ydserver.past.replay import ReplayedDay
from ydserver.trading.day import settlement_prices
from ydserver.trading.state import Day

_ACCOUNTS_NAMED = 10


class ExerciseRow(msgspec.Struct):
    instrument: str
    direction: str
    outcome: str
    volume: int
    strike: float
    profit: float
    fee: float


class DeliveryRow(msgspec.Struct):
    id: str
    instrument: str
    direction: str
    volume: int
    price: float
    margin: float


class AccountResult(msgspec.Struct):
    """One account's figures, in yuan."""

    id: str
    pre_balance: float
    close_profit: float
    position_profit: float
    premium: float
    exercise_profit: float
    commission: float
    balance: float
    margin: float
    available: float
    margin_call: float
    exercises: list[ExerciseRow]
    deliveries: list[DeliveryRow]
    assumptions: list[str]


class AssumedPriceRow(msgspec.Struct):
    instrument: str
    price: float | None
    source: str


class Preview(msgspec.Struct):
    """A day's settlement. `--json` prints it as it is."""

    trading_day: int
    accounts: list[AccountResult]
    assumed_prices: list[AssumedPriceRow]
    assumptions: list[str]
    """Every assumption in words: the prices', the accounts' and the rest."""
    notes: list[str]
    """What there is to say of the files."""


def preview(replayed: ReplayedDay, given: Given, is_again: bool) -> Preview:
    """Works out the settlement that `given` would make, and changes nothing."""
    day = replayed.day
    prices, assignments = settlement_prices(day, given.prices), given.assignments_for(day)
    accounts = [
        _result(day, ref, replayed.settle(ref, prices, assignments))
        for ref in accounts_of(day, "Accounts worked out")
    ]
    assumed = list(given.assumed(day, is_again))
    rows = [
        AssumedPriceRow(
            it.instrument.id, None if it.price is None else to_float(it.price), it.source
        )
        for it in assumed
    ]
    assumptions = [*map(str, assumed), *_of_accounts(accounts), *_of_orders(day)]
    return Preview(day.trading_day, accounts, rows, assumptions, list(given.notes))


def _result(day: Day, ref: int, settled: Settlement) -> AccountResult:
    exercises = [
        ExerciseRow(
            day.catalog.instruments[it.instrument].id,
            word(PositionDirection, it.direction),
            it.outcome,
            it.volume,
            strike=to_float(it.strike),
            profit=to_float(it.profit),
            fee=to_float(it.fee),
        )
        for it in settled.exercises
    ]
    deliveries = [
        DeliveryRow(
            it.id,
            it.instrument,
            word(PositionDirection, it.direction),
            it.volume,
            price=to_float(it.price),
            margin=to_float(it.margin),
        )
        for it in settled.deliveries
    ]
    return AccountResult(
        id=day.traders[ref].name,
        **{name: to_float(getattr(settled, name)) for name in _FIGURES},
        exercises=exercises,
        deliveries=deliveries,
        assumptions=list(dict.fromkeys(settled.assumptions)),
    )


_FIGURES = [field.name for field in msgspec.structs.fields(AccountResult) if field.type is float]


def _of_accounts(accounts: Sequence[AccountResult]) -> Iterator[str]:
    """Each of the accounts' assumptions once, with whose it is."""
    whose = defaultdict(list)
    for account in accounts:
        for assumption in account.assumptions:
            whose[assumption].append(account.id)
    for assumption, ids in whose.items():
        more = f" and {len(ids) - _ACCOUNTS_NAMED:,} more" if ids[_ACCOUNTS_NAMED:] else ""
        named = ", ".join(ids[:_ACCOUNTS_NAMED]) + more
        yield f"{'Accounts' if ids[1:] else 'Account'} {named}: {assumption}"


def _of_orders(day: Day) -> Iterator[str]:
    if not day.is_ending and (working := sum(not order.flag for order in day.live.values())):
        yield f"What still works ({count(working, 'order')}) is cancelled untraded, without a fee."


def lines(it: Preview) -> Iterator[str]:
    """The whole preview as text."""
    yield from it.notes
    rows = [["account", *(name.replace("_", " ") for name in _FIGURES)]]
    rows += ([one.id, *(f"{getattr(one, name):,.2f}" for name in _FIGURES)] for one in it.accounts)
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
    yield from _section("Exercises", list(_exercises(it)))
    yield from outcome(it)


def outcome(it: Preview) -> Iterator[str]:
    """What an operator must act on or know: margin calls, deliveries and assumptions."""
    called = sorted((one for one in it.accounts if one.margin_call), key=lambda a: -a.margin_call)
    yield from _section("Margin calls", [f"{a.id}: {a.margin_call:,.2f}" for a in called])
    yield from _section("Deliveries", list(_deliveries(it)))
    yield from _section("Assumed", it.assumptions)


def _exercises(it: Preview) -> Iterator[str]:
    for account in it.accounts:
        for row in account.exercises:
            yield (
                f"{account.id}: {row.volume:,} {row.direction} {row.instrument} {row.outcome}, "
                f"profit {row.profit:,.2f}, fee {row.fee:,.2f}"
            )


def _deliveries(it: Preview) -> Iterator[str]:
    for account in it.accounts:
        for row in account.deliveries:
            yield (
                f"{account.id}: delivery {row.id} of {row.volume:,} {row.direction} "
                f"{row.instrument} at {row.price:.12g}, margin {row.margin:,.2f}"
            )


def _section(title: str, rows: Sequence[str]) -> Iterator[str]:
    yield f"{title}:" if rows else f"{title}: none."
    yield from (f"  {row}" for row in rows)
