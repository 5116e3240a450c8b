"""How many ticks have met each trigger that needs several. No I/O.

A count changes with every such tick, so recording each change would let one account fill the flow.
The primary keeps them, and records so many a minute for each account. The ticks behind the rest
count as not yet watched, so the next primary asks for them again.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ydcluster.rules.timing import Millis
from ydproto.generated.flow_pb2 import HeldChanged, Record
from ydproto.generated.request_pb2 import HeldOrder
from ydserver.flow import Flow
from ydserver.seats.window import Window

RECORDS_A_MINUTE = 1000
"""For each account."""


class _Count(NamedTuple):
    recorded: HeldOrder
    """The count holds only while this very object is the one in the index."""
    latest: HeldOrder
    seat: str
    first_tick: int
    """The first that is not in the flow."""


class TickCounts:
    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._counts: dict[int, dict[int, _Count]] = {}
        """By account and ID, the longest unrecorded first."""
        self._windows = defaultdict[int, Window](lambda: Window(f"{RECORDS_A_MINUTE}/60000"))

    def latest(self, account: int, recorded: HeldOrder) -> HeldOrder:
        count = self._find(account, recorded)
        return recorded if count is None else count.latest

    def keep(self, account: int, recorded: HeldOrder, latest: HeldOrder, seat: str) -> None:
        count = self._find(account, recorded)
        first_tick = latest.after_tick if count is None else count.first_tick
        self._counts.setdefault(account, {})[latest.id] = _Count(recorded, latest, seat, first_tick)

    def unrecorded(self, seat: str) -> Iterator[int]:
        """For each account, the earliest of that seat's ticks that a count rests on."""
        for counts in self._counts.values():
            if count := next((it for it in counts.values() if it.seat == seat), None):
                yield count.first_tick

    def record_some(self, now: Millis) -> None:
        flow, by_id = self._flow, self._flow.state.day.held.by_id
        for account, counts in list(self._counts.items()):
            window = self._windows[account]
            while counts and window.has_room(now) and flow.has_room:
                count = counts.pop(held_id := next(iter(counts)))
                if held_id in by_id and by_id[held_id][1] is count.recorded:
                    window.count(now)
                    change = HeldChanged(account=account, held=count.latest, quiet=True)
                    flow.record(Record(held_changed=change))
            if not counts:
                del self._counts[account]

    def clear(self) -> None:
        self._counts.clear()

    def _find(self, account: int, recorded: HeldOrder) -> _Count | None:
        count = self._counts.get(account, {}).get(recorded.id)
        return count if count is not None and count.recorded is recorded else None
