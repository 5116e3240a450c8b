"""Accounts whose settled figures are too large for the next day's first records.

The day opens all the same. Such an account starts with the nearest figure that fits, and stopped.
"""

import dataclasses
from collections.abc import Iterator

from msgspec.structs import replace

from ydbooks.catalog import Catalog
from ydbooks.settlement import MAX_BALANCE, Settlement
from ydops.day.words import money, word
from ydops.tables.instruments import Loaded
from ydproto.enums import PositionDirection
from ydproto.generated.day_pb2 import Fact
from ydproto.units import MAX_VOLUME


def cut_balances(loaded: Loaded) -> Loaded:
    """Call it last, since a file may correct a balance, or the price behind it."""
    accounts, facts, notes = list(loaded.accounts), list(loaded.facts), list(loaded.notes)
    for ref, account in enumerate(accounts):
        if abs(account.balance) > MAX_BALANCE:
            accounts[ref] = replace(account, balance=_nearest(account.balance))
            facts.append(Fact(account=ref, stopped=True))
            notes.append(f"account {account.id}: {balance_trouble(account.balance)}")
    return dataclasses.replace(loaded, accounts=accounts, facts=facts, notes=notes)


def troubles(settled: Settlement, catalog: Catalog) -> Iterator[str]:
    if abs(settled.balance) > MAX_BALANCE:
        yield balance_trouble(settled.balance)
    elif abs(settled.pre_balance) == MAX_BALANCE:
        yield (
            "Its previous balance stands in for a larger one, which an earlier statement has. "
            "The operator must give the right balance with ydctl day open --accounts."
        )
    yield from position_troubles(settled, catalog)


def balance_trouble(balance: int) -> str:
    return (
        f"Its balance of {money(balance)} is too large to carry over. Unless the operator gives "
        "the right balance with ydctl day open --accounts, the account starts stopped, with "
        f"{money(_nearest(balance))}. Then give it at a later day open, and run ydctl stop --lift."
    )


def position_troubles(settled: Settlement, catalog: Catalog) -> Iterator[str]:
    for (instrument, direction, _), lots in settled.oversized.items():
        yield (
            f"Its {lots:,} {word(PositionDirection, direction)} lots of "
            f"{catalog.instruments[instrument].id} are too many to carry over. The account starts "
            f"stopped, with {MAX_VOLUME:,} of them. The operator must have the rest closed at the "
            "exchange, and then run ydctl stop --lift."
        )


def _nearest(balance: int) -> int:
    return max(-MAX_BALANCE, min(balance, MAX_BALANCE))
