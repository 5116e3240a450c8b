"""Margin and commission. Each is rounded to a millionth of a yuan for one lot, then multiplied."""

from ydproto.enums import Direction
from ydproto.generated.day_pb2 import Instrument, Rate
from ydproto.units import RATE_SCALE


def per_lot(rate: Rate, instrument: Instrument, price: int) -> int:
    by_money = (price * instrument.multiple * rate.by_money + RATE_SCALE // 2) // RATE_SCALE
    return by_money + rate.by_volume


def margin_per_lot(instrument: Instrument, direction: int, price: int) -> int:
    """For a lot that is opened in this direction."""
    rate = instrument.long_margin if direction == Direction.BUY else instrument.short_margin
    return per_lot(rate, instrument, price)


def open_fee_per_lot(instrument: Instrument, price: int) -> int:
    return per_lot(instrument.open_fee, instrument, price)


def close_fee(instrument: Instrument, price: int, today: int, older: int) -> int:
    fee = today * per_lot(instrument.close_today_fee, instrument, price)
    return fee + older * per_lot(instrument.close_fee, instrument, price)
