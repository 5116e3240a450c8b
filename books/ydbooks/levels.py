"""Start-of-day facts about lots and deliveries, for a day or a client that cannot have them."""

from ydbooks.reference.terms import copy_of
from ydproto.generated.day_pb2 import Fact

_NEW_KINDS = frozenset({"delivery", "shares_due", "offsets_assigned"})


def without_lots_and_deliveries(fact: Fact) -> Fact | None:
    """A fact without what feature level 3 adds for settlement, or None if nothing is left.

    The account's money stays right, since its funds have the deliveries' margin frozen.
    """
    if fact.WhichOneof("kind") in _NEW_KINDS or (fact.position.lots and not fact.position.volume):
        return None
    if not fact.position.lots:
        return without_delivery_fee(fact)
    plain: Fact = copy_of(fact)
    plain.position.ClearField("lots")
    return plain


def without_delivery_fee(fact: Fact) -> Fact:
    if not fact.fee_rate.HasField("delivery"):
        return fact
    plain: Fact = copy_of(fact)
    plain.fee_rate.ClearField("delivery")
    return plain
