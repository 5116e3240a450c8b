"""An account's statement of one day, as text.

It also explains figures that are too large for the next day's first records. That day opens all
the same, and such an account starts stopped, with the nearest figure that fits.
"""

from collections.abc import Iterator, Sequence

from ydbooks.money.settlement import MAX_BALANCE, Settlement
from ydbooks.reference.catalog import Catalog
from ydproto.display import clock, money, word, yuan
from ydproto.enums import Direction, Hedge, Offset, PositionDate, PositionDirection
from ydproto.generated.day_pb2 import Fact
from ydproto.units import MAX_VOLUME, to_units
from ydserver.past.replay import ReplayedDay

MAX_TOLD_BYTES = 256 * 1024

_MAX_PART_BYTES = 16 * 1024
_CUT_SHORT = "The rest is left out here. To get all of it, query the statement by its day.\n"


def statement(replayed: ReplayedDay, account: int) -> Iterator[str]:
    """Yields the statement's lines. Trades come last, as clients get only a long one's start."""
    settled, catalog = replayed.settlement(account), replayed.day.catalog
    yield f"Statement of account {replayed.day.traders[account].ledger.account.id}\n"
    yield f"Trading day {replayed.trading_day}. Amounts are in yuan.\n"
    for warning in size_warnings(settled, catalog):
        yield f"\n{warning}\n"
    yield from _table("Funds", "<>", _funds(settled))
    yield from _table("Positions", "<<<<>>>>>>>", _positions(settled, catalog))
    yield from _table("Combinations", "<>>", _combinations(settled, catalog))
    yield from _table("Trades", "<<<<<>>>>", _trades(replayed, account))


def statement_facts(replayed: ReplayedDay, account: int) -> Iterator[Fact]:
    """The statement in parts, as the next day's records carry it to the client."""
    part, room = b"", MAX_TOLD_BYTES - len(_CUT_SHORT)
    for line in map(str.encode, statement(replayed, account)):
        room -= len(line)
        line = line if room >= 0 else _CUT_SHORT.encode()
        if len(part) + len(line) > _MAX_PART_BYTES:
            yield Fact(account=account, statement=part.decode())
            part = b""
        part += line
        if room < 0:
            break
    yield Fact(account=account, statement=part.decode())


def _funds(settled: Settlement) -> list[Sequence[str]]:
    figures = {
        "Previous balance": settled.pre_balance,
        "Deposits": settled.deposit,
        "Withdrawals": -settled.withdraw,
        "Close profit": settled.close_profit,
        "Position profit": settled.position_profit,
        "Option premium": settled.premium,
        "Exercise profit": settled.exercise_profit,
        "Commission": settled.message_commission - settled.commission,
        "Message fees": -settled.message_commission,
        "Balance": settled.balance,
        "Margin": settled.margin,
        "Available": settled.available,
        "Value of options": settled.option_value,
        "Market value": settled.market_value,
        "Day's profit on futures": settled.profit,
    }
    rows: list[Sequence[str]] = [(name, money(amount)) for name, amount in figures.items()]
    return [*rows, ("Margin call", money(-settled.available))] if settled.available < 0 else rows


def _positions(settled: Settlement, catalog: Catalog) -> list[Sequence[str]]:
    heading = "Instrument,Side,Hedge,Date,Lots,Open price,Settlement,Profit,Exercised,Kept,Margin"
    return [heading.split(",")] + [
        (
            catalog.instruments[row.instrument].id,
            word(PositionDirection, row.direction),
            word(Hedge, row.hedge),
            word(PositionDate, row.date),
            str(row.volume),
            f"{yuan(row.open_price):f}",
            f"{yuan(row.price):f}",
            money(row.position_profit + row.exercise_profit),
            str(row.exercised),
            str(row.carried),
            money(row.margin),
        )
        for row in settled.positions
    ]


def _combinations(settled: Settlement, catalog: Catalog) -> Sequence[Sequence[str]]:
    return [("Combination", "Lots", "Margin saved")] + [
        (catalog.combinations[lots.combination].id, str(lots.volume), money(lots.saving))
        for lots in settled.combined
    ]


def _trades(replayed: ReplayedDay, account: int) -> list[Sequence[str]]:
    heading = "Time,Instrument,Side,Offset,Hedge,Lots,Price,Commission,Trade ID"
    return [heading.split(",")] + [
        (
            clock(trade.time),
            replayed.day.catalog.instruments[trade.instrument].id,
            word(Direction, trade.direction),
            word(Offset, trade.offset),
            word(Hedge, trade.hedge),
            str(trade.volume),
            f"{yuan(to_units(trade.price)):f}",
            money(to_units(trade.commission)),
            str(trade.trade_id),
        )
        for trade in replayed.trade_notices(account)
    ]


def _table(title: str, alignments: str, rows: Sequence[Sequence[str]]) -> Iterator[str]:
    if len(rows) == 1:
        yield f"\n{title}: none\n"
        return
    yield f"\n{title}\n"
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, alignments, widths, strict=True)
        yield "".join(f"  {cell:{side}{width}}" for cell, side, width in cells) + "\n"


def size_warnings(settled: Settlement, catalog: Catalog) -> Iterator[str]:
    if abs(settled.balance) > MAX_BALANCE:
        yield balance_warning(settled.balance)
    elif abs(settled.pre_balance) == MAX_BALANCE:
        yield (
            "Its previous balance stands in for a larger one, which an earlier statement has. "
            "The operator must give the right balance with ydctl day open --accounts."
        )
    yield from position_warnings(settled, catalog)


def balance_warning(balance: int) -> str:
    return (
        f"Its balance of {money(balance)} is too large to carry over. Unless the operator gives "
        "the right balance with ydctl day open --accounts, the account starts stopped, with "
        f"{money(nearest_balance(balance))}. Then give it at a later day open, and run "
        "ydctl stop --lift."
    )


def position_warnings(settled: Settlement, catalog: Catalog) -> Iterator[str]:
    for (instrument, direction, _), lots in settled.oversized.items():
        yield (
            f"Its {lots:,} {word(PositionDirection, direction)} lots of "
            f"{catalog.instruments[instrument].id} are too many to carry over. The account starts "
            f"stopped, with {MAX_VOLUME:,} of them. The operator must have the rest closed at the "
            "exchange, and then run ydctl stop --lift."
        )


def nearest_balance(balance: int) -> int:
    return max(-MAX_BALANCE, min(balance, MAX_BALANCE))
