"""An account's statement of one day, as text.

It also explains figures that are too large for the next day's first records. That day opens all
the same, and such an account starts stopped, with the nearest figure that fits.
"""

from collections.abc import Iterator

from ydbooks.money.settlement import MAX_BALANCE, Settlement
from ydbooks.reference.catalog import Catalog
from ydproto import releases
from ydproto.display import money, word
from ydproto.enums import PositionDirection
from ydproto.generated.day_pb2 import Fact
from ydproto.units import MAX_VOLUME
from ydserver.past.ctp_statement import CtpStatement
from ydserver.past.plain_statement import plain_statement
from ydserver.past.replay import ReplayedDay

MAX_TOLD_BYTES = 256 * 1024

_MAX_PART_BYTES = 16 * 1024
_CUT_SHORT = (
    "\n其余部分从略，请按交易日查询完整结算单。"
    "The rest is left out here. To get all of it, query the statement by its day.\n"
)


def statement(replayed: ReplayedDay, account: int) -> Iterator[str]:
    """Yields the statement's lines, in the layout of the day's own rules."""
    return _lines(replayed, account, replayed.settlement(account))


def _lines(replayed: ReplayedDay, account: int, settled: Settlement) -> Iterator[str]:
    warnings = list(size_warnings(settled, replayed.day.catalog))
    if replayed.day.rules < releases.CTP_STATEMENTS:
        return plain_statement(replayed, account, settled, warnings)
    return CtpStatement(replayed, account, settled).lines(warnings)


def statement_facts(replayed: ReplayedDay, account: int, settled: Settlement) -> Iterator[Fact]:
    """The statement in parts, as the next day's records carry it to the client."""
    part, room = b"", MAX_TOLD_BYTES - len(_CUT_SHORT.encode())
    for line in map(str.encode, _lines(replayed, account, settled)):
        room -= len(line)
        line = line if room >= 0 else _CUT_SHORT.encode()
        if len(part) + len(line) > _MAX_PART_BYTES:
            yield Fact(account=account, statement=part.decode())
            part = b""
        part += line
        if room < 0:
            break
    yield Fact(account=account, statement=part.decode())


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
