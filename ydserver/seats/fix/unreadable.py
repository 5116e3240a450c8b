"""Reports of what the venue said and the seat cannot book, for the operator."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from ydproto.enums import Direction, Hedge, Offset
from ydproto.generated.seat_pb2 import Report, SeatOrder
from ydserver.seats.fix.codec import Invalid, Message, is_text
from ydserver.seats.fix.options import Options
from ydserver.seats.fix.orders import NO_ORDER, OrderKey, derived_id
from ydserver.seats.fix.tags import MsgType, Tag

MAX_TROUBLE = 400
"""Characters."""

_MAX_NAME = 64
_UNKNOWN = -1
_SIDES = {"1": Direction.BUY, "2": Direction.SELL}
_OFFSETS = {"O": Offset.OPEN, "C": Offset.CLOSE}
_POSITION_EFFECT = 77  # not a Tag, because the option `tags` may set it

T = TypeVar("T")


def about_order(seat: str, key: OrderKey, trouble: str, time: int) -> Report:
    report = Report(kind=Report.UNREADABLE, trouble=trouble[:MAX_TROUBLE], time=time)
    report.trading_day, report.local_id = key
    report.sys_id = derived_id(seat, key)
    return report


def about_message(
    seat: str, key: OrderKey | None, trouble: str, message: Message, options: Options
) -> Report:
    """With whatever can be read of it. `key` is None for another system's order."""
    time = _read(message.time_of_day)
    report = about_order(seat, key or NO_ORDER, trouble, -1 if time is None else time)
    if key is None:
        name = _text(message, Tag.ORDER_ID) + " " + _text(message, Tag.CL_ORD_ID)
        report.sys_id = derived_id(seat, NO_ORDER, name)
    if _text(message, Tag.EXEC_TYPE) == "F":  # the lots of a bust must not be booked as a trade
        report.trade_id = derived_id(seat, key or NO_ORDER, _text(message, Tag.EXEC_ID))
        if (price := _read(lambda: message.price(Tag.LAST_PX))) is not None:  # nor lots at 0
            report.price, report.volume = price, _read(lambda: message.lots(Tag.LAST_QTY)) or 0
    if order := _order(message, options):
        report.order.CopyFrom(order)
    return report


def shows_an_order(message: Message) -> bool:
    """Whether it is an execution report on an order that the venue has taken."""
    kind, status = _text(message, Tag.EXEC_TYPE), _text(message, Tag.ORD_STATUS)
    is_report = message.type == MsgType.EXECUTION_REPORT
    return is_report and kind not in ("", "8") and status in ("0", "1", "2", "3", "4", "6", "C")


def is_status(message: Message) -> bool:
    return message.type == MsgType.EXECUTION_REPORT and _text(message, Tag.EXEC_TYPE) == "I"


def _order(message: Message, options: Options) -> SeatOrder | None:
    """None without a side, which would otherwise read as a purchase."""
    side = _SIDES.get(_text(message, Tag.SIDE))
    if side is None:
        return None
    return SeatOrder(
        account=_ours(_text(message, Tag.ACCOUNT), options.accounts),
        instrument=_ours(_text(message, Tag.SYMBOL), options.symbols),
        direction=side,
        offset=_OFFSETS.get(_text(message, _POSITION_EFFECT), _UNKNOWN),
        hedge=Hedge.SPECULATION,
        price=_read(lambda: message.price(Tag.PRICE)) or 0,
        volume=_read(lambda: message.lots(Tag.ORDER_QTY)) or 0,
    )


def _ours(theirs: str, names: dict[str, str]) -> str:
    """Empty if several of ours have that name at the venue."""
    found = [ours for ours, name in names.items() if name == theirs] or [theirs]
    return found[0] if len(found) == 1 and is_text(found[0]) and len(theirs) <= _MAX_NAME else ""


def _text(message: Message, tag: int) -> str:
    return _read(lambda: message.text(tag)) or ""


def _read(field: Callable[[], T]) -> T | None:
    with suppress(Invalid):
        return field()
    return None
