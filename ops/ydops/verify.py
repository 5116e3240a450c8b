"""`ydctl verify`: the copies of the flow against each other, and the flow against the exchange.

It reads the data folders and the audit log, so it works whether or not the cluster is running.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import combinations

import msgspec

from ydcluster.config import DEFAULT_SEAT as SEAT_NAME
from ydcluster.config import Config
from ydops.exchange import audit
from ydops.exchange.folder import AUDIT
from ydops.exchange.history import order_states, report_counts
from ydops.promises import differences, positions_from
from ydproto.enums import OrderStatus, OrderType, PositionDirection
from ydproto.errors import ErrorNo, SetupError
from ydproto.generated.flow_pb2 import Record, Records
from ydproto.units import to_units
from ydserver.trading.apply import apply
from ydserver.trading.orders import Order
from ydserver.trading.state import State
from ydstorage.batch import Damaged, Point
from ydstorage.store import Store

MAX_PROBLEMS = 50

_SETTLE_SECONDS = 3.0
"""How long a running cluster gets to book what the exchange has just done."""


class Copy(msgspec.Struct):
    epoch: int
    last_seq: int


class Findings(msgspec.Struct):
    ok: bool
    logs: dict[str, Copy]
    orders: int
    trades: int
    problems: list[str]


class _Replay:
    """The flow's own account of what the exchange did."""

    def __init__(self, store: Store) -> None:
        self.state = State()
        self.orders: dict[int, Order] = {}
        self.fills: Counter[tuple[int, int, int, int]] = Counter()
        self._store = store

    def catch_up(self, report: int) -> None:
        deadline = time.monotonic() + _SETTLE_SECONDS
        while True:
            for batch in self._store.scan(self.state.seq + 1):
                for record in Records.FromString(batch.payload).records:
                    self._apply(record)
                if self.state.last_report > report:
                    return  # a busy cluster never lets us reach the end
            if self.state.last_report >= report or time.monotonic() > deadline:
                return
            time.sleep(0.05)

    def _apply(self, record: Record) -> None:
        apply(self.state, record)
        if record.HasField("order_entered"):
            if live := self.state.live.get(record.order_entered.local_id):
                self.orders[live.order.local_id] = live.order
        elif record.HasField("traded"):
            fill = record.traded
            self.fills[fill.trade_id, fill.local_id, fill.price, fill.volume] += 1


def verify(config: Config) -> Findings:
    problems, stores, ends = [], {}, {}
    with ExitStack() as held:
        for name, host in config.hosts.items():
            try:
                store = held.enter_context(Store.open(host.data, host.identity, readonly=True))
                ends[name] = max(store.check().epochs, default=Point(0, 0))
                stores[name] = store
            except Damaged as error:
                problems.append(f"{host.data} is damaged: {error}")
            except SetupError as error:
                problems.append(str(error).splitlines()[0])
        for one, other in combinations(stores, 2):
            if seq := _first_conflict(stores[one], stores[other]):
                problems.append(f"the logs of {one} and {other} differ from record {seq} on")
        orders = trades = 0
        if stores:
            replay = _Replay(stores[max(stores, key=ends.__getitem__)])
            problems += _against_exchange(config, replay)
            orders, trades = len(replay.orders), len({fill[0] for fill in replay.fills})
    logs = {name: Copy(*end) for name, end in ends.items()}
    return Findings(not problems, logs, orders, trades, problems[:MAX_PROBLEMS])


def _first_conflict(one: Store, other: Store) -> int | None:
    """A deposed primary's uncommitted tail is no conflict: it is cut when that node rejoins."""
    committed = min(one.marks().committed, other.marks().committed)
    for ours, theirs in zip(one.scan(), other.scan(), strict=False):
        if ours.data != theirs.data:
            return ours.first if ours.epoch == theirs.epoch or ours.first <= committed else None
    return None


def _against_exchange(config: Config, replay: _Replay) -> Iterator[str]:
    path = config.exchange.folder / AUDIT
    made = _reports_made(list(audit.read(path)))
    replay.catch_up(made)
    booked = replay.state.last_report
    events = list(audit.read(path))  # again: under load, the flow has run past the first reading
    if booked < made:
        yield f"the exchange has made {made} reports, and only {booked} are booked"
    if booked > _reports_made(events):
        yield f"{booked} reports are booked, and the exchange has made {_reports_made(events)}"
    arrivals = Counter(e.local_id for e in events if isinstance(e, audit.Order) and _ours(e))
    for local_id, times in arrivals.items():
        order = replay.orders.get(local_id)
        if times > 1:
            yield f"order {local_id} reached the exchange {times} times"
        if order and order.error_no == ErrorNo.CANNOT_SEND_TO_EXCHANGE:
            yield f"order {local_id} was rejected as never placed, and the exchange has it"
    yield from _compare_books(replay, events)


def _compare_books(replay: _Replay, events: Sequence[audit.Event]) -> Iterator[str]:
    state = replay.state
    theirs = order_states(events, {SEAT_NAME: state.last_report})
    yield from differences(
        "order",
        {
            local_id: (
                state.traders[o.key[0]].account.id,
                state.instruments[o.instrument].id,
                *(o.direction, o.offset, 0 if o.type == OrderType.MARKET else o.price),
                *(o.volume, o.status, o.traded),
            )
            for local_id, o in replay.orders.items()
            if o.status != OrderStatus.ACCEPTED and o.error_no != ErrorNo.CANNOT_SEND_TO_EXCHANGE
        },
        {
            o.local_id: (
                *(o.account, o.instrument, o.direction, o.offset, to_units(o.price)),
                *(o.volume, told.status, told.traded),
            )
            for told in theirs
            for o in [told.order]
        },
    )
    own = {told.order.sys_id: told.order for told in theirs if told.order.sys_id}
    fills = defaultdict(list)
    for trade in (event for event in events if isinstance(event, audit.Trade)):
        for side, report in ((trade.buy, trade.buy_report), (trade.sell, trade.sell_report)):
            if side in own and report <= state.last_report:
                fills[own[side].account].append((trade, own[side]))
    yield from differences(
        "the count of trade",
        replay.fills,
        Counter(
            (trade.trade_id, order.local_id, to_units(trade.price), trade.volume)
            for of_account in fills.values()
            for trade, order in of_account
        ),
    )
    for trader in state.traders:
        held: Counter[tuple[str, bool]] = Counter()
        for position in trader.books.positions.values():
            long = position.direction == PositionDirection.LONG
            held[position.instrument.id, long] += position.volume
        account = trader.account.id
        yield from differences(f"{account}'s position", +held, positions_from(fills[account]))


def _ours(order: audit.Order) -> bool:
    return order.seat == SEAT_NAME


def _reports_made(events: Sequence[audit.Event]) -> int:
    return max((counts.get(SEAT_NAME, 0) for _, counts in report_counts(events)), default=0)
