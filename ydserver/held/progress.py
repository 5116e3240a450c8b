"""What ticks do to a held order short of firing it: its count of ticks, or its best price. No I/O.

Either can change with every tick, so recording each change would let one account fill the flow.
The primary keeps them, and records so many a minute for each account. The ticks behind the rest
count as not yet watched, so the next primary asks for them again.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ydcluster.rules.timing import Millis
from ydproto.enums import Direction
from ydproto.generated.flow_pb2 import HeldChanged, Record
from ydproto.generated.request_pb2 import HeldOrder
from ydserver.flow import Flow
from ydserver.held.index import copy_of
from ydserver.seats.window import Window

RECORDS_A_MINUTE = 1000
"""For each account."""


class _Change(NamedTuple):
    recorded: HeldOrder
    """The very object in the index that `latest` came from."""
    latest: HeldOrder
    seat: str
    first_tick: int
    """The first that is not in the flow."""

    def on_top_of(self, recorded: HeldOrder) -> HeldOrder:
        """After a request or a fill has changed the order, only its best price still holds."""
        if recorded is self.recorded:
            return self.latest
        if not self.latest.protection.HasField("best"):
            return recorded
        held, bests = copy_of(recorded), [self.latest.protection.best]
        bests += [held.protection.best] if held.protection.HasField("best") else []
        held.protection.best = max(bests) if held.direction == Direction.BUY else min(bests)
        return held


class Progress:
    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._changes: dict[int, dict[int, _Change]] = {}
        """By account and ID, the longest unrecorded first."""
        self._windows = defaultdict[int, Window](lambda: Window(f"{RECORDS_A_MINUTE}/60000"))

    @property
    def accounts(self) -> Iterable[int]:
        """Those with changes that the index does not show."""
        return self._changes.keys()

    def trailing(self, account: int, instrument: int) -> Iterator[int]:
        """The IDs whose stop may be nearer than the index has it."""
        for held_id, change in self._changes.get(account, {}).items():
            if change.latest.instrument == instrument and change.latest.HasField("protection"):
                yield held_id

    def latest(self, account: int, recorded: HeldOrder) -> HeldOrder:
        change = self._changes.get(account, {}).get(recorded.id)
        return recorded if change is None else change.on_top_of(recorded)

    def keep(self, account: int, recorded: HeldOrder, latest: HeldOrder, seat: str) -> None:
        changes = self._changes.setdefault(account, {})
        first_tick = changes[latest.id].first_tick if latest.id in changes else latest.after_tick
        changes[latest.id] = _Change(recorded, latest, seat, first_tick)

    def unrecorded(self, seat: str) -> Iterator[int]:
        """For each account, the earliest of that seat's ticks that a change rests on."""
        for changes in self._changes.values():
            if change := next((it for it in changes.values() if it.seat == seat), None):
                yield change.first_tick

    def record_some(self, now: Millis) -> None:
        flow, by_id = self._flow, self._flow.state.day.held.by_id
        for account, changes in list(self._changes.items()):
            window = self._windows[account]
            while changes and window.has_room(now) and flow.has_room:
                change = changes.pop(held_id := next(iter(changes)))
                _, recorded = by_id.get(held_id, (account, None))
                if recorded is not None and (held := change.on_top_of(recorded)) != recorded:
                    window.count(now)
                    quiet = held.protection == recorded.protection
                    changed = HeldChanged(account=account, held=held, quiet=quiet)
                    flow.record(Record(held_changed=changed))
            if not changes:
                del self._changes[account]

    def clear(self) -> None:
        self._changes.clear()
