"""Valuing the books at the marks in the flow."""

from ydproto.generated.flow_pb2 import Marks
from ydproto.generated.seat_pb2 import Tick
from ydserver.trading.state import Mark, State


def marked(state: State, record: Marks) -> None:
    day = state.day
    day.marked_at = record.wall_time
    for mark in record.marks:
        tick = Tick(volume=int(mark.has_traded))
        for name in ("last", "average", "dynamic_base"):
            if mark.HasField(name):
                setattr(tick, name, getattr(mark, name))
        contract = day.catalog.contract(mark.instrument)
        contract.hear(tick)
        day.marks[mark.instrument] = Mark.of(contract, mark.tick)
