"""Parked orders and parked cancels, which the cluster keeps as conditional orders.

A conditional order has no `user_ref`. So that number travels as its trigger's earliest time, in
milliseconds: a moment early in 1970, which never holds the order back.
"""

from typing import Final

from ydapi.ctp.abi import Fields
from ydapi.ctp.errors import error_for
from ydapi.ctp.trader import order_refs, terms
from ydapi.model.conditional import HeldOrder, HeldState, Trigger, moment

_BIAS: Final = 2**31
_STATUSES: Final = {HeldState.WAITING: "1", HeldState.PAUSED: "1"} | {
    HeldState.SENT: "2",
    HeldState.FAILED: "2",
}
_REMOVED: Final = "3"


def trigger_for(user_ref: int) -> Trigger:
    return Trigger(on_open=True, not_before=moment(user_ref + _BIAS))


def user_ref_of(held: HeldOrder) -> int | None:
    """The number that `trigger_for` has put into a parked order's trigger, if it has."""
    if held.trigger is None or held.trigger.not_before is None:
        return None
    milliseconds = round(held.trigger.not_before.timestamp() * 1000)
    return milliseconds - _BIAS if milliseconds < 2 * _BIAS else None


def is_parked(held: HeldOrder) -> bool:
    """True if it waits only for the market to open."""
    return user_ref_of(held) is not None or held.trigger == Trigger(on_open=True)


def state_fields(held: HeldOrder) -> Fields:
    """The fields that the cluster gives a ParkedOrder or a ParkedOrderAction."""
    number, text = error_for(held.error_no) if held.error_no else (0, "")
    return {
        "ParkedOrderActionID" if held.cancels else "ParkedOrderID": f"{held.id:>12}",
        "UserType": "0",
        "Status": _STATUSES.get(held.state, _REMOVED),
        "ErrorID": number,
        "ErrorMsg": text,
    }


def order_fields(held: HeldOrder) -> Fields:
    packed = order_refs.unpack(held.order_ref, user_ref_of(held) or 0)
    text, spelling = (packed[0].text, packed[1]) if packed else (str(held.order_ref), None)
    return terms.order_fields(held, spelling) | {"OrderRef": text, "InstrumentID": held.instrument}
