from datetime import datetime

import pytest

from ydops.backoffice.day.calendar import day_after, days_until, trading_day
from ydops.backoffice.day.records import MAX_PART_BYTES, day_parts, opening_batches
from ydops.backoffice.tables.loading import Inputs
from ydproto.generated.day_pb2 import Fact, Instrument, Parameter
from ydproto.generated.flow_pb2 import Records

NATIONAL_DAY = (20251001, 20251002, 20251003, 20251004, 20251006, 20251007, 20251008)


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ("2025-09-25T16:59+08:00", 20250925),
        ("2025-09-25T21:00+08:00", 20250926),
        ("2025-09-26T21:00+08:00", 20250929),
        ("2025-09-27T01:00+08:00", 20250929),
        ("2025-09-30T09:00+00:00", 20251009),
    ],
)
def test_the_night_belongs_to_the_next_trading_day(now, expected):
    assert trading_day(datetime.fromisoformat(now), NATIONAL_DAY) == expected


def test_days_to_expiry_count_the_days_that_follow_one_another():
    last = 20250924
    for count in range(30):
        assert days_until(20250924, last, NATIONAL_DAY) == count
        last = day_after(last, NATIONAL_DAY)


def test_the_first_day_follows_the_holidays_in_its_own_facts():
    holidays = Parameter(name="Holidays", target="2025", value=" ".join(map(str, NATIONAL_DAY)))
    dates = (20251009, 20251015, 20250915)
    instruments = [Instrument(ref=ref, expire_date=date) for ref, date in enumerate(dates)]
    inputs = Inputs(instruments, [], facts=[Fact(parameter=holidays)])
    [batch, _] = opening_batches(inputs, datetime.fromisoformat("2025-10-02T10:00+08:00"))
    part = Records.FromString(batch.payload).records[0].day_part
    assert (part.trading_day, part.facts[0].parameter) == (20251009, holidays)
    left = [
        f.instrument.days_to_expiry for f in part.facts if f.instrument.HasField("days_to_expiry")
    ]
    assert left == [0, 4]


def test_a_large_day_comes_in_bounded_parts_under_one_fingerprint():
    facts = [Fact(instrument=Instrument(ref=ref, name="x" * 200)) for ref in range(3000)]
    parts = day_parts(20250101, facts)
    assert [(part.part, part.parts) for part in parts] == [(0, 3), (1, 3), (2, 3)]
    assert max(part.ByteSize() for part in parts) <= MAX_PART_BYTES
    assert [fact for part in parts for fact in part.facts] == facts
    others = [*day_parts(20250102, facts)[:1], *day_parts(20250101, facts[1:])[:1]]
    assert len({part.fingerprint for part in [*parts, *others]}) == 3


def test_no_part_has_more_positions_than_a_server_applies_between_two_heartbeats():
    parts = day_parts(20250312, [Fact(account=0, position={"volume": 1})] * 1000)
    assert [len(part.facts) for part in parts] == [400, 400, 200]
