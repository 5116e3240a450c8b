"""A day's numbers and codes, as people read them."""

from decimal import ROUND_HALF_UP, Decimal
from enum import IntEnum

from ydops.spreadsheet import yuan

_CENT = Decimal("0.01")


def word(meanings: type[IntEnum], number: int) -> str:
    """A rejected order may hold any number."""
    try:
        return meanings(number).name.lower()
    except ValueError:
        return str(number)


def money(units: int) -> str:
    return f"{yuan(units).quantize(_CENT, ROUND_HALF_UP) + 0:,}"


def clock(millis: int) -> str:
    """From the time since 17:00, when a trading day starts."""
    if millis < 0:
        return ""
    seconds = (millis // 1000 + 17 * 3600) % 86_400
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{millis % 1000:03}"
