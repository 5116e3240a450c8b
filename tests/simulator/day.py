"""The one trading day of every seed."""

from functools import cache

from ydops.backoffice.day.records import day_parts, first_batches
from ydops.backoffice.tables.samples import sample_instruments
from ydproto import releases
from ydproto.enums import AccountFlag, Hedge, PositionDirection
from ydproto.generated.day_pb2 import Account, Fact, PrePosition
from ydproto.units import to_units

PASSWORD = "secret"
TRADING_DAY = 20250303
ACCOUNTS = "trader0", "trader1"

INSTRUMENTS = BUSY, QUIET = sample_instruments()[:2]
"""Clients trade the first. The second, for conditional orders, only spikes, pauses and returns."""

PRICE, QUIET_PRICE = 3200, 78000
TRIGGER_DISTANCE, SPIKE = 100, 200

CARRIED = 100
"""Long lots of BUSY in an account near its funds. Each point that they fall costs 1,000 yuan."""

_CARRIED_MARGIN = 320_000
_FLAGS = 0, AccountFlag.DISABLE_SELF_TRADE_CHECK | AccountFlag.NOTIFY_ORDER_ACCEPT


def balance(spare):
    """In yuan. `spare` is what an account may use as the day opens, or None for ample funds."""
    return 10**7 if spare is None else _CARRIED_MARGIN + spare


@cache
def batches(spare, level):
    """At level 1 they are as release a0b3bda wrote them."""
    facts = [Fact(instrument=instrument) for instrument in INSTRUMENTS]
    lots = PrePosition(instrument=BUSY.ref, volume=CARRIED, price=to_units(PRICE))
    lots.direction, lots.hedge = PositionDirection.LONG, Hedge.SPECULATION
    for ref, name in enumerate(ACCOUNTS):
        account = Account(ref=ref, id=name, password_hash=PASSWORD, flags=_FLAGS[ref])
        account.balance = to_units(balance(spare))
        facts.append(Fact(account=ref, opened=account))
        if spare is not None:
            facts.append(Fact(account=ref, position=lots))
    return first_batches(day_parts(TRADING_DAY, facts, releases.rules_at(level)), level)
