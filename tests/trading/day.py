"""A small trading day with round numbers. Prices and money here are in yuan."""

from ydproto.enums import Hedge, PositionDirection
from ydproto.generated.day_pb2 import Account, Instrument, PrePosition, Rate
from ydproto.generated.flow_pb2 import DayOpened, Record
from ydproto.units import RATE_SCALE, to_units

REBAR, MEAL, INDEX, UNBOUNDED = range(4)


def rate(by_money, by_volume=0):
    return Rate(by_money=round(by_money * RATE_SCALE), by_volume=to_units(by_volume))


def _future(ref, name, exchange, exchange_ref, **changes):
    """At 3500, a long lot takes 3,500 of margin and a short one 4,200. Opening costs 4."""
    terms = {
        "multiple": 10,
        "tick": to_units(1),
        "min_limit_volume": 1,
        "max_limit_volume": 500,
        "min_market_volume": 1,
        "max_market_volume": 60,
        "pre_settlement": to_units(3500),
        "upper_limit": to_units(4000),
        "lower_limit": to_units(3000),
        "long_margin": rate(0.1),
        "short_margin": rate(0.12),
        "open_fee": rate(0.0001, 0.5),
        "close_fee": rate(0.0001, 0.5),
        "close_today_fee": rate(0.0003),
    }
    return Instrument(
        ref=ref, id=name, exchange=exchange, exchange_ref=exchange_ref, **terms | changes
    )


INSTRUMENTS = [
    _future(REBAR, "rb2505", "SHFE", 0, use_today_position=True),
    _future(MEAL, "m2505", "DCE", 1),
    _future(INDEX, "IF2506", "CFFEX", 3, min_limit_volume=2, long_margin=rate(0.1, 25)),
    _future(UNBOUNDED, "SR505", "CZCE", 2, upper_limit=None, lower_limit=None),
]


def from_yesterday(instrument, volume, direction=PositionDirection.LONG):
    return PrePosition(
        instrument=instrument,
        direction=direction,
        hedge=Hedge.SPECULATION,
        volume=volume,
        price=to_units(3500),
        margin_per_lot=to_units(3500 if direction == PositionDirection.LONG else 4200),
    )


def opening(balance=1_000_000, positions=()):
    """Two accounts; the positions are the first one's."""
    accounts = [Account(ref=n, id=f"trader{n}", balance=to_units(balance)) for n in range(2)]
    return [
        Record(day_opened=DayOpened(trading_day=20250312, fingerprint=b"day")),
        *(Record(instrument=instrument) for instrument in INSTRUMENTS),
        *(Record(account=account) for account in accounts),
        *(Record(pre_position=lots) for lots in positions),
    ]
