"""Limit prices, where no file gives the new day's."""

from ydproto.generated.day_pb2 import Instrument
from ydproto.units import MAX_PRICE


def reprice(instrument: Instrument, settlement: int) -> None:
    """A future's band keeps its share of the price, and an option's keeps its width."""
    old, tick = instrument.pre_settlement, instrument.tick
    instrument.pre_settlement = settlement
    if not old or old == settlement:
        return
    upper, lower = instrument.upper_limit, instrument.lower_limit
    if instrument.kind == Instrument.OPTION:
        width = max(upper - old, old - lower)  # the lower limit may have been cut off at one tick
        upper, lower = settlement + width, settlement - width
    else:
        upper, lower = upper * settlement // old, lower * settlement // old
    # To the nearest tick: rounding inwards would narrow the band day after day.
    for name, price in (("upper_limit", upper), ("lower_limit", lower)):
        if getattr(instrument, name):
            setattr(instrument, name, min(max((price + tick // 2) // tick, 1) * tick, MAX_PRICE))


def shift(spread: Instrument, change: int) -> None:
    if spread.HasField("pre_settlement"):
        spread.pre_settlement += change
    change = (change + spread.tick // 2) // spread.tick * spread.tick
    if spread.HasField("upper_limit"):
        spread.upper_limit += change
    if spread.HasField("lower_limit"):
        spread.lower_limit += change
