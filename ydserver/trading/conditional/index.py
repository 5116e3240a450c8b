"""The held orders that may still fire, kept so that finding none to wake costs next to nothing."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

from sortedcontainers import SortedList

from ydproto.enums import Direction
from ydproto.generated.request_pb2 import ASK, BID, LAST, HeldOrder, Trigger

MAX_COST = 2**63 - 1
"""That a protection can carry."""

_ALIVE = (HeldOrder.WAITING, HeldOrder.PAUSED)

Watch = tuple[int, int, bool]
"""An instrument, which of its prices, and whether the levels on it are rising ones."""
Reach = tuple[Watch, int]
"""How far a tick has gone. A falling price is its negative, so both kinds wake from the front."""


class Level(NamedTuple):
    """A price at which a held order wakes."""

    rising: bool
    """At this price or above; otherwise, at this price or below."""
    price: int
    meaning: str

    def is_reached(self, price: int) -> bool:
        return price >= self.price if self.rising else price <= self.price


def copy_of(held: HeldOrder) -> HeldOrder:
    copy = HeldOrder()
    copy.CopyFrom(held)
    return copy


def watched(held: HeldOrder) -> tuple[int, int]:
    """The instrument, and which of its prices."""
    if held.HasField("protection"):
        touch = BID if held.direction == Direction.BUY else ASK
        return held.instrument, touch if held.protection.on_touch else LAST
    trigger = held.trigger
    instrument = trigger.instrument if trigger.HasField("instrument") else held.instrument
    return instrument, trigger.watched


def levels(held: HeldOrder) -> Iterator[Level]:
    """Those that fire come first."""
    if not held.HasField("protection"):
        comparison, price = held.trigger.comparison, held.trigger.price
        price += {Trigger.ABOVE: 1, Trigger.BELOW: -1}.get(comparison, 0)
        yield Level(comparison in (Trigger.AT_LEAST, Trigger.ABOVE), price, "trigger")
        return
    it, is_long = held.protection, held.direction == Direction.BUY
    gain, average = 1 if is_long else -1, it.cost // it.filled
    if it.fired != "take_profit" and it.HasField("stop_loss"):
        stop = average - gain * it.stop_loss if it.by_distance else it.stop_loss
        yield Level(not is_long, stop, "stop_loss")
    if it.fired != "stop_loss" and it.HasField("take_profit"):
        target = average + gain * it.take_profit if it.by_distance else it.take_profit
        yield Level(is_long, target, "take_profit")
    if it.fired != "take_profit" and it.HasField("trailing"):
        best = it.best if it.HasField("best") else average
        yield Level(not is_long, best - gain * it.trailing, "stop_loss")
        yield Level(is_long, best + gain, "best")


class ConditionalOrders:
    """Dictionaries serve as sets that keep their order."""

    def __init__(self) -> None:
        self.last_id = 0
        self.by_id: dict[int, tuple[int, HeldOrder]] = {}
        """With the account."""
        self.of_account: defaultdict[int, dict[int, None]] = defaultdict(dict)
        self.protecting: dict[int, dict[int, None]] = {}
        """By the opening order's local ID."""
        self.arming: dict[int, dict[int, None]] = {}
        self.before_open: dict[int, dict[int, None]] = {}
        """These two by instrument."""
        self.alarms: SortedList[tuple[int, int]] = SortedList()
        """The time and the ID."""
        self._levels: dict[tuple[int, Watch], SortedList[tuple[int, int]]] = {}
        """Each account's levels, with their IDs."""
        self._nearest: defaultdict[Watch, SortedList[tuple[int, int]]] = defaultdict(SortedList)
        """The first of each account's levels, with the account."""

    def put(self, account: int, held: HeldOrder) -> None:
        self.last_id = max(self.last_id, held.id)
        if old := self.by_id.pop(held.id, None):
            self._list(*old, adding=False)
        if held.state in _ALIVE:
            kept = self.by_id[held.id] = account, copy_of(held)
            self._list(*kept, adding=True)

    def protections(self, account: int, local_id: int) -> list[int]:
        """Anybody may name a finished order, so the ID alone does not say whose they are."""
        return [
            each for each in self.protecting.get(local_id, ()) if self.by_id[each][0] == account
        ]

    def accounts_woken(self, reaches: Iterable[Reach]) -> set[int]:
        return _up_to((self._nearest.get(watch), bound) for watch, bound in reaches)

    def woken(self, account: int, reaches: Iterable[Reach]) -> set[int]:
        return _up_to((self._levels.get((account, watch)), end) for watch, end in reaches)

    def watches(self, account: int, reaches: Iterable[Reach]) -> bool:
        return any((account, watch) in self._levels for watch, _ in reaches)

    def _list_level(self, account: int, watch: Watch, entry: tuple[int, int], adding: bool) -> None:
        levels, nearest = self._levels.get((account, watch)), self._nearest[watch]
        if levels is None:
            levels = self._levels[account, watch] = SortedList()
        else:
            nearest.remove((levels[0][0], account))
        (levels.add if adding else levels.remove)(entry)
        if levels:
            nearest.add((levels[0][0], account))
        else:
            del self._levels[account, watch]

    def _list(self, account: int, held: HeldOrder, adding: bool) -> None:
        sets: list[tuple[dict[int, dict[int, None]], int]] = [(self.of_account, account)]
        lists = []
        if held.HasField("protection"):
            sets.append((self.protecting, held.protection.order))
        if held.trigger.HasField("not_after"):
            lists.append((self.alarms, held.trigger.not_after))
        stage = held.stage if held.state == HeldOrder.WAITING else None
        if stage == HeldOrder.ARMING:
            sets.append((self.arming, held.instrument))
        elif stage == HeldOrder.BEFORE_THE_OPEN:
            sets.append((self.before_open, held.instrument))
        elif stage == HeldOrder.BEFORE_ITS_TIME:
            lists.append((self.alarms, held.trigger.not_before))
        elif stage == HeldOrder.WATCHING:
            for rising, price, _ in levels(held):
                entry = price if rising else -price, held.id
                self._list_level(account, (*watched(held), rising), entry, adding)
        for entries, value in lists:
            (entries.add if adding else entries.remove)((value, held.id))
        for table, key in sets:
            if adding:
                table.setdefault(key, {})[held.id] = None
            else:
                del table[key][held.id]
                if not table[key]:
                    del table[key]


def _up_to(lists: Iterable[tuple["SortedList[tuple[int, int]] | None", int]]) -> set[int]:
    found = set[int]()
    for entries, bound in lists:
        if entries and entries[0][0] <= bound:
            found.update(map(itemgetter(1), entries.irange(maximum=(bound + 1, -1))))
    return found
