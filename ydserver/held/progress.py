"""What ticks do to a held order short of firing it: its count of ticks, or its best price. No I/O.

Either can change with every tick, so recording each change would let one account fill the flow.
The primary keeps them, and records so many a minute for each account. The ticks behind the rest
count as not yet watched, so the next primary asks for them again.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ydcluster.consensus.timing import Millis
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
        """After a fill has changed the order, only its best price still holds."""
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
        self._trailing = defaultdict[tuple[int, int], set[int]](set)
        """The IDs of the protections among them, by account and instrument."""
        self._windows = defaultdict[int, Window](lambda: Window(f"{RECORDS_A_MINUTE}/60000"))

    @property
    def accounts(self) -> Iterable[int]:
        """Those with changes that the index does not show."""
        return self._changes.keys()

    def trailing(self, account: int, instrument: int) -> Iterable[int]:
        """The IDs whose stop may be nearer than the index has it."""
        return self._trailing.get((account, instrument), ())

    def latest(self, account: int, recorded: HeldOrder) -> HeldOrder:
        change = self._changes.get(account, {}).get(recorded.id)
        return recorded if change is None else change.on_top_of(recorded)

    def keep(self, account: int, recorded: HeldOrder, latest: HeldOrder, seat: str) -> None:
        changes = self._changes.setdefault(account, {})
        first_tick = changes[latest.id].first_tick if latest.id in changes else latest.after_tick
        changes[latest.id] = _Change(recorded, latest, seat, first_tick)
        if latest.HasField("protection"):
            self._trailing[account, latest.instrument].add(latest.id)

    def unrecorded(self, seat: str) -> Iterator[int]:
        """For each account, the earliest of that seat's ticks that a change rests on."""
        for changes in self._changes.values():
            if change := next((it for it in changes.values() if it.seat == seat), None):
                yield change.first_tick

    def record_some(self, now: Millis) -> None:
        for account, changes in list(self._changes.items()):
            window = self._windows[account]
            while changes and window.has_room(now) and self._flow.has_room:
                if self._record(account, next(iter(changes))):
                    window.count(now)

    def record(self, held_id: int) -> None:
        """Before a request changes that order, which must not cost it what it has seen."""
        account, _ = self._flow.state.day.held.by_id.get(held_id, (-1, None))
        if held_id in self._changes.get(account, ()):
            self._record(account, held_id)

    def _record(self, account: int, held_id: int) -> bool:
        """False if nothing was left to record."""
        change = self._changes[account].pop(held_id)
        if not self._changes[account]:
            del self._changes[account]
        self._trailing[account, change.latest.instrument].discard(held_id)
        _, recorded = self._flow.state.day.held.by_id.get(held_id, (account, None))
        if recorded is None or (held := change.on_top_of(recorded)) == recorded:
            return False
        quiet = held.protection == recorded.protection
        self._flow.record(Record(held_changed=HeldChanged(account=account, held=held, quiet=quiet)))
        return True

    def clear(self) -> None:
        self._changes.clear()
        self._trailing.clear()
