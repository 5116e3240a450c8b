"""Which dates are trading days, and when their sessions start and end.

A date is the number YYYYMMDD.
"""

from collections.abc import Collection, Iterable
from datetime import date, datetime, time, timedelta, timezone
from typing import NamedTuple

from ydproto.generated.day_pb2 import Fact, Instrument

HOLIDAYS = "Holidays"
"""The system parameter that lists a year's holidays."""

CHINA = timezone(timedelta(hours=8))

_NIGHT_STARTS, _MORNING_STARTS = time(21), time(9)
_ENDS, _BONDS_END, _EXERCISE_ENDS = time(15), time(15, 15), time(15, 30)
_TRADE_AT_NIGHT = frozenset({"SHFE", "INE", "DCE", "CZCE"})
_BOND_FUTURES = frozenset({"T", "TF", "TL", "TS"})


class Sessions(NamedTuple):
    """When a trading day's first session starts, its last ends, and the next day's first starts."""

    starts: datetime
    ends: datetime
    next_starts: datetime


def sessions_of(day: int, instruments: Iterable[Instrument], facts: Iterable[Fact]) -> Sessions:
    """The sessions of a day that lists these instruments, and has these start-of-day facts."""
    holidays, has_night, ends = holidays_in(facts), False, _ENDS
    for it in instruments:
        has_night = has_night or it.exchange in _TRADE_AT_NIGHT
        if it.exchange == "CFFEX":
            ends = max(ends, _BONDS_END) if it.product in _BOND_FUTURES else ends
        elif it.expire_date == day and it.kind == Instrument.OPTION:
            ends = _EXERCISE_ENDS
    starts, next_starts = (
        _first_session(each, holidays, has_night) for each in (day, day_after(day, holidays))
    )
    return Sessions(starts, at(day, ends), next_starts)


def _first_session(day: int, holidays: Collection[int], has_night: bool) -> datetime:
    weekday_before = day_before(day, ())
    if has_night and weekday_before not in holidays:  # no night session comes before a holiday
        return at(weekday_before, _NIGHT_STARTS)
    return at(day, _MORNING_STARTS)


def holidays_in(facts: Iterable[Fact]) -> frozenset[int]:
    return frozenset(
        int(day)
        for fact in facts
        if fact.parameter.name == HOLIDAYS
        for day in fact.parameter.value.split()
        if day.isdecimal()
    )


def is_trading_day(day: int, holidays: Collection[int]) -> bool:
    return as_date(day).weekday() < 5 and day not in holidays


def day_after(day: int, holidays: Collection[int]) -> int:
    return _next_trading_day(day, 1, holidays)


def day_before(day: int, holidays: Collection[int]) -> int:
    return _next_trading_day(day, -1, holidays)


def _next_trading_day(day: int, step: int, holidays: Collection[int]) -> int:
    while True:
        day = as_number(as_date(day) + timedelta(days=step))
        if is_trading_day(day, holidays):
            return day


def at(day: int, clock: time) -> datetime:
    """That time of day in China, on that date."""
    return datetime.combine(as_date(day), clock, CHINA)


def as_date(day: int) -> date:
    return date(day // 10_000, day // 100 % 100, day % 100)


def as_number(day: date) -> int:
    return day.year * 10_000 + day.month * 100 + day.day
