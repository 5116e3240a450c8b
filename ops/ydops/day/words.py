"""A day's numbers and codes, as people read them."""

from enum import IntEnum

from ydproto.units import SCALE

_CENT = SCALE // 100


def word(meanings: type[IntEnum], number: int) -> str:
    """A rejected order may hold any number."""
    try:
        return meanings(number).name.lower()
    except ValueError:
        return str(number)


def money(units: int) -> str:
    """To the cent, and a half away from zero. It is exact however large."""
    cents = (abs(units) + _CENT // 2) // _CENT
    return f"{'-' if units < 0 and cents else ''}{cents // 100:,}.{cents % 100:02}"


def clock(millis: int) -> str:
    """From the time since 17:00, when a trading day starts."""
    if millis < 0:
        return ""
    seconds = (millis // 1000 + 17 * 3600) % 86_400
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{millis % 1000:03}"
