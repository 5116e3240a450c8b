"""What a seat may say. A seat can be a third party's, and an exchange can send anything."""

from ydproto.generated.seat_pb2 import Report, Segment, Tick
from ydproto.units import MAX_PRICE

MAX_MEMO = 64 * 1024
_MAX_BYTES = 1024
"""Of a tick or a trading status."""
_KINDS = frozenset(Report.Kind.values())


def trouble_in(report: Report) -> str:
    """Why it cannot even be read. Whether it fits the books is decided later."""
    if report.kind == Report.UNREADABLE:
        return report.trouble or "the seat could not read it"
    return "" if report.kind in _KINDS else f"it is of the unknown kind {report.kind}"


def is_sound_tick(tick: Tick) -> bool:
    prices = tick.last, tick.bid, tick.ask, tick.average, tick.high, tick.low, tick.dynamic_base
    return min(prices) >= -MAX_PRICE and max(prices) <= MAX_PRICE and tick.ByteSize() <= _MAX_BYTES


def is_sound_segment(segment: Segment) -> bool:
    return segment.ByteSize() <= _MAX_BYTES
