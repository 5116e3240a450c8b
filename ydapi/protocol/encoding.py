"""Orders and quotes before they are sent, and their bytes."""

import struct
from typing import TypedDict

import msgspec

from ydapi.errors import Rejected
from ydapi.model.reference import Reference
from ydapi.protocol.decoding import units
from ydbooks.order import Ticket
from ydproto import layouts
from ydproto.enums import (
    Direction,
    Hedge,
    Offset,
    OrderFlag,
    OrderType,
    RefControl,
    SeatSelection,
    TriggerType,
)
from ydproto.errors import ErrorNo
from ydproto.layouts import OrderBody, QuoteBody
from ydproto.units import MAX_VOLUME


class SeatChoice(TypedDict, total=False):
    seat_selection: SeatSelection
    seat: int


class Routing(SeatChoice, total=False):
    """Keywords that every order, quote and instruction takes."""

    order_ref: int | None
    group: int
    group_control: RefControl
    user_ref: int


class OrderTerms(Routing, total=False):
    type: OrderType
    hedge: Hedge
    min_volume: int
    trigger_type: TriggerType
    trigger_price: float
    good_in_session: bool


class QuoteTerms(Routing, total=False):
    bid_offset: Offset
    ask_offset: Offset
    bid_hedge: Hedge
    ask_hedge: Hedge
    flags: int
    replaces: int
    good_in_session: bool


class _Routed(msgspec.Struct, kw_only=True, gc=False):
    order_ref: int | None = None
    """The next of its group, if None."""
    group: int = 0
    group_control: RefControl = RefControl.INCREASE
    seat_selection: SeatSelection = SeatSelection.ANY
    seat: int = 0
    user_ref: int = 0
    good_in_session: bool = False


class NewOrder(_Routed):
    """An order or, with `flag`, any other instruction in YD's own fields."""

    instrument: str = ""
    direction: Direction = Direction.BUY
    offset: Offset = Offset.OPEN
    price: float = 0.0
    volume: int = 1
    type: OrderType = OrderType.LIMIT
    hedge: Hedge = Hedge.SPECULATION
    min_volume: int = 0
    """Of a FAK: if fewer lots can fill at once, none do."""
    trigger_type: TriggerType = TriggerType.NONE
    trigger_price: float = 0.0
    flag: OrderFlag = OrderFlag.NORMAL
    combination: str = ""
    detail_id: int = 0
    instrument2: str = ""


class NewQuote(_Routed):
    instrument: str = ""
    bid_price: float = 0.0
    bid_volume: int = 1
    ask_price: float = 0.0
    ask_volume: int = 1
    bid_offset: Offset = Offset.OPEN
    ask_offset: Offset = Offset.OPEN
    bid_hedge: Hedge = Hedge.SPECULATION
    ask_hedge: Hedge = Hedge.SPECULATION
    flags: int = 0
    replaces: int = 0
    """With QuoteFlag.REPLACE_NAMED, that quote's `sys_id`."""


def order_bytes(o: NewOrder, ref: int, listed: Reference, what: str) -> bytes:
    """Raises Rejected for what the layout cannot carry."""
    price = o.price
    if o.flag == OrderFlag.COMBINATION:
        if o.combination not in listed.combinations:
            raise Rejected(what, ErrorNo.INVALID_COMBINATION)
        instrument, price = listed.combinations[o.combination].ref, o.detail_id
    else:
        instrument = ref_of(o.instrument, listed, what)
        if o.flag == OrderFlag.EXERCISE_TOGETHER:
            price = ref_of(o.instrument2, listed, what)
    try:
        return layouts.ORDER.pack(
            *(instrument, o.direction, o.offset, o.hedge, o.seat_selection, price, o.volume, ref),
            *(o.type, o.flag, o.seat, o.group, o.group_control, o.trigger_type),
            *(o.good_in_session, o.user_ref, o.min_volume, o.trigger_price),
        )
    except (struct.error, OverflowError):
        errors = ErrorNo.INVALID_ORDER_VOLUME, ErrorNo.ORDER_FIELD_ERROR
        raise Rejected(what, _misfit(o.group, [o.volume], *errors), reason=_mistyped(o)) from None


def quote_bytes(q: NewQuote, ref: int, listed: Reference, what: str) -> bytes:
    instrument = ref_of(q.instrument, listed, what)
    try:
        return layouts.QUOTE.pack(
            *(instrument, q.bid_offset, q.bid_hedge, q.ask_offset, q.ask_hedge),
            *(q.bid_price, q.ask_price, q.bid_volume, q.ask_volume, ref, q.seat_selection, q.seat),
            *(q.flags, q.group, q.group_control, q.good_in_session, q.user_ref, q.replaces),
        )
    except (struct.error, OverflowError):
        errors = ErrorNo.QUOTE_VOLUME_ERROR, ErrorNo.QUOTE_FIELD_ERROR
        error_no = _misfit(q.group, [q.bid_volume, q.ask_volume], *errors)
        raise Rejected(what, error_no, reason=_mistyped(q)) from None


def order_body(body: bytes) -> OrderBody:
    return OrderBody._make(layouts.ORDER.unpack(body))


def quote_tickets(body: bytes) -> list[Ticket]:
    q = QuoteBody._make(layouts.QUOTE.unpack(body))
    sides = (
        (Direction.BUY, q.bid_offset, q.bid_hedge, q.bid_price, q.bid_volume),
        (Direction.SELL, q.ask_offset, q.ask_hedge, q.ask_price, q.ask_volume),
    )
    derived = OrderFlag.QUOTE_DERIVED
    return [
        Ticket(q.instrument, side, offset, hedge, OrderType.LIMIT, units(price), volume, derived)
        for side, offset, hedge, price, volume in sides
    ]


def ref_of(instrument: str, listed: Reference, what: str) -> int:
    if (ref := listed.catalog.refs.get(instrument)) is None:
        raise Rejected(what, ErrorNo.INVALID_INSTRUMENT)
    return ref


def _misfit(group: int, volumes: list[int], bad_volume: ErrorNo, bad_field: ErrorNo) -> ErrorNo:
    if not all(isinstance(volume, int) and abs(volume) <= MAX_VOLUME for volume in volumes):
        return bad_volume
    return bad_field if group in range(256) else ErrorNo.INVALID_ORDER_GROUP_ID


def _mistyped(new: NewOrder | NewQuote) -> str:
    """Names a field such as a volume of 2.0 or a direction of "buy", if there is one."""
    for field in msgspec.structs.fields(new):
        value = getattr(new, field.name)
        if field.type is str or (value is None and field.name == "order_ref"):
            continue
        if not hasattr(value, "__float__" if field.type is float else "__index__"):
            wanted = getattr(field.type, "__name__", "int")
            return f"{field.name} is {value!r:.40}, which is not of type {wanted}"
    return ""
