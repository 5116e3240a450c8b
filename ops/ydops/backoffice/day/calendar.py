"""Which dates are trading days. A date is the number YYYYMMDD."""

from collections.abc import Collection, Iterable
from datetime import UTC, date, datetime, timedelta

from ydops.backoffice.tables.controls import HOLIDAYS
from ydproto.generated.day_pb2 import Fact

_CHINA = timedelta(hours=8)
_TO_MIDNIGHT = timedelta(hours=7)  # from 17:00, when a trading day starts


def holidays_in(facts: Iterable[Fact]) -> frozenset[int]:
    return frozenset(
        int(day)
        for fact in facts
        if fact.parameter.name == HOLIDAYS
        for day in fact.parameter.value.split()
    )


def trading_day(now: datetime, holidays: Collection[int] = ()) -> int:
    """The trading day at that moment. From 17:00 in China it is the next, however far off."""
    return _first_from((now.astimezone(UTC) + _CHINA + _TO_MIDNIGHT).date(), holidays)


def day_after(day: int, holidays: Collection[int]) -> int:
    return _first_from(_date(day) + timedelta(days=1), holidays)


def is_trading_day(day: int, holidays: Collection[int]) -> bool:
    return _date(day).weekday() < 5 and day not in holidays


def days_until(day: int, last: int, holidays: Collection[int]) -> int:
    """The number of trading days after `day`, up to and including `last`."""
    start = _date(day)
    weeks, rest = divmod((_date(last) - start).days, 7)
    weekdays = 5 * weeks + sum((start.weekday() + step) % 7 < 5 for step in range(1, rest + 1))
    return weekdays - sum(day < each <= last and is_trading_day(each, ()) for each in holidays)


def _first_from(day: date, holidays: Collection[int]) -> int:
    while not is_trading_day(number := int(f"{day:%Y%m%d}"), holidays):
        day += timedelta(days=1)
    return number


def _date(day: int) -> date:
    return date(day // 10_000, day // 100 % 100, day % 100)
