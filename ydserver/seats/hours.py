"""A venue's daily hours."""

import re
from dataclasses import dataclass
from datetime import datetime, time, timedelta, tzinfo

DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@dataclass(frozen=True)
class Schedule:
    """One stretch of hours that comes back each day."""

    start: time
    end: time
    """The closing time, which is on the next day unless it is after `start`."""
    zone: tzinfo
    days: tuple[str, ...] = DAYS
    """The days on which the hours begin."""

    def __str__(self) -> str:
        days = "" if self.days == DAYS else f", starting {' '.join(self.days)}"
        return f"{self.start} to {self.end} {self.zone}{days}"

    def period(self, utc: float) -> int | None:
        """The day on which the present hours began, as an ordinal; None outside them."""
        today = datetime.fromtimestamp(utc, self.zone).date()
        for day in (today, today - timedelta(days=1)):
            last_day = day + timedelta(days=self.end <= self.start)
            start = datetime.combine(day, self.start, self.zone).timestamp()
            end = datetime.combine(last_day, self.end, self.zone).timestamp()
            if start <= utc < end and DAYS[day.weekday()] in self.days:
                return day.toordinal()
        return None


def parse_time(value: object, key: str) -> time:
    """A time of day, with or without seconds. Raises ValueError."""
    if match := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?", str(value)):
        hour, minute, second = map(int, match.groups("0"))
        return time(hour, minute, second)
    raise ValueError(f'{key} is {value!r}, not a time such as "08:45"')
