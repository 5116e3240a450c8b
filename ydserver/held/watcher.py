"""The primary shows the held orders each tick, the time and the market's state. No I/O.

Ticks are not in the flow, but how far they have been watched is. A new primary asks its seats for
those that came later, so a price that crossed and came back in between is not missed.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from ydcluster.rules.timing import Millis
from ydproto.generated.flow_pb2 import HeldChanged, Record, TicksWatched
from ydproto.generated.request_pb2 import DAY_OPEN, LAST, HeldOrder
from ydproto.generated.seat_pb2 import Tick
from ydserver.flow import Flow
from ydserver.held import rules
from ydserver.held.index import copy_of
from ydserver.seats.floor import Floor

MAX_TICKS_WAITING = 200_000
"""For each seat. Beyond it the oldest go, and the day's high and low stand in for them."""

_A_STEP = 256
_MARK_EVERY: Millis = 250


@dataclass
class _Feed:
    """One seat's ticks."""

    ticks: deque[tuple[int, Tick]] = field(default_factory=lambda: deque(maxlen=MAX_TICKS_WAITING))
    woken: deque[int] = field(default_factory=deque)
    """By `tick`, and not looked at yet."""
    tick: Tick = field(default_factory=Tick)
    ranges: dict[int, tuple[int, int]] = field(default_factory=dict)
    """Each instrument's high and low, as last seen."""
    number: int = 0
    marked_at: Millis | None = None


class Watcher:
    def __init__(self, flow: Flow, floor: Floor) -> None:
        self.has_work = False
        self._flow = flow
        self._floor = floor
        self._feeds = {name: _Feed() for name in floor.takeovers}
        self._opened: deque[int] = deque()
        self._market_version = -1
        self._now: Millis = 0

    def hear(self, seat: str, instrument: int, tick: Tick) -> None:
        feed = self._feeds[seat]
        feed.number = tick.number
        if self._flow.state.day.held.by_id:
            feed.ticks.append((instrument, tick))

    def step(self, now: Millis) -> None:
        day, self._now = self._flow.state.day, now
        if not day.held.by_id or day.stage != DAY_OPEN:
            self.has_work = False
            for feed in self._feeds.values():
                feed.ticks.clear()
                feed.woken.clear()
                feed.marked_at = None
            return
        self.has_work = sum(1 for _ in islice(self._work(), _A_STEP)) == _A_STEP

    def _work(self) -> Iterator[None]:
        """Yields after each small piece. It ends early when an order has to wait for room."""
        index, wall_time = self._flow.state.day.held, self._flow.wall_time()
        for seat, feed in self._feeds.items():
            if self._floor.is_open(seat):
                yield from self._watch(seat, feed)
        while index.alarms and index.alarms[0][0] <= wall_time:
            if not self._wake(index.alarms[0][1], wall_time):
                return
            yield
        if self._market_version != self._floor.market.version:
            self._market_version = self._floor.market.version
            self._opened = deque(self._ready(index.before_open, must_be_open=True))
        self._opened = self._opened or deque(self._ready(index.arming, must_be_open=False))
        while self._opened:
            if not self._wake(self._opened[0], wall_time):
                return
            self._opened.popleft()
            yield

    def _ready(self, waiting: dict[int, dict[int, None]], must_be_open: bool) -> list[int]:
        """In the order in which they were handed in."""
        instruments, ids = self._flow.state.day.catalog.instruments, list[int]()
        for instrument, of_it in waiting.items():
            status = self._floor.status(instruments[instrument])
            if rules.takes_orders(status, 0) if must_be_open else status is not None:
                ids += of_it
        return sorted(ids)

    def _wake(self, held_id: int, wall_time: int) -> bool:
        day = self._flow.state.day
        if held_id not in day.held.by_id:
            return True
        account, held = day.held.by_id[held_id]
        if held.trigger.HasField("not_after") and held.trigger.not_after <= wall_time:
            expired = copy_of(held)
            expired.state = HeldOrder.EXPIRED
            return self._take(account, held, (expired, ""))
        if held.state != HeldOrder.WAITING or held.stage == HeldOrder.WATCHING:
            return True
        return self._take(account, held, rules.arm(day, self._floor, held, wall_time))

    def _watch(self, seat: str, feed: _Feed) -> Iterator[None]:
        index = self._flow.state.day.held
        while feed.woken or feed.ticks:
            if not feed.woken:
                self._next_tick(feed)
            elif found := index.by_id.get(feed.woken[0]):
                step = rules.hear(found[1], feed.tick)
                if step and not self._take(*found, step):
                    return
                feed.woken.popleft()
            else:
                feed.woken.popleft()
            yield
        is_due = feed.marked_at is None or self._now - feed.marked_at >= _MARK_EVERY
        if is_due and index.by_id and feed.number > self._flow.state.seats[seat].last_tick:
            feed.marked_at = self._now
            self._flow.record(Record(ticks_watched=TicksWatched(seat=seat, number=feed.number)))

    def _next_tick(self, feed: _Feed) -> None:
        index = self._flow.state.day.held
        instrument, tick = feed.ticks.popleft()
        seen, feed.ranges[instrument] = feed.ranges.get(instrument), (tick.high, tick.low)
        woken = set()
        for which, name in rules.PRICES.items():
            if tick.HasField(name):  # type: ignore[arg-type]
                high = low = getattr(tick, name)
                if which == LAST and tick.HasField("high") and tick.HasField("low"):
                    high = tick.high if seen is None or seen[0] != tick.high else high
                    low = tick.low if seen is None or seen[1] != tick.low else low
                woken.update(index.woken(instrument, which, high, low))
        feed.tick = tick
        feed.woken.extend(sorted(woken))

    def _take(self, account: int, old: HeldOrder, step: rules.Step) -> bool:
        """False if it has to wait."""
        held, fires = step
        if not (self._flow.has_room and self._floor.has_room):
            return False
        if fires:
            change = rules.fire(self._flow.state.day, self._floor, account, step, self._now)
            if change is None:
                return False
        elif held == old:
            return True
        else:
            quiet = (held.state, held.protection.best) == (old.state, old.protection.best)
            change = HeldChanged(account=account, held=held, quiet=quiet)
        self._flow.record(Record(held_changed=change))
        return True
