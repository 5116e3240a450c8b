"""Options at settlement: offsetting, exercise, assignment and lapse."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ydbooks.book import Book, side_of
from ydbooks.money.instructions import KEEP_OPTIONS, OFFSET_FUTURES, OFFSET_OPTIONS
from ydbooks.money.settled import Exercise, Outcome
from ydbooks.money.worksheet import Row, SharesMoved, Worksheet, left_in, lots_in_words
from ydbooks.order import HEDGES, LONG, SHORT
from ydbooks.positions import Position
from ydbooks.reference.contracts import Contract
from ydproto.enums import PositionDate, PositionDirection
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.request_pb2 import Assignment

MAX_ASSIGNMENTS = 50_000
"""The most rows that a day's assignments may have. One record holds them all."""

_NO_FILE = "No file of assignments was given, so"


class _Filed:
    """The lots that the exchange's file exercises or assigns, and those that it lets lapse."""

    def __init__(self, rows: Sequence[Assignment] | None) -> None:
        self.exists = rows is not None
        self.exercised: Counter[tuple[int, int, int]] = Counter()
        self.abandoned: Counter[tuple[int, int, int]] = Counter()
        for row in rows or ():
            counts = self.abandoned if row.abandoned else self.exercised
            counts[row.instrument, side_of(row.direction), row.hedge] += row.volume


class _Gained(NamedTuple):
    """Futures from an exercise or an assignment that are to close opposite ones."""

    row: Row
    volume: int


def _key(position: Position) -> tuple[int, int, int]:
    return position.contract.ref, position.side, position.hedge


def fault_of(book: Book, row: Assignment, earlier: int) -> str:
    """Why an account cannot have this row after `earlier` lots of the same position, or ""."""
    catalog = book.catalog
    if not 0 <= row.instrument < len(catalog.instruments):
        return "names an instrument that is not listed"
    option = catalog.contract(row.instrument)
    if not option.is_option:
        return f"names {option.id}, which is no option"
    if row.direction not in tuple(PositionDirection) or row.hedge not in HEDGES or row.volume <= 0:
        return "has no direction, hedge flag or lots"
    is_european = option.instrument.european or option.is_stock or option.rules.pays_cash
    if not option.expires_today and (is_european or row.abandoned):
        what = "abandoned" if row.abandoned else "exercised"
        return f"names {option.id}, which can be {what} only on its last day"
    direction = PositionDirection(row.direction)
    found = (book.listed.get((option.ref, date, direction, row.hedge)) for date in PositionDate)
    held = sum(position.volume for position in found if position)
    if earlier + row.volume > held:
        return (
            f"takes {earlier + row.volume:,} {direction.name.lower()} lots of {option.id} with "
            f"hedge flag {row.hedge}, but account {book.account.id} holds {held:,}"
        )
    return ""


def settle_options(sheet: Worksheet, assignments: Sequence[Assignment] | None) -> None:
    """Offsets options, then exercises and assigns them, and then offsets the futures gained."""
    filed, gained = _Filed(assignments), []
    for option in sheet.contracts():
        if option.is_option:
            _offset_options(sheet, option, filed)
    for rows in sheet.sides():
        if rows[0].position.contract.is_option and left_in(rows):
            gained += _exercise(sheet, rows, filed)
    for row, volume in gained:
        _offset_futures(sheet, row, volume)
    if not filed.exists and any(_may_be_assigned_early(row) for row in sheet.rows):
        sheet.assumptions.append(f"{_NO_FILE} no option is assigned before its last day.")


def _may_be_assigned_early(row: Row) -> bool:
    option = row.position.contract
    is_american = not (option.instrument.european or option.is_stock or option.rules.pays_cash)
    return option.is_option and is_american and row.position.side == SHORT and row.left > 0


def _worth(sheet: Worksheet, option: Contract) -> int:
    """How far an option is in the money. If its underlying has no price, its own price says."""
    underlying = sheet.price(option.underlying) if option.underlying else None
    return sheet.prices[option.ref] if underlying is None else option.in_the_money(underlying)


# # Offsetting


def _offset_options(sheet: Worksheet, option: Contract, filed: _Filed) -> None:
    """Closes long against short lots. Those that the exchange's file names are left to it."""
    if option.rules.pays_cash:
        # Each hedge flag has a trading code of its own there, and nobody has to ask.
        for hedge in sorted(HEDGES) if option.expires_today else ():
            _offset_pair(sheet, option, [hedge], filed, None)
        return
    asked = sheet.ledger.offsets.lots.get((option.ref, OFFSET_OPTIONS), 0)
    if asked and (volume := _offset_pair(sheet, option, sorted(HEDGES), filed, asked)):
        sheet.assumptions.append(
            f"As requested, long and short lots of {option.id} are offset, {volume:,} of each, at "
            "the settlement price and without a fee."
        )


