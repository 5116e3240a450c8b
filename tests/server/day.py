"""A small trading day: the sample instruments, two traders and an administrator."""

from ydops.backoffice.day.records import day_parts
from ydops.backoffice.tables.samples import sample_facts, sample_instruments
from ydproto.enums import Hedge, PositionDirection
from ydproto.generated.day_pb2 import Account, Fact, PrePosition
from ydproto.units import to_units

TODAY, TOMORROW = 20250312, 20250313
PASSWORD, BALANCE = "right", 1_000_000
INSTRUMENTS = sample_instruments()
REBAR, COPPER, MEAL, ORE, SUGAR, INDEX, LATER_MEAL, CALL, PUT, HIGHER_CALL, SPREAD = range(11)
ACCOUNTS = "ann", "bob", "admin"


def hashed(password):
    return f"hash of {password[::-1]}"


def from_yesterday(instrument, volume, direction=PositionDirection.LONG):
    """Of the first account."""
    price = INSTRUMENTS[instrument].pre_settlement
    lots = PrePosition(instrument=instrument, direction=direction, volume=volume, price=price)
    lots.hedge, lots.open_price = Hedge.SPECULATION, price
    return Fact(account=0, position=lots)


def parts(facts=(), instruments=INSTRUMENTS, day=TODAY, **settings):
    """`settings` are those of the two traders."""
    opening = [Fact(instrument=instrument) for instrument in instruments]
    for ref, name in enumerate(ACCOUNTS):
        own = {"is_admin": True} if name == "admin" else settings
        terms = {"balance": to_units(BALANCE), "password_hash": hashed(PASSWORD)} | own
        opening.append(Fact(account=ref, opened=Account(ref=ref, id=name, **terms)))
    return day_parts(day, [*opening, *sample_facts(), *facts])
