"""The primary shows the held orders each tick, the time and the market's state. No I/O.

Each account has a queue of this work for each exchange, and the accounts take turns. So neither an
account with many held orders nor a seat without room delays anybody else's stop-loss.

Ticks are not in the flow, but how far they have been watched is. A new primary asks its seats for
those that came later, so a price that crossed and came back in between is not missed.
"""

from collections import OrderedDict, defaultdict, deque
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from ydcluster.consensus.timing import Millis
from ydproto.enums import TradingStatus
from ydproto.generated.flow_pb2 import HeldChanged, Record, TicksWatched
from ydproto.generated.request_pb2 import DAY_OPEN, LAST, HeldOrder
from ydproto.generated.seat_pb2 import Tick
from ydserver.flow import Flow
from ydserver.held import rules
from ydserver.held.index import Reach
from ydserver.held.progress import Progress
from ydserver.seats.floor import Floor
from ydserver.trading.apply import sweeps

MAX_TICKS_WAITING = 200_000
"""For each seat. Beyond it the oldest go, and the day's high and low stand in for them."""
MAX_TICKS_QUEUED = 10_000
"""Likewise for each account at each exchange."""

MAX_TICKS_REPLAYED = 50_000
"""The most ticks that the next primary asks for again because an account was behind."""

_TAKING_ORDERS = TradingStatus.CONTINUOUS, TradingStatus.AUCTION
_A_STEP = 256
_A_PIECE = 4
"""Handing a tick to this many accounts counts as one of a step's pieces of work."""
_MARK_EVERY: Millis = 250
_SEARCH_EVERY: Millis = 20
"""While there is a backlog. A search walks all that is due, queued or not."""


@dataclass
class _Feed:
    """One seat's ticks."""

    ticks: deque[tuple[int, Tick]] = field(default_factory=lambda: deque(maxlen=MAX_TICKS_WAITING))
    ranges: dict[int, tuple[int, int]] = field(default_factory=dict)
    """Each instrument's high and low, as last seen."""
    number: int = 0
    marked_at: Millis | None = None

    def forget(self) -> None:
        self.ticks.clear()
        self.ranges.clear()
        self.marked_at = None


class _Move(NamedTuple):
    """A tick, and how far each of its prices has reached."""

    seat: str
    instrument: int
    tick: Tick
    reaches: list[Reach]


@dataclass
class _Queue:
    """What one account's held orders at one exchange have yet to be shown."""

    due: deque[int] = field(default_factory=deque)
    """IDs whose time or market may have come."""
    moves: deque[_Move] = field(default_factory=lambda: deque(maxlen=MAX_TICKS_QUEUED))
    move: _Move | None = None
    woken: deque[int] = field(default_factory=deque)
    """By `move`, and not looked at yet."""

    def __bool__(self) -> bool:
        return bool(self.due or self.moves or self.woken)

    @property
    def rank(self) -> int:
        """Among one account's queues: ticks first, and then in the order of handing in."""
        return 0 if self.moves or self.woken else self.due[0]


