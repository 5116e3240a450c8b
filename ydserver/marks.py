"""Keeps the prices that money is judged by in the flow, so that the next primary has them too.

Ticks are not in the flow. A mark is the part of a tick that the books use. It is recorded as soon
as it changes, so it commits before anything that was decided by it is told.
"""

from itertools import islice

from ydproto import releases
from ydproto.generated.flow_pb2 import Marks, Record
from ydserver.flow import Flow
from ydserver.trading.state import Mark

_AT_ONCE = 4096
"""Marks in one record."""


class MarkWriter:
    def __init__(self, flow: Flow) -> None:
        self.stale: set[int] = set()
        """Instruments whose price was too old at a logon, and that have had no tick since."""
        self._flow = flow
        self._ticked: set[int] = set()
        """Instruments whose latest tick is not in a mark, since no account uses them."""
        self._in_use = 0

    def hear(self, instruments: list[int]) -> None:
        """These have just had a tick."""
        self.stale.difference_update(instruments)
        self._ticked.update(instruments)
        self._write(self._flow.state.day.catalog.in_use.intersection(instruments))

    def step(self) -> None:
        """For instruments that have come into use since their last tick."""
        in_use = self._flow.state.day.catalog.in_use
        if self._in_use != len(in_use) and self._flow.state.level >= releases.MARKS:
            self._in_use = len(in_use)
            self._write(self._ticked & in_use)

    def start_day(self) -> None:
        self.stale.clear()
        self._ticked.clear()
        self._in_use = 0

    def _write(self, instruments: set[int]) -> None:
        flow, day = self._flow, self._flow.state.day
        if flow.state.level < releases.MARKS or day.is_ending:
            return
        self._ticked -= instruments
        changed = (self._change(ref) for ref in sorted(instruments & day.catalog.ticks.keys()))
        marks = (mark for mark in changed if mark is not None)
        # With a time, the next primary would take the stale prices for recent too.
        wall_time = 0 if self.stale else flow.wall_time()
        while some := list(islice(marks, _AT_ONCE)):
            flow.record(Record(marks=Marks(wall_time=wall_time, marks=some)))

    def _change(self, ref: int) -> Marks.Mark | None:
        day = self._flow.state.day
        mark = Mark.of(day.catalog.contract(ref), day.catalog.ticks[ref].number)
        if mark._replace(tick=0) == day.marks.get(ref, Mark())._replace(tick=0):
            return None
        return Marks.Mark(instrument=ref, **mark._asdict())
