"""Times as CTP writes them, which are China's."""

from datetime import datetime, timedelta, timezone
from typing import Final

CHINA: Final = timezone(timedelta(hours=8))


def time_of_day(milliseconds: int = 0) -> str:
    """HH:MM:SS for a time that counts from 17:00. Without one, it is the present time."""
    if milliseconds <= 0:
        return f"{datetime.now(CHINA):%H:%M:%S}"
    minutes, seconds = divmod(milliseconds // 1000, 60)
    return f"{(17 + minutes // 60) % 24:02}:{minutes % 60:02}:{seconds:02}"
