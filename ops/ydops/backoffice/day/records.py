"""Start-of-day data, as the records that open the flow."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import cache

from ydbooks.levels import without_lots_and_deliveries
from ydbooks.reference.contracts import unit_of
from ydbooks.reference.terms import copy_of
from ydops.backoffice.day.calendar import days_until, holidays_in, trading_day
from ydops.backoffice.tables.accounts import AccountRow
from ydops.backoffice.tables.facts import kind_of
from ydops.backoffice.tables.loading import Inputs
from ydproto import releases
from ydproto.generated.day_pb2 import Fact, Instrument, PrePosition
from ydproto.generated.flow_pb2 import LevelRaised, Record, Records
from ydproto.generated.request_pb2 import DayPart
from ydproto.units import round_to
from ydserver.clients.passwords import hash_password
from ydstorage.batch import Batch

MAX_PART_BYTES = 256 * 1024
MAX_PART_POSITIONS = 400
"""A server sends no heartbeat while it applies a part, and a position is small but costly."""

_PART_OVERHEAD = 384  # the part's other fields, and the request or record around it
_FACT_OVERHEAD = 4  # its tag and length
_LOTS_IN_A_FACT = 400
_PLACES = {field.name: field.number for field in Fact.DESCRIPTOR.fields}


def opening_batches(inputs: Inputs, now: datetime) -> list[Batch]:
    day = inputs.trading_day or trading_day(now, holidays_in(inputs.facts))
    return first_batches(day_parts(day, opening_facts(inputs, day)))


def opening_facts(inputs: Inputs, day: int) -> list[Fact]:
    instruments = with_days_to_expiry(inputs.instruments, day, inputs.facts)
    listed = (Fact(instrument=instrument) for instrument in instruments)
    return [*listed, *_account_facts(inputs.accounts), *inputs.facts]


def with_days_to_expiry(
    instruments: Iterable[Instrument], day: int, facts: Iterable[Fact]
) -> list[Instrument]:
    """Copies of the instruments, with their trading days left by the holidays among the facts."""
    holidays = holidays_in(facts)
    days_left = cache(lambda last: days_until(day, last, holidays))
    copies: list[Instrument] = list(map(copy_of, instruments))
    for instrument in copies:
        # One that is loaded after its last day trades like any other, and never expires.
        if instrument.expire_date >= day:
            instrument.days_to_expiry = days_left(instrument.expire_date)
    return copies


def _account_facts(rows: Sequence[AccountRow]) -> list[Fact]:
    with ThreadPoolExecutor(4) as threads:
        hashes = threads.map(_hash, rows)
    return [
        fact
        for ref, (row, hashed) in enumerate(zip(rows, hashes, strict=True))
        for fact in row.facts(ref, hashed)
    ]


def _hash(row: AccountRow) -> str:
    return hash_password(row.password) if row.password else row.password_hash


def day_parts(day: int, facts: Iterable[Fact], rules: int = releases.RULES) -> list[DayPart]:
    """Splits a day's facts into parts, ordered by kind so that each names only earlier ones."""
    groups: list[list[Fact]] = [[]]
    room, positions = MAX_PART_BYTES - _PART_OVERHEAD, 0
    digest = hashlib.sha256(b"%d" % day)
    for fact in sorted(_by_rules(facts, rules), key=_place):
        data = fact.SerializeToString(deterministic=True)
        digest.update(len(data).to_bytes(4) + data)
        if len(data) + _FACT_OVERHEAD > room or positions == MAX_PART_POSITIONS:
            groups.append([])
            room, positions = MAX_PART_BYTES - _PART_OVERHEAD, 0
        positions += fact.WhichOneof("kind") in ("opened", "position", "combined")
        groups[-1].append(fact)
        room -= len(data) + _FACT_OVERHEAD
    named = rules if rules > 1 else 0  # at level 1 the field does not exist
    common = DayPart(trading_day=day, fingerprint=digest.digest(), parts=len(groups), rules=named)
    parts = [DayPart(part=part, facts=group) for part, group in enumerate(groups)]
    for each in parts:
        each.MergeFrom(common)
    return parts


def _by_rules(facts: Iterable[Fact], rules: int) -> Iterator[Fact]:
    """The facts as a day with these rules can hold them."""
    for fact in facts:
        if rules < releases.KEPT_LOTS:
            plain = without_lots_and_deliveries(fact)
            yield from () if plain is None else [plain]
        elif fact.position.lots:
            yield from _in_small_facts(fact)
        elif fact.HasField("opened") or fact.HasField("funds"):
            yield _rounded(fact, unit_of(rules))
        else:
            yield fact


def _in_small_facts(fact: Fact) -> Iterator[Fact]:
    """A position with its lots by date, in facts that each fit a client's frame."""
    lots = sorted(fact.position.lots, key=lambda each: each.open_date)
    head: PrePosition = copy_of(fact.position)
    head.ClearField("lots")
    for start in range(0, len(lots), _LOTS_IN_A_FACT):
        part = Fact(account=fact.account, position=head)
        part.position.lots.extend(lots[start : start + _LOTS_IN_A_FACT])
        yield part
        head.volume = 0


def _rounded(fact: Fact, unit: int) -> Fact:
    rounded: Fact = copy_of(fact)
    if fact.HasField("opened"):
        rounded.opened.balance = round_to(fact.opened.balance, unit)
    else:
        for name in ("deposit", "withdraw", "frozen_withdraw", "exec_allocated"):
            setattr(rounded.funds, name, round_to(getattr(fact.funds, name), unit))
    return rounded


def _place(fact: Fact) -> tuple[int, int]:
    return _PLACES[kind_of(fact)], fact.combination.ref


def first_batches(parts: Sequence[DayPart], level: int = releases.LEVEL) -> list[Batch]:
    """The batches of epoch 0. Every copy starts with them, so they are already committed."""
    records = [Record(day_part=part) for part in parts]
    if level > 1:  # last, since scripts take the trading day from the first line of `ydctl flow`
        records.append(Record(level_raised=LevelRaised(level=level)))
    return [
        Batch.of(0, seq, 1, Records(records=[record]).SerializeToString())
        for seq, record in enumerate(records, 1)
    ]
