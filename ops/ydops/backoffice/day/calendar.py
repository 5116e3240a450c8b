"""Which trading day it is by the clock. A date is the number YYYYMMDD."""

from collections.abc import Collection
from datetime import datetime, time, timedelta

from ydbooks.reference.sessions import CHINA, as_date, as_number, at, day_before
from ydbooks.reference.sessions import day_after as day_after
from ydbooks.reference.sessions import holidays_in as holidays_in
from ydbooks.reference.sessions import is_trading_day as is_trading_day

_DAY_STARTS = timedelta(hours=17)
_NOON, _MARKETS_CLOSE = time(12), time(15)


def trading_day(now: datetime, holidays: Collection[int] = ()) -> int:
    """The trading day at that moment. From 17:00 in China it is the next, however far off."""
    return day_after(as_number(now.astimezone(CHINA) - _DAY_STARTS), holidays)


def next_day(closed: int, now: datetime, holidays: Collection[int]) -> int:
    """The day to open after `closed`: the next trading day, or the present one if that is later."""
    return max(day_after(closed, holidays), trading_day(now, holidays))


def deadline(day: int, clock: time) -> datetime:
    """That time of day in the night after `day`. A time before noon is in the next morning."""
    return at(day, clock) + timedelta(days=clock < _NOON)


def opens_from(day: int, holidays: Collection[int]) -> datetime:
    """When a day stops being ahead of the clock: at the close of the trading day before it."""
    return at(day_before(day, holidays), _MARKETS_CLOSE)


def days_until(day: int, last: int, holidays: Collection[int]) -> int:
    """The number of trading days after `day`, up to and including `last`."""
    start = as_date(day)
    weeks, rest = divmod((as_date(last) - start).days, 7)
    weekdays = 5 * weeks + sum((start.weekday() + step) % 7 < 5 for step in range(1, rest + 1))
    return weekdays - sum(day < each <= last and is_trading_day(each, ()) for each in holidays)


def in_words(moment: datetime) -> str:
    return f"{moment.astimezone(CHINA):%H:%M on %Y-%m-%d}, China time"
