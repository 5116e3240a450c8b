"""Recorded ticks, and the pace at which they are played."""

from collections.abc import Container, Iterator, Sequence
from itertools import cycle
from pathlib import Path

from ydops.tables.ticks import TickRow, read_ticks
from ydproto.errors import SetupError

LONGEST_PAUSE_MS = 1000


def load(path: Path, instruments: Container[str]) -> list[TickRow]:
    rows = read_ticks(path)
    if not rows:
        raise SetupError(f"{path} holds no ticks.\nLeave the file out.")
    if unknown := sorted({row.instrument for row in rows if row.instrument not in instruments}):
        more = f" and {len(unknown) - 5} more" if len(unknown) > 5 else ""
        raise SetupError(
            f"{path} has ticks for {', '.join(unknown[:5])}{more}, "
            "which the exchange does not list.\n"
            "Leave the file out, or run ydctl init with --instruments that cover it."
        )
    return rows


def paced(rows: Sequence[TickRow], speed: float) -> Iterator[tuple[TickRow, float]]:
    """Each row with the seconds to wait after it, starting over without end."""
    for index, row in cycle(enumerate(rows)):
        pause = rows[index + 1].time - row.time if index + 1 < len(rows) else LONGEST_PAUSE_MS
        yield row, min(max(pause, 0), LONGEST_PAUSE_MS) / 1000 / speed
