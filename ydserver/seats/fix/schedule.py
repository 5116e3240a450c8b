"""The venue's daily hours. Sequence numbers start again each time that they begin."""

from dataclasses import dataclass
from datetime import datetime, time, timedelta, tzinfo

DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@dataclass(frozen=True)
class Schedule:
    start: time
    end: time
    """On the next day, unless it is after `start`."""
    zone: tzinfo
    days: tuple[str, ...] = DAYS
    """On which the hours begin."""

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
