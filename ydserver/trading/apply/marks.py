"""Valuing the books at the marks in the flow."""

from typing import Literal

from ydproto.generated.flow_pb2 import Marks
from ydproto.generated.seat_pb2 import Tick
from ydserver.trading.state import Mark, State

_PRICES: tuple[Literal["last", "average", "dynamic_base"], ...] = "last", "average", "dynamic_base"


def marked(state: State, record: Marks) -> None:
    day = state.day
    for mark in record.marks:
        last, average, base = (getattr(mark, it) if mark.HasField(it) else None for it in _PRICES)
        kept = day.marks[mark.instrument] = Mark(last, average, base, mark.has_traded, mark.tick)
        contract = day.catalog.contract(mark.instrument)
        contract.hear(tick_of(kept))
        day.marked_at[contract.instrument.exchange] = record.wall_time


def tick_of(mark: Mark, instrument: str = "") -> Tick:
    """For the books alone: its volume says only whether there has been a trade."""
    tick = Tick(last=mark.last, average=mark.average, dynamic_base=mark.dynamic_base)
    tick.instrument, tick.volume = instrument, int(mark.has_traded)
    return tick