def _offset_pair(
    sheet: Worksheet, option: Contract, hedges: list[int], filed: _Filed, asked: int | None
) -> int:
    def free(side: int, hedge: int) -> int:
        key = option.ref, side, hedge
        named = filed.exercised[key] + filed.abandoned[key]
        return max(left_in(sheet.side(option, side, hedge)) - named, 0)

    volume = min(sum(free(side, hedge) for hedge in hedges) for side in (LONG, SHORT))
    if asked is not None:
        kept = sheet.ledger.offsets.lots.get((option.ref, KEEP_OPTIONS), 0)
        volume = max(min(volume - kept, asked), 0)
    price = max(_worth(sheet, option), 0) if option.expires_today else sheet.prices[option.ref]
    for side in (LONG, SHORT):
        left = volume
        for hedge in hedges:
            most = min(left, free(side, hedge))
            left -= sheet.close(sheet.side(option, side, hedge), most, price, "offset")
    return volume


def _offset_futures(sheet: Worksheet, gained: Row, most: int) -> None:
    position, future = gained.position, gained.position.contract
    opposite = sheet.under_any_hedge(future, 1 - position.side, first=position.hedge)
    price = sheet.prices[future.ref]
    if volume := sheet.close(opposite, min(most, gained.left), price, "offset"):
        sheet.close([gained], volume, price, "offset", newest=True)
        sheet.assumptions.append(
            f"Options have given {lots_in_words(volume, position)}, offset against as many "
            "opposite lots at the settlement price and without a fee."
        )


# # Exercise and assignment


def _exercise(sheet: Worksheet, rows: list[Row], filed: _Filed) -> list[_Gained]:
    """Ends the lots of one position that are exercised or assigned, and those that lapse."""
    position, option = rows[0].position, rows[0].position.contract
    is_long = position.side == LONG
    volume = _exercised(sheet, rows, filed) if is_long else _assigned(sheet, rows, filed)
    gained = []
    if volume:
        counts = _remove(rows, volume)
        if _is_paid_in_cash(sheet, option):
            profit = _worth(sheet, option) * position.signed_multiple
        else:
            profit = 0
            gained = _give_underlying(sheet, rows, volume)
        _book(sheet, counts, "exercised" if is_long else "assigned", profit)
    if option.expires_today:
        asked = sum(row.position.abandon_frozen for row in rows)
        if option.ref in sheet.ledger.not_to_exercise:
            asked = left_in(rows)
        abandoned = min(max(asked, filed.abandoned[_key(position)]), left_in(rows)) * is_long
        _note(sheet, position, "abandoned", abandoned)
        _note(sheet, position, "lapsed", left_in(rows) - abandoned)
        for row in rows:
            row.remove(row.left)
    return gained


def _is_due(sheet: Worksheet, position: Position) -> bool:
    """True if the exchange exercises the option by itself today."""
    option = position.contract
    least = position.holding.fees.exercise if option.rules.pays_cash else 0
    return option.expires_today and _worth(sheet, option) * option.multiple > least


def _exercised(sheet: Worksheet, rows: list[Row], filed: _Filed) -> int:
    """A holder's lots that are exercised: as the file says, or else by request and by rule."""
    position, option, held = rows[0].position, rows[0].position.contract, left_in(rows)
    volume = sum(row.position.exec_frozen for row in rows)
    is_automatic = not option.is_stock and option.ref not in sheet.ledger.not_to_exercise
    if is_automatic and _is_due(sheet, position):
        volume = max(volume, held - sum(row.position.abandon_frozen for row in rows))
    volume = max(min(volume, held - filed.abandoned[_key(position)]), 0)
    named = filed.exercised[_key(position)]
    if 0 < named < volume:
        sheet.assumptions.append(
            f"The file of assignments leaves out {lots_in_words(volume - named, position)}, which "
            "would otherwise be exercised. What it leaves out is not."
        )
    return min(named, held) if named else volume


def _assigned(sheet: Worksheet, rows: list[Row], filed: _Filed) -> int:
    """A writer's lots that are assigned: as the file says, or else all that are due."""
    position, held = rows[0].position, left_in(rows)
    is_due = _is_due(sheet, position)
    if not filed.exists:
        if position.contract.expires_today:
            outcome = "assigned whole" if is_due else "not assigned"
            sheet.assumptions.append(
                f"{_NO_FILE} the position of {lots_in_words(held, position)} is {outcome}."
            )
        return held if is_due else 0
    volume = min(filed.exercised[_key(position)], held)
    if is_due and (unnamed := held - volume - filed.abandoned[_key(position)]) > 0:
        sheet.assumptions.append(
            f"The file of assignments leaves out {lots_in_words(unnamed, position)}, which is in "
            "the money. What it leaves out lapses."
        )
    return volume


