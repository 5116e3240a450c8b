"""Start-of-day data, as the records that open the flow."""

import hashlib
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

from ydops.inputs import Inputs
from ydops.tables.accounts import AccountRow
from ydproto.generated.day_pb2 import Fact
from ydproto.generated.flow_pb2 import Record, Records
from ydproto.generated.request_pb2 import DayPart
from ydserver.passwords import hash_password
from ydstorage.batch import Batch

MAX_PART_BYTES = 256 * 1024

_PART_OVERHEAD = 256  # the part's other fields, and the request or record around it
_FACT_OVERHEAD = 4  # its tag and length
_PLACES = {field.name: field.number for field in Fact.DESCRIPTOR.fields}


def trading_day(now: datetime) -> int:
    """From 17:00 in China it is the next weekday. Holidays are not known."""
    day = (now.astimezone(UTC) + timedelta(hours=8 + 7)).date()
    while day.weekday() > 4:
        day += timedelta(days=1)
    return int(f"{day:%Y%m%d}")


def opening_batches(inputs: Inputs, now: datetime) -> list[Batch]:
    return first_batches(day_parts(trading_day(now), opening_facts(inputs)))


def opening_facts(inputs: Inputs) -> list[Fact]:
    instruments = [Fact(instrument=instrument) for instrument in inputs.instruments]
    return [*instruments, *account_facts(inputs.accounts), *inputs.facts]


def account_facts(rows: Sequence[AccountRow]) -> list[Fact]:
    with ThreadPoolExecutor(4) as threads:
        hashes = threads.map(hash_password, (row.password for row in rows))
    return [
        fact
        for ref, (row, hashed) in enumerate(zip(rows, hashes, strict=True))
        for fact in row.facts(ref, hashed)
    ]


def day_parts(day: int, facts: Iterable[Fact]) -> list[DayPart]:
    """The facts in the order of their kinds, so that each names only what is already known."""
    groups: list[list[Fact]] = [[]]
    room = MAX_PART_BYTES - _PART_OVERHEAD
    digest = hashlib.sha256(b"%d" % day)
    for fact in sorted(facts, key=lambda fact: _PLACES[fact.WhichOneof("kind") or ""]):
        data = fact.SerializeToString(deterministic=True)
        digest.update(len(data).to_bytes(4) + data)
        if len(data) + _FACT_OVERHEAD > room:
            groups.append([])
            room = MAX_PART_BYTES - _PART_OVERHEAD
        groups[-1].append(fact)
        room -= len(data) + _FACT_OVERHEAD
    return [
        DayPart(
            trading_day=day, fingerprint=digest.digest(), part=part, parts=len(groups), facts=group
        )
        for part, group in enumerate(groups)
    ]


def first_batches(parts: Sequence[DayPart]) -> list[Batch]:
    """Of epoch 0. Every copy starts with them, so they are committed from the start."""
    return [
        Batch.of(0, seq, 1, Records(records=[Record(day_part=part)]).SerializeToString())
        for seq, part in enumerate(parts, 1)
    ]
