"""Orders that the server holds until their moment, and their form on the wire."""

from collections.abc import Mapping
from datetime import UTC, datetime
from enum import IntEnum
from typing import Literal, get_args

import msgspec

from ydapi.model.orders import DIRECTIONS, HEDGES, OFFSETS, TYPES, Members, Row
from ydapi.model.reference import price_in
from ydproto.enums import Direction, Hedge, Offset, OrderType
from ydproto.generated import request_pb2 as pb
from ydproto.units import to_float, to_units

Watched = Literal["last", "bid", "ask"]
Comparison = Literal[">=", ">", "<=", "<"]
Close = Literal["market", "touch", "last"]

# Each is in the order of its numbers on the wire.
_WATCHED: tuple[Watched | None, ...] = (None, *get_args(Watched))
_COMPARISONS: tuple[Comparison, ...] = get_args(Comparison)
_CLOSES: tuple[Close, ...] = get_args(Close)


class HeldState(IntEnum):
    WAITING = 0
    PAUSED = 1
    SENT = 2
    REMOVED = 3
    FAILED = 4
    EXPIRED = 5


_STATES = Members(HeldState)


class Trigger(Row, frozen=True):
    """When a held order fires. All that is set must hold."""

    watched: Watched | None = None
    comparison: Comparison = ">="
    price: float | None = None
    ticks: int = 1
    """How many ticks must meet the condition."""
    instrument: str | None = None
    """To watch in place of the order's own."""
    on_open: bool = False
    not_before: datetime | None = None
    """One without a time zone is in this machine's."""
    not_after: datetime | None = None

    def __post_init__(self) -> None:
        _require("watched", self.watched, _WATCHED)
        _require("comparison", self.comparison, _COMPARISONS)
        if (self.watched is None) != (self.price is None):
            raise ValueError('a price trigger needs all three parts: Trigger("last", ">=", 3210)')
        for name in ("not_before", "not_after"):
            if (when := getattr(self, name)) is not None:
                _require_a(datetime, name, when)


class Protection(Row, frozen=True):
    """When and how the lots of an opening order are closed again."""

    stop_loss: float | None = None
    take_profit: float | None = None
    by_distance: bool = False
    """Those two count from the average fill price."""
    trailing: float | None = None
    """A stop this far behind the best price so far."""
    on_touch: bool = False
    """Watch the bid of a long position and the ask of a short one, and not the last price."""
    close: Close = "market"
    slip: float = 0.0
    """How much worse than the touch or the last price the closing order is."""

    def __post_init__(self) -> None:
        _require("close", self.close, _CLOSES)


class HeldOrder(msgspec.Struct, eq=False, gc=False):
    """Kept up to date in place."""

    id: int
    state: HeldState
    order_ref: int
    instrument: str
    direction: Direction
    offset: Offset
    hedge: Hedge
    type: OrderType
    price: float
    volume: int
    trigger: Trigger | None
    protection: Protection | None
    cancels: int
    """For a parked cancel, its order's `local_id`."""
    protects: int
    """For a protection, the opening order's."""
    local_id: int
    """That of the latest order that it sent."""
    error_no: int
    filled: int
    closed: int
    fired: str
    """For a protection, "stop_loss" or "take_profit"."""


def trigger_message(trigger: Trigger, refs: Mapping[str, int]) -> pb.Trigger:
    _require_a(Trigger, "trigger", trigger)
    return pb.Trigger(
        watched=pb.Watched.ValueType(_WATCHED.index(trigger.watched)),
        comparison=pb.Trigger.Comparison.ValueType(_COMPARISONS.index(trigger.comparison)),
        price=to_units(trigger.price or 0),
        ticks=trigger.ticks,
        instrument=None if trigger.instrument is None else refs.get(trigger.instrument, -1),
        on_open=trigger.on_open,
        not_before=_milliseconds(trigger.not_before),
        not_after=_milliseconds(trigger.not_after),
    )


def protection_message(protection: Protection, local_id: int) -> pb.Protection:
    _require_a(Protection, "protection", protection)
    return pb.Protection(
        order=local_id,
        stop_loss=units_or_none(protection.stop_loss),
        take_profit=units_or_none(protection.take_profit),
        by_distance=protection.by_distance,
        trailing=units_or_none(protection.trailing),
        on_touch=protection.on_touch,
        close=pb.Protection.Close.ValueType(_CLOSES.index(protection.close)),
        slip=to_units(protection.slip),
    )


def held_order(held: pb.HeldOrder, ids: Mapping[int, str]) -> HeldOrder:
    return HeldOrder(
        held.id,
        _STATES[held.state],
        held.order_ref,
        "" if held.cancels else ids.get(held.instrument, ""),
        DIRECTIONS[held.direction],
        OFFSETS[held.offset],
        HEDGES[held.hedge],
        TYPES[held.type],
        to_float(held.price),
        held.volume,
        _trigger(held.trigger, ids) if held.HasField("trigger") else None,
        _protection(held.protection) if held.HasField("protection") else None,
        held.cancels,
        held.protection.order,
        held.local_id,
        held.error_no,
        held.protection.filled,
        held.protection.closed,
        held.protection.fired,
    )


def units_or_none(amount: float | None) -> int | None:
    return None if amount is None else to_units(amount)


def moment(milliseconds: int) -> datetime:
    return datetime.fromtimestamp(milliseconds / 1000, UTC)


def _trigger(trigger: pb.Trigger, ids: Mapping[int, str]) -> Trigger:
    return Trigger(
        _WATCHED[trigger.watched],
        _COMPARISONS[trigger.comparison],
        to_float(trigger.price) if trigger.watched else None,
        trigger.ticks or 1,
        ids.get(trigger.instrument) if trigger.HasField("instrument") else None,
        trigger.on_open,
        moment(trigger.not_before) if trigger.HasField("not_before") else None,
        moment(trigger.not_after) if trigger.HasField("not_after") else None,
    )


def _protection(protection: pb.Protection) -> Protection:
    return Protection(
        price_in(protection, "stop_loss"),
        price_in(protection, "take_profit"),
        protection.by_distance,
        price_in(protection, "trailing"),
        protection.on_touch,
        _CLOSES[protection.close],
        to_float(protection.slip),
    )


def _milliseconds(when: datetime | None) -> int | None:
    return None if when is None else round(when.timestamp() * 1000)


def _require(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}; make it one of {', '.join(map(repr, choices))}")


def _require_a(kind: type, name: str, value: object) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} is {value!r}; make it a {kind.__name__}")
