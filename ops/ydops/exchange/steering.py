"""The exchange's side of the controls: which are refused, and what the others ask of the market."""

from collections.abc import Sequence

from ydops.exchange import audit
from ydops.exchange.listing import MAX_INSTRUMENTS, fault_in, listings_of
from ydops.exchange.market import Market
from ydops.exchange.register import Steps
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.exchange_pb2 import MarketAnswer, MarketControl, MarketDay
from ydproto.generated.seat_pb2 import SeatCancel

MAX_SWALLOWED = 100_000
MAX_EXTERNAL_ORDER = 512
"""Bytes. Every report on such an order holds a copy of it."""


class Refused(Exception):
    pass


def request_for(market: Market, control: MarketControl, parts: list[Instrument]) -> Steps | None:
    """None while a new day's instruments are still being gathered in `parts`."""
    kind = control.WhichOneof("kind")
    if kind is None:
        raise Refused("a control asks for nothing")
    if kind == "open_day":
        return _open_day(market, control.open_day, parts)
    if kind == "status":
        if fault := market.status.fault_in(control.status):
            raise Refused(fault)
        return market.set_status(control.status)
    seat = market.seats.get(control.seat)
    if seat is None:
        raise Refused(f"no seat {control.seat[:64]!r} has ever logged on")
    if kind == "place":
        if control.place.ByteSize() > MAX_EXTERNAL_ORDER:
            raise Refused(f"the order is longer than {MAX_EXTERNAL_ORDER} bytes")
        control.place.local_id = 0
        control.place.trading_day = control.place.trading_day or market.trading_day
        return market.insert(seat, control.place, external=True)
    if kind == "cancel":
        return market.cancel(seat, SeatCancel(sys_id=control.cancel), external=True)
    if kind == "release":
        return market.release(seat, control.release)
    if control.swallow + len(seat.swallowed) > MAX_SWALLOWED:
        raise Refused(f"it swallows at most {MAX_SWALLOWED:,} orders of a seat")
    return market.swallow(seat, control.swallow)


def outcome(lines: Sequence[audit.Event]) -> MarketAnswer:
    """By the control's first audit line, if it made one."""
    if lines and isinstance(line := lines[0], audit.Order | audit.Cancel):
        return MarketAnswer(sys_id=line.sys_id, error_no=line.error_no)
    return MarketAnswer()


def _open_day(market: Market, day: MarketDay, parts: list[Instrument]) -> Steps | None:
    parts += day.instruments
    if day.more and len(parts) <= MAX_INSTRUMENTS:
        return None
    listings = listings_of(parts)
    parts.clear()
    if fault := fault_in(listings):
        raise Refused(fault)
    if not 1900_00_00 < day.trading_day < 3000_00_00:
        raise Refused(f"{day.trading_day} is not a day written as YYYYMMDD")
    if day.trading_day < market.trading_day:
        raise Refused(f"{day.trading_day} is before its trading day, {market.trading_day}")
    if day.trading_day == market.trading_day:
        return iter(())
    return market.open_day(day.trading_day, listings)