class Watcher:
    def __init__(self, flow: Flow, floor: Floor) -> None:
        self.has_work = False
        self._flow = flow
        self._floor = floor
        self._feeds = {name: _Feed() for name in floor.takeovers}
        self._queues: OrderedDict[int, defaultdict[str, _Queue]] = OrderedDict()
        """By account, in the order of their turns, and by exchange. None is empty."""
        self._queued: set[int] = set()
        """The IDs that are due in some queue."""
        self.progress = Progress(flow)
        self._market_version = -1
        self._now = self._searched_at = 0

    def hear(self, seat: str, instrument: int, tick: Tick) -> None:
        feed = self._feeds[seat]
        feed.number = tick.number
        if self._flow.state.day.held.by_id:
            feed.ticks.append((instrument, tick))

    def step(self, now: Millis) -> None:
        day, self._now = self._flow.state.day, now
        if day.held.by_id and day.stage == DAY_OPEN:
            self.has_work = self._hand_out_ticks()
            self.has_work |= sum(1 for _ in islice(self._take_turns(), _A_STEP)) == _A_STEP
            self.progress.record_some(now)
            self._mark_ticks()
            return
        self.has_work = False
        self._queues.clear()
        self._queued.clear()
        self.progress.clear()
        for feed in self._feeds.values():
            feed.forget()

    # Finding work

    def _hand_out_ticks(self) -> bool:
        """True if it has stopped early."""
        day, pieces = self._flow.state.day, 0
        for seat, feed in self._feeds.items():
            while feed.ticks and self._floor.is_open(seat):
                instrument, tick = feed.ticks.popleft()
                move = _Move(seat, instrument, tick, _reaches(feed, instrument, tick))
                exchange = day.catalog.instruments[instrument].exchange
                accounts = day.held.accounts_woken(move.reaches)
                # The levels of an account that is behind may yet move to where this tick is.
                behind = (*self._queues, *self.progress.accounts)
                accounts.update(it for it in behind if day.held.watches(it, move.reaches))
                for account in sorted(accounts):
                    self._queue(account, exchange).moves.append(move)
                pieces += 1 + (len(behind) + len(accounts)) // _A_PIECE
                if pieces >= _A_STEP:
                    return True
        return False

    def _search(self, wall_time: int) -> None:
        """For the held orders whose time or market has come."""
        index, self._searched_at = self._flow.state.day.held, self._now
        if index.alarms and index.alarms[0][0] <= wall_time:
            self._queue_up(it for _, it in index.alarms.irange(maximum=(wall_time + 1, 0)))
        if self._market_version != self._floor.market.version:
            self._market_version = self._floor.market.version
            self._queue_up(self._ready(index.before_open, _TAKING_ORDERS))
        if index.arming:
            self._queue_up(self._ready(index.arming, None))

    def _ready(
        self, waiting: dict[int, dict[int, None]], statuses: Container[int] | None
    ) -> list[int]:
        """In the order in which they were handed in."""
        instruments, ids = self._flow.state.day.catalog.instruments, list[int]()
        for instrument, of_it in waiting.items():
            status = self._floor.status(instruments[instrument])
            if status is not None and (statuses is None or status in statuses):
                ids += of_it.keys() - self._queued
        return sorted(ids)

    def _queue_up(self, ids: Iterable[int]) -> None:
        day = self._flow.state.day
        for held_id in ids:
            if held_id not in self._queued:
                self._queued.add(held_id)
                account, held = day.held.by_id[held_id]
                exchange = day.catalog.instruments[held.instrument].exchange
                self._queue(account, exchange).due.append(held_id)

    def _queue(self, account: int, exchange: str) -> _Queue:
        if account not in self._queues:
            self._queues[account] = defaultdict(_Queue)
        return self._queues[account][exchange]

    # Doing it

    def _take_turns(self) -> Iterator[None]:
        """Yields after each held order. A queue that has to wait for room is passed over."""
        queues, wall_time, waiting = self._queues, self._flow.wall_time(), 0
        if not queues or self._now - self._searched_at >= _SEARCH_EVERY:
            self._search(wall_time)
        while waiting < len(queues) and self._flow.has_room:
            account, its = next(iter(queues.items()))
            queues.move_to_end(account)
            waiting += 1
            for exchange in sorted(its, key=lambda exchange: its[exchange].rank):
                if self._take_turn(account, its[exchange], wall_time):
                    waiting = 0
                    if not its[exchange]:
                        del its[exchange]
                    break
            if not its:
                del queues[account]
            if not queues:
                self._search(wall_time)  # what has just fired may have more to send
            if not waiting:
                yield

    def _take_turn(self, account: int, queue: _Queue, wall_time: int) -> bool:
        """False if it has to wait."""
        if queue.moves and not queue.woken:
            move = queue.move = queue.moves.popleft()
            woken = self._flow.state.day.held.woken(account, move.reaches)
            queue.woken.extend(
                sorted(woken.union(self.progress.trailing(account, move.instrument)))
            )
        if queue.woken:
            assert queue.move is not None
            if not self._show(queue.woken[0], queue.move, wall_time):
                return False
            queue.woken.popleft()
        elif queue.due and not queue.moves:
            if not self._wake(queue.due[0], wall_time):
                return False
            self._queued.discard(queue.due.popleft())
        return True

    def _wake(self, held_id: int, wall_time: int) -> bool:
        day = self._flow.state.day
        if held_id not in day.held.by_id:
            return True
        account, held = day.held.by_id[held_id]
        is_idle = held.state != HeldOrder.WAITING or held.stage == HeldOrder.WATCHING
        if is_idle and not rules.has_expired(held, wall_time):
            return True
        latest = self.progress.latest(account, held)
        return self._take(account, held, rules.arm(day, self._floor, latest, wall_time))

    def _show(self, held_id: int, move: _Move, wall_time: int) -> bool:
        day = self._flow.state.day
        if (found := day.held.by_id.get(held_id)) is None:
            return True
        account, old = found
        if (held := rules.hear(self.progress.latest(account, old), move.tick)) is None:
            return True
        if rules.is_met(held):
            return self._take(account, old, rules.arm(day, self._floor, held, wall_time))
        self.progress.keep(account, old, held, move.seat)
        return True

    def _take(self, account: int, old: HeldOrder, step: rules.Step) -> bool:
        """False if it has to wait."""
        held, fires = step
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

    def _mark_ticks(self) -> None:
        state = self._flow.state
        for seat, feed in self._feeds.items():
            is_due = feed.marked_at is None or self._now - feed.marked_at >= _MARK_EVERY
            is_news = feed.number > state.seats[seat].last_tick and not feed.ticks
            if is_due and is_news and state.day.held.by_id and self._floor.is_open(seat):
                feed.marked_at = self._now
                number = min(self._unfinished(seat), default=feed.number + 1) - 1
                number = max(number, feed.number - MAX_TICKS_REPLAYED)
                if number > state.seats[seat].last_tick:
                    self._flow.record(Record(ticks_watched=TicksWatched(seat=seat, number=number)))

    def _unfinished(self, seat: str) -> Iterator[int]:
        """The numbers of ticks whose effects are not all in the flow yet."""
        yield from self.progress.unrecorded(seat)
        for queue in (queue for its in self._queues.values() for queue in its.values()):
            moves = [queue.move] if queue.woken and queue.move else []
            moves += islice((move for move in queue.moves if move.seat == seat), 1)
            yield from (move.tick.number for move in moves if move.seat == seat)


def _reaches(feed: _Feed, instrument: int, tick: Tick) -> list[Reach]:
    seen, feed.ranges[instrument] = feed.ranges.get(instrument), (tick.high, tick.low)
    reaches = []
    for which in rules.PRICES:
        if (price := rules.price_in(tick, which)) is not None:
            high = low = price
            if which == LAST and tick.HasField("high") and tick.HasField("low"):
                high = max(tick.high, price) if not seen or seen[0] != tick.high else price
                low = min(tick.low, price) if not seen or seen[1] != tick.low else price
            reaches += [((instrument, which, True), high), ((instrument, which, False), -low)]
    return reaches
