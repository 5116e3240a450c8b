"""Start-of-day data, as the records that open the flow."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

from ydops.tables.accounts import AccountRow
from ydproto.generated.day_pb2 import Account, Instrument
from ydproto.generated.flow_pb2 import DayOpened, Record, Records
from ydserver.passwords import hash_password
from ydstorage.batch import Batch

_RECORDS_A_BATCH = 200


def trading_day(now: datetime) -> int:
    """From 17:00 in China it is the next weekday. Holidays are not known."""
    day = (now.astimezone(UTC) + timedelta(hours=8 + 7)).date()
    while day.weekday() > 4:
        day += timedelta(days=1)
    return int(f"{day:%Y%m%d}")


def opening_records(
    day: int, instruments: Sequence[Instrument], accounts: Sequence[AccountRow]
) -> list[Record]:
    with ThreadPoolExecutor(4) as threads:
        hashes = threads.map(hash_password, (row.password for row in accounts))
    records = [Record(instrument=instrument) for instrument in instruments] + [
        Record(account=Account(ref=ref, id=row.id, password_hash=hashed, balance=row.balance))
        for ref, (row, hashed) in enumerate(zip(accounts, hashes, strict=True))
    ]
    fingerprint = hashlib.sha256(b"%d" % day + Records(records=records).SerializeToString())
    opened = DayOpened(trading_day=day, fingerprint=fingerprint.digest())
    return [Record(day_opened=opened), *records]


def first_batches(records: Sequence[Record]) -> list[Batch]:
    """Of epoch 0. Every copy starts with them, so they are committed from the start."""
    batches = []
    for start in range(0, len(records), _RECORDS_A_BATCH):
        part = records[start : start + _RECORDS_A_BATCH]
        batches.append(Batch.of(0, start + 1, len(part), Records(records=part).SerializeToString()))
    return batches
