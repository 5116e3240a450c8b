"""The one trading day of every seed."""

from ydops.day import day_parts, first_batches
from ydops.tables.samples import sample_instruments
from ydproto.enums import AccountFlag
from ydproto.generated.day_pb2 import Account, Fact
from ydproto.units import to_units

PASSWORD = "secret"

INSTRUMENTS = BUSY, QUIET = sample_instruments()[:2]
"""Clients trade the first. The second is for held orders: it only spikes, pauses and comes back."""

PRICE, QUIET_PRICE = 3200, 78000
TRIGGER_DISTANCE, SPIKE = 100, 200

_FLAGS = 0, AccountFlag.DISABLE_SELF_TRADE_CHECK | AccountFlag.NOTIFY_ORDER_ACCEPT
_ACCOUNTS = [
    Account(ref=ref, id=f"trader{ref}", password_hash=PASSWORD, balance=to_units(10**7), flags=its)
    for ref, its in enumerate(_FLAGS)
]
_FACTS = [
    *(Fact(instrument=instrument) for instrument in INSTRUMENTS),
    *(Fact(account=account.ref, opened=account) for account in _ACCOUNTS),
]
BATCHES = first_batches(day_parts(20250303, _FACTS))
