"""`ydctl history`: every promotion, from the flow's own records."""

from datetime import UTC, datetime

import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ydcluster.config import Config
from ydops.copies import committed_batches, open_copy, records_of


class Promotion(msgspec.Struct):
    epoch: int
    seq: int
    node: str
    time: datetime
    reason: str
    detect_ms: int | None = None
    elect_ms: int | None = None
    seat_ms: int | None = None


def promotions(config: Config, node: str | None) -> list[Promotion]:
    found: list[Promotion] = []
    with open_copy(config, node) as store:
        for batch in committed_batches(store):
            if found and found[-1].epoch == batch.epoch and found[-1].seat_ms is not None:
                continue
            for seq, record in records_of(batch):
                if record.HasField("epoch_started"):
                    it = record.epoch_started
                    detect = it.detect_ms if it.HasField("detect_ms") else None
                    when = _time(it.wall_time)
                    found.append(
                        Promotion(it.epoch, seq, it.node, when, it.reason, detect, it.elect_ms)
                    )
                elif record.HasField("primary_forced"):
                    forced = record.primary_forced
                    reason = "the operator forced it; earlier records may be missing"
                    when = _time(forced.wall_time)
                    found.append(Promotion(batch.epoch, seq, forced.node, when, reason))
                elif record.HasField("seat_logged_on") and found[-1].seat_ms is None:
                    found[-1].seat_ms = record.seat_logged_on.after_ms - (found[-1].elect_ms or 0)
    return found


def _time(wall_time: int) -> datetime:
    return datetime.fromtimestamp(wall_time / 1000, UTC)


def show(found: list[Promotion], console: Console) -> None:
    table = Table("epoch", "primary", "time", "detect", "elect", "seat", "reason", box=None)
    for row in found:
        spans = (
            "-" if ms is None else f"{ms} ms" for ms in (row.detect_ms, row.elect_ms, row.seat_ms)
        )
        when = f"{row.time.astimezone():%m-%d %H:%M:%S}"
        table.add_row(str(row.epoch), Text(row.node), when, *spans, Text(row.reason))
    console.print(table if found else "No primary has been elected yet.")
