"""What a trading day starts from: the broker's files, or samples in their place."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ydops.tables.accounts import AccountRow, load_accounts
from ydops.tables.instruments import load_instruments
from ydops.tables.samples import sample_instruments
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
    if instrument_files:
        # The tick files come last: the market that they drive moves within their own limits.
        loaded = load_instruments([*instrument_files, *ticks])
        instruments, notes = loaded.instruments, loaded.notes
    else:
        instruments = sample_instruments()
        notes = [f"generated instruments: {', '.join(i.id for i in instruments)}"]
    known = {instrument.id for instrument in instruments}
    for path in ticks:
        if unknown := {row.instrument for row in read_ticks(path)} - known:
            raise SetupError(
                f"{path} has ticks of {min(unknown)}, which is not among the futures loaded.\n"
                "Add --instruments with a table that has it."
            )
    accounts = load_accounts(accounts_file) if accounts_file else made_up_accounts(4)
    return Inputs(instruments, accounts, accounts_file is None, ticks, notes)


def made_up_accounts(count: int, balance: int = 10**7) -> list[AccountRow]:
    return [
        AccountRow(id=f"trader{number}", password=secrets.token_hex(8), balance=balance * SCALE)
        for number in range(1, count + 1)
    ]
