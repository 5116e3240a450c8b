"""The primary shows the held orders each tick, the time and the market's state. No I/O.

Ticks are not in the flow, but how far they have been watched is. A new primary asks its seats for
those that came later, so a price that crossed and came back in between is not missed.
"""

from collections import deque
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from itertools import islice

from ydcluster.rules.timing import Millis
from ydproto.enums import TradingStatus
from ydproto.generated.flow_pb2 import HeldChanged, Record, TicksWatched
from ydproto.generated.request_pb2 import DAY_OPEN, LAST, HeldOrder
from ydproto.generated.seat_pb2 import Tick
from ydserver.flow import Flow
from ydserver.held import rules
from ydserver.seats.floor import Floor
from ydserver.trading.apply import sweeps

MAX_TICKS_WAITING = 200_000
"""For each seat. Beyond it the oldest go, and the day's high and low stand in for them."""

_TAKING_ORDERS = TradingStatus.CONTINUOUS, TradingStatus.AUCTION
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

    def forget(self) -> None:
        self.ticks.clear()
        self.woken.clear()
        self.ranges.clear()
        self.marked_at = None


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
        if day.held.by_id and day.stage == DAY_OPEN:
            self.has_work = sum(1 for _ in islice(self._work(), _A_STEP)) == _A_STEP
            return
        self.has_work = False
        for feed in self._feeds.values():
            feed.forget()

    def _work(self) -> Iterator[None]:
        """Yields after each small piece. It ends early when an order has to wait for room."""
        index, wall_time = self._flow.state.day.held, self._flow.wall_time()
        for seat, feed in self._feeds.items():
            if self._floor.is_open(seat):
                yield from self._watch(seat, feed, wall_time)
        while index.alarms and index.alarms[0][0] <= wall_time:
            if not self._wake(index.alarms[0][1], wall_time):
                break
            yield
        if self._market_version != self._floor.market.version:
            self._market_version = self._floor.market.version
            self._opened = deque(self._ready(index.before_open, _TAKING_ORDERS))
        self._opened = self._opened or deque(self._ready(index.arming, None))
        while self._opened:
            if not self._wake(self._opened[0], wall_time):
                return
            self._opened.popleft()
            yield

    def _ready(
        self, waiting: dict[int, dict[int, None]], statuses: Container[int] | None
    ) -> list[int]:
        """In the order in which they were handed in."""
        instruments, ids = self._flow.state.day.catalog.instruments, list[int]()
        for instrument, of_it in waiting.items():
            status = self._floor.status(instruments[instrument])
            if status is not None and (statuses is None or status in statuses):
                ids += of_it
        return sorted(ids)

    def _wake(self, held_id: int, wall_time: int) -> bool:
        day = self._flow.state.day
        if held_id not in day.held.by_id:
            return True
        account, held = day.held.by_id[held_id]
        is_idle = held.state != HeldOrder.WAITING or held.stage == HeldOrder.WATCHING
        if is_idle and not rules.has_expired(held, wall_time):
            return True
        return self._take(account, held, rules.arm(day, self._floor, held, wall_time))

    def _show(self, held_id: int, tick: Tick, wall_time: int) -> bool:
        day = self._flow.state.day
        found = day.held.by_id.get(held_id)
        if found is None or (held := rules.hear(found[1], tick)) is None:
            return True
        step = rules.arm(day, self._floor, held, wall_time) if rules.is_met(held) else (held, False)
        return self._take(*found, step)

    def _watch(self, seat: str, feed: _Feed, wall_time: int) -> Iterator[None]:
        index = self._flow.state.day.held
        while feed.woken or feed.ticks:
            if not feed.woken:
                self._next_tick(feed)
            elif self._show(feed.woken[0], feed.tick, wall_time):
                feed.woken.popleft()
            else:
                return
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
        for which in rules.PRICES:
            if (price := rules.price_in(tick, which)) is not None:
                high = low = price
                if which == LAST and tick.HasField("high") and tick.HasField("low"):
                    high = max(tick.high, price) if not seen or seen[0] != tick.high else price
                    low = min(tick.low, price) if not seen or seen[1] != tick.low else price
                woken.update(index.woken(instrument, which, high, low))
        feed.tick = tick
        feed.woken.extend(sorted(woken))

    def _take(self, account: int, old: HeldOrder, step: rules.Step) -> bool:
        """False if it has to wait."""
        held, fires = step
        if not (self._flow.has_room and self._floor.has_room):
            return False
        if last := sweeps.ended(self._flow.state.day, account, old):
            held, fires = last, False
        if fires:
            change = rules.fire(self._flow.state.day, self._floor, account, held, self._now)
            if change is None:
                return False
        elif held == old:
            return True
        else:
            quiet = held.state == old.state and held.protection == old.protection
            change = HeldChanged(account=account, held=held, quiet=quiet)
        self._flow.record(Record(held_changed=change))
        return True
