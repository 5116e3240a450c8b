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
from ydproto.enums import Direction, TradingStatus
from ydproto.generated.flow_pb2 import HeldChanged, Record, TicksWatched
from ydproto.generated.request_pb2 import DAY_OPEN, LAST, HeldOrder
from ydproto.generated.seat_pb2 import Tick
from ydserver.flow.writer import Flow
from ydserver.seats.rate_limit import RateLimit
from ydserver.seats.router import SeatRouter
from ydserver.trading import mass_cancel
from ydserver.trading.conditional import rules
from ydserver.trading.conditional.index import Reach, copy_of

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
class _SeatTicks:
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
    """What ticks do to conditional orders short of firing them: a count of ticks, or a best price.

    Either can change with every tick, so recording each change would let one account fill the flow.
    The primary keeps them, and records so many a minute for each account. The ticks behind the rest
    count as not yet watched, so the next primary asks for them again.
    """

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._changes: dict[int, dict[int, _Change]] = {}
        """By account and ID, the longest unrecorded first."""
        self._trailing = defaultdict[tuple[int, int], set[int]](set)
        """The IDs of the protections among them, by account and instrument."""
        self._windows = defaultdict[int, RateLimit](lambda: RateLimit(f"{RECORDS_A_MINUTE}/60000"))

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
        account, _ = self._flow.state.day.conditional.by_id.get(held_id, (-1, None))
        if held_id in self._changes.get(account, ()):
            self._record(account, held_id)

    def _record(self, account: int, held_id: int) -> bool:
        """False if nothing was left to record."""
        change = self._changes[account].pop(held_id)
        if not self._changes[account]:
            del self._changes[account]
        self._trailing[account, change.latest.instrument].discard(held_id)
        _, recorded = self._flow.state.day.conditional.by_id.get(held_id, (account, None))
        if recorded is None or (held := change.on_top_of(recorded)) == recorded:
            return False
        quiet = held.protection == recorded.protection
        self._flow.record(Record(held_changed=HeldChanged(account=account, held=held, quiet=quiet)))
        return True

    def clear(self) -> None:
        self._changes.clear()
        self._trailing.clear()