def _remove(rows: list[Row], volume: int) -> Counter[Row]:
    """Removes lots from the rows: those that a request has frozen, and then the oldest."""
    counts: Counter[Row] = Counter()
    for frozen_only in (True, False):
        for row in rows:
            lots = min(volume, row.left, row.position.exec_frozen if frozen_only else volume)
            row.remove(lots)
            counts[row] += lots
            volume -= lots
    return +counts


def _is_paid_in_cash(sheet: Worksheet, option: Contract) -> bool:
    if option.rules.pays_cash:
        return True
    underlying = option.underlying
    kind = Instrument.UNDERLYING if option.is_stock else Instrument.FUTURE
    if underlying and underlying.instrument.kind == kind:
        return False
    sheet.assumptions.append(
        f"What {option.id} delivers is not listed, so its exercise is settled in cash."
    )
    return True


def _give_underlying(sheet: Worksheet, rows: list[Row], volume: int) -> list[_Gained]:
    """Gives the futures at the strike, or notes the shares and the cash that move tomorrow."""
    position, option = rows[0].position, rows[0].position.contract
    underlying = option.underlying
    assert underlying is not None
    buys = option.is_call == (position.side == LONG)
    if option.is_stock:
        moved = sheet.shares.setdefault(underlying.ref, SharesMoved())
        shares = volume * option.multiple * (1 if buys else -1)
        moved.shares += shares
        moved.amount -= option.round(shares * option.strike)
        moved.assigned += [(position, volume)] if position.side == SHORT else []
        return []
    if sheet.price(underlying) is None:
        worth = _worth(sheet, option)
        sheet.prices[underlying.ref] = option.strike + (worth if option.is_call else -worth)
        sheet.assumptions.append(f"{underlying.id} has no price: that of {option.id} gives it one.")
    each = max(option.instrument.underlying_multiply, 1)
    side = LONG if buys else SHORT
    row = sheet.open(underlying, side, position.hedge, option.strike, volume * each)
    return [_Gained(row, min(volume, _asked_to_offset(sheet.ledger, rows)) * each)]


def _asked_to_offset(book: Book, rows: list[Row]) -> int:
    """The most lots of an option whose futures are to close opposite ones."""
    position, option = rows[0].position, rows[0].position.contract
    if position.side == LONG:
        return sum(row.position.exec_frozen for row in rows) * option.rules.offsets_after_exercise
    if option.exchange in book.offsets.exchanges:
        return sum(row.volume for row in rows)
    return book.offsets.lots.get((option.ref, OFFSET_FUTURES), 0)


def _book(sheet: Worksheet, counts: Counter[Row], outcome: Outcome, lot_profit: int) -> None:
    """Books one event's profit and fee, each rounded once, on the rows that gave its lots."""
    volume = profit = fee = 0
    for row, lots in counts.items():
        position, volume = row.position, volume + lots
        row.exercised = lots
        row.exercise_profit = position.contract.round(volume * lot_profit) - profit
        row.exercise_fee = position.holding.fees.to_exercise(volume) - fee
        profit, fee = profit + row.exercise_profit, fee + row.exercise_fee
    _note(sheet, next(iter(counts)).position, outcome, volume, profit, fee)


def _note(
    sheet: Worksheet, position: Position, what: Outcome, volume: int, profit: int = 0, fee: int = 0
) -> None:
    if volume:
        option = position.contract
        amount = option.round(option.strike * option.multiple * volume)
        names = option.ref, int(position.direction), position.hedge
        sheet.exercises.append(Exercise(*names, what, volume, option.strike, amount, profit, fee))


# # Before rules 3


def settle_in_cash(sheet: Worksheet, rows: Iterable[Row]) -> None:
    """Pays every exercise in cash, and assigns whole each short option that is due."""
    for row in rows:
        position, option = row.position, row.position.contract
        worth = _worth(sheet, option)
        is_due = option.expires_today and worth > 0
        volume = min(position.exec_frozen, row.left)
        if position.side == SHORT:
            volume = row.left if is_due else 0
        elif is_due and not option.is_stock and option.ref not in sheet.ledger.not_to_exercise:
            volume = max(row.left - position.abandon_frozen, volume)
        if volume:
            outcome: Outcome = "exercised" if position.side == LONG else "assigned"
            _book(sheet, _remove([row], volume), outcome, worth * position.signed_multiple)
            sheet.assumptions.append(
                f"By this day's rules, the {lots_in_words(volume, position)} {outcome} today "
                "can be settled only in cash."
            )
        if option.expires_today:
            _note(sheet, position, "lapsed", row.left)
            row.remove(row.left)
