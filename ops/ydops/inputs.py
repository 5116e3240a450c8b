"""What a trading day starts from: the broker's files, or samples in their place."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ydops.tables.accounts import AccountRow
from ydops.tables.instruments import MARKET_TABLES, Loaded, load, read_tables
from ydops.tables.layouts import ACCOUNTS
from ydops.tables.reader import read_table
from ydops.tables.samples import sample_facts, sample_instruments
from ydops.tables.ticks import read_ticks
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Fact, Instrument
from ydproto.units import SCALE


@dataclass(frozen=True)
class Inputs:
    instruments: Sequence[Instrument]
    accounts: Sequence[AccountRow]
    accounts_are_made_up: bool = False
    ticks: Sequence[Path] = ()
    notes: Sequence[str] = ()
    facts: Sequence[Fact] = ()
    """All but instruments and accounts. An account's reference is its place in `accounts`."""


def read_inputs(
    instrument_files: Sequence[Path], accounts_file: Path | None, ticks: Sequence[Path]
) -> Inputs:
    if ticks and not instrument_files:
        raise SetupError(
            "Tick files do not say what their instruments are.\n"
            "Add --instruments with a table that does."
        )
    # The tick files come last: the market that they drive moves within their own limits.
    tables = read_tables([*instrument_files, *ticks])
    if accounts_file:
        tables.insert(0, read_table(accounts_file, ACCOUNTS))
    kinds = {table.layout for table in tables}
    is_made_up = ACCOUNTS not in kinds
    samples = Loaded(accounts=made_up_accounts(4) if is_made_up else ())
    if kinds.isdisjoint(MARKET_TABLES):
        instruments = sample_instruments()
        note = f"generated instruments: {', '.join(each.id for each in instruments)}"
        samples = Loaded(instruments, samples.accounts, sample_facts(), [note])
    loaded = load(tables, samples)
    known = {instrument.id for instrument in loaded.instruments}
    for path in ticks:
        if unknown := {row.instrument for row in read_ticks(path)} - known:
            raise SetupError(
                f"{path} has ticks of {min(unknown)}, which is not among the instruments.\n"
                "Add --instruments with a table that has it."
            )
    return Inputs(
        loaded.instruments, loaded.accounts, is_made_up, ticks, loaded.notes, loaded.facts
    )


def made_up_accounts(count: int, balance: int = 10**7) -> list[AccountRow]:
    return [
        AccountRow(id=f"trader{number}", password=secrets.token_hex(8), balance=balance * SCALE)
        for number in range(1, count + 1)
    ]