class Watcher:
    def __init__(self, flow: Flow, router: SeatRouter) -> None:
        self.has_work = False
        self._flow = flow
        self._router = router
        self._ticks_of = {name: _SeatTicks() for name in router.sessions}
        self._queues: OrderedDict[int, defaultdict[str, _Queue]] = OrderedDict()
        """By account, in the order of their turns, and by exchange. None is empty."""
        self._queued: set[int] = set()
        """The IDs that are due in some queue."""
        self.progress = Progress(flow)
        self._market_version = -1
        self._is_idle = True
        self._now = self._searched_at = 0

    def hear(self, seat: str, ticks: list[tuple[int, Tick]]) -> None:
        """Keep a seat's latest ticks, each with its instrument, for the next `step`."""
        heard = self._ticks_of[seat]
        heard.number = ticks[-1][1].number
        if self._flow.state.day.conditional.by_id:
            heard.ticks.extend(ticks)
            self._is_idle = False

    def step(self, now: Millis) -> None:
        day, self._now = self._flow.state.day, now
        if day.conditional.by_id and day.stage == DAY_OPEN:
            self._is_idle = False
            self.has_work = self._hand_out_ticks()
            self.has_work |= sum(1 for _ in islice(self._take_turns(), _A_STEP)) == _A_STEP
            self.progress.record_some(now)
            self._mark_ticks()
            return
        if self._is_idle:
            return
        self.has_work, self._is_idle = False, True
        self._queues.clear()
        self._queued.clear()
        self.progress.clear()
        for heard in self._ticks_of.values():
            heard.forget()

    # Finding work

    def _hand_out_ticks(self) -> bool:
        """True if it has stopped early."""
        day, pieces = self._flow.state.day, 0
        for seat, heard in self._ticks_of.items():
            while heard.ticks and self._router.is_open(seat):
                instrument, tick = heard.ticks.popleft()
                move = _Move(seat, instrument, tick, _reaches(heard, instrument, tick))
                exchange = day.catalog.instruments[instrument].exchange
                accounts = day.conditional.accounts_woken(move.reaches)
                # The levels of an account that is behind may yet move to where this tick is.
                behind = (*self._queues, *self.progress.accounts)
                accounts.update(it for it in behind if day.conditional.watches(it, move.reaches))
                for account in sorted(accounts):
                    self._queue(account, exchange).moves.append(move)
                pieces += 1 + (len(behind) + len(accounts)) // _A_PIECE
                if pieces >= _A_STEP:
                    return True
        return False

    def _search(self, wall_time: int) -> None:
        """For the held orders whose time or market has come."""
        index, self._searched_at = self._flow.state.day.conditional, self._now
        if index.alarms and index.alarms[0][0] <= wall_time:
            self._queue_up(it for _, it in index.alarms.irange(maximum=(wall_time + 1, 0)))
        if self._market_version != self._router.market.version:
            self._market_version = self._router.market.version
            self._queue_up(self._ready(index.before_open, _TAKING_ORDERS))
        if index.arming:
            self._queue_up(self._ready(index.arming, None))

    def _ready(
        self, waiting: dict[int, dict[int, None]], statuses: Container[int] | None
    ) -> list[int]:
        """In the order in which they were handed in."""
        instruments, ids = self._flow.state.day.catalog.instruments, list[int]()
        for instrument, of_it in waiting.items():
            status = self._router.status(instruments[instrument])
            if status is not None and (statuses is None or status in statuses):
                ids += of_it.keys() - self._queued
        return sorted(ids)

    def _queue_up(self, ids: Iterable[int]) -> None:
        day = self._flow.state.day
        for held_id in ids:
            if held_id not in self._queued:
                self._queued.add(held_id)
                account, held = day.conditional.by_id[held_id]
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
            woken = self._flow.state.day.conditional.woken(account, move.reaches)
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
        if held_id not in day.conditional.by_id:
            return True
        account, held = day.conditional.by_id[held_id]
        is_idle = held.state != HeldOrder.WAITING or held.stage == HeldOrder.WATCHING
        if is_idle and not rules.has_expired(held, wall_time):
            return True
        latest = self.progress.latest(account, held)
        return self._take(account, held, rules.arm(day, self._router, latest, wall_time))

    def _show(self, held_id: int, move: _Move, wall_time: int) -> bool:
        day = self._flow.state.day
        if (found := day.conditional.by_id.get(held_id)) is None:
            return True
        account, old = found
        if (held := rules.hear(self.progress.latest(account, old), move.tick)) is None:
            return True
        if rules.is_met(held):
            return self._take(account, old, rules.arm(day, self._router, held, wall_time))
        self.progress.keep(account, old, held, move.seat)
        return True

    def _take(self, account: int, old: HeldOrder, step: rules.Step) -> bool:
        """False if it has to wait."""
        held, fires = step
        if last := mass_cancel.ended(self._flow.state.day, account, old):
            held, fires = last, False
        if fires:
            change = rules.fire(self._flow.state.day, self._router, account, held, self._now)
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
        for seat, heard in self._ticks_of.items():
            is_due = heard.marked_at is None or self._now - heard.marked_at >= _MARK_EVERY
            is_news = heard.number > state.seats[seat].last_tick and not heard.ticks
            if is_due and is_news and state.day.conditional.by_id and self._router.is_open(seat):
                heard.marked_at = self._now
                number = min(self._unfinished(seat), default=heard.number + 1) - 1
                number = max(number, heard.number - MAX_TICKS_REPLAYED)
                if number > state.seats[seat].last_tick:
                    self._flow.record(Record(ticks_watched=TicksWatched(seat=seat, number=number)))

    def _unfinished(self, seat: str) -> Iterator[int]:
        """The numbers of ticks whose effects are not all in the flow yet."""
        yield from self.progress.unrecorded(seat)
        for queue in (queue for its in self._queues.values() for queue in its.values()):
            moves = [queue.move] if queue.woken and queue.move else []
            moves += islice((move for move in queue.moves if move.seat == seat), 1)
            yield from (move.tick.number for move in moves if move.seat == seat)


def _reaches(heard: _SeatTicks, instrument: int, tick: Tick) -> list[Reach]:
    seen, heard.ranges[instrument] = heard.ranges.get(instrument), (tick.high, tick.low)
    reaches = []
    for which in rules.PRICES:
        if (price := rules.price_in(tick, which)) is not None:
            high = low = price
            if which == LAST and tick.HasField("high") and tick.HasField("low"):
                high = max(tick.high, price) if not seen or seen[0] != tick.high else price
                low = min(tick.low, price) if not seen or seen[1] != tick.low else price
            reaches += [((instrument, which, True), high), ((instrument, which, False), -low)]
    return reaches
