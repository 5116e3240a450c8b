"""The six promises, checked from the clients' own records and the exchange's own audit log."""

import asyncio
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeGuard
from urllib.parse import quote

import msgspec

import ydapi
from ydapi import Direction, Offset, OrderStatus, PositionDirection
from ydops.exchange import audit
from ydops.exchange.history import OrderState, order_states
from ydops.load import Call, Connect, Load
from ydproto.units import to_units

_EXAMPLES = 5
_FROM_EXCHANGE = 1000
_COUNT = re.compile(r"\d+(?:,\d{3})*")


@dataclass
class Story:
    """One account's day."""

    account: str
    calls: Sequence[Call]
    told: Sequence[ydapi.Event]
    """What its client was told as it happened."""
    retold: Sequence[ydapi.Event]
    """What a new client was told afterwards."""
    orders: Sequence[ydapi.Order]
    trades: Sequence[ydapi.Trade]
    positions: Sequence[ydapi.Position]
    failure: str = ""


class Promise(msgspec.Struct):
    name: str
    checked: str
    broken: int
    examples: list[str]


class Verdict(msgspec.Struct):
    passed: bool
    orders: int
    trades: int
    lost: int
    duplicated: int
    unanswered: int
    promises: list[Promise]


async def judge(load: Load, connect: Connect, audit_log: Path, unhealed: str = "") -> Verdict:
    """Stops the load. `unhealed` says why the cluster is not whole, if it is not."""
    return check(await gather(load, connect), read_audit(audit_log), unhealed)


async def gather(load: Load, connect: Connect) -> list[Story]:
    """Stops the load, and has each account's day told again."""
    await load.stop()
    stories = []
    for number, trader in enumerate(load.traders):
        failure = str(trader.failure or "")
        try:
            async with connect(number) as again:
                pass
            retold = [event async for event in again.events()]
        except ydapi.Error as error:
            retold, failure = [], failure or str(error)
        with suppress(TimeoutError):
            async with asyncio.timeout(10):
                while len(trader.events) < len(retold) and not trader.failure:
                    await asyncio.sleep(0.01)
        client = trader.client
        books = list(client.orders), list(client.trades), client.positions
        told = list(trader.events)
        stories.append(Story(client.account.id, trader.calls, told, retold, *books, failure))
    return stories


def read_audit(path: Path, offset: int = 0) -> list[audit.Event]:
    """With an `offset`, the lines after it, less the cancels of orders that came before it."""
    if not offset:
        return list(audit.read(path))
    decoder: msgspec.json.Decoder[audit.Event] = msgspec.json.Decoder(audit.Event)
    with path.open("rb") as file:
        file.seek(offset - 1)
        file.readline()
        events = [decoder.decode(line) for line in file if line.endswith(b"\n")]
    known = {event.sys_id for event in events if isinstance(event, audit.Order)}
    return [e for e in events if not isinstance(e, audit.Cancel) or e.sys_id in known]


def save(stories: Sequence[Story], folder: Path) -> None:
    """The clients' side of the evidence."""
    for story in stories:
        name = f"client-{quote(story.account, safe='')}.json"
        (folder / name).write_bytes(msgspec.json.encode(story))


def check(stories: Sequence[Story], events: Sequence[audit.Event], unhealed: str = "") -> Verdict:
    accounts = {story.account for story in stories}
    reached = [state for state in order_states(events) if state.order.account in accounts]
    by_local_id = {state.order.local_id: state for state in reached}
    calls = [call for story in stories for call in story.calls]
    orders = sum(not call.is_cancel for call in calls)
    own = {state.order.sys_id for state in reached} - {0}
    trades = [e for e in events if isinstance(e, audit.Trade) and (e.buy in own or e.sell in own)]
    notices = sum(len(story.told) for story in stories)
    lost = [fault for story in stories for fault in _lost(story, by_local_id)]
    duplicated = list(_duplicated(stories, reached))
    unanswered = [fault for story in stories for fault in _unanswered(story)]
    acts = sum(isinstance(event, audit.Order | audit.Cancel) for event in events)
    checks = [
        ("Nothing told is lost", f"{notices:,} notifications", lost),
        (
            "Exactly once",
            f"{len(calls):,} requests",
            duplicated + unanswered + list(_misanswered(stories, by_local_id)),
        ),
        ("One primary", f"{acts:,} acts at the exchange", list(_late_acts(events))),
        ("One story", f"{notices:,} notifications", [f for s in stories for f in _retold(s)]),
        (
            "The books match",
            f"{len(reached):,} orders, {len(trades):,} trades",
            [fault for story in stories for fault in _books(story, reached, trades)],
        ),
        (
            "It heals",
            f"{len(stories):,} clients and every host",
            [f"{s.account}: {s.failure}" for s in stories if s.failure]
            + ([unhealed] if unhealed else []),
        ),
    ]
    promises = [Promise(name, what, len(found), found[:_EXAMPLES]) for name, what, found in checks]
    passed = not any(promise.broken for promise in promises)
    counts = orders, len(trades), len(lost), len(duplicated), len(unanswered)
    return Verdict(passed, *counts, promises)


def add_up(verdicts: Sequence[Verdict]) -> Verdict:
    """Of loads that traded with different accounts."""
    promises = [
        Promise(
            parts[0].name,
            _add_up_counts([part.checked for part in parts]),
            sum(part.broken for part in parts),
            [example for part in parts for example in part.examples][:_EXAMPLES],
        )
        for parts in zip(*(verdict.promises for verdict in verdicts), strict=True)
    ]
    counts = {
        name: sum(getattr(verdict, name) for verdict in verdicts)
        for name in ("orders", "trades", "lost", "duplicated", "unanswered")
    }
    return Verdict(all(verdict.passed for verdict in verdicts), **counts, promises=promises)


def _add_up_counts(texts: Sequence[str]) -> str:
    columns = zip(*map(_COUNT.findall, texts), strict=True)
    return _COUNT.sub(
        lambda _: f"{sum(int(n.replace(',', '')) for n in next(columns)):,}", texts[0]
    )


def _is_placed(order: ydapi.Order) -> bool:
    return order.status != OrderStatus.REJECTED or order.error_no > _FROM_EXCHANGE


def _lost(story: Story, reached: dict[int, OrderState]) -> Iterator[str]:
    kept = {(e.order.local_id, e.order.order_ref) for e in story.retold if _is_order(e)}
    kept_trades = {e.trade for e in story.retold if isinstance(e, ydapi.TradeEvent)}
    for order in story.orders:
        if (order.local_id, order.order_ref) not in kept:
            yield f"{story.account}: the cluster has forgotten order {order.order_ref}"
        elif _is_placed(order) and order.local_id not in reached:
            yield f"{story.account}: order {order.order_ref} never reached the exchange"
    for trade in story.trades:
        if trade not in kept_trades:
            yield f"{story.account}: the cluster has forgotten trade {trade.trade_id}"


def _duplicated(stories: Sequence[Story], reached: Sequence[OrderState]) -> Iterator[str]:
    for local_id, times in Counter(state.order.local_id for state in reached).items():
        if times > 1:
            yield f"order {local_id} reached the exchange {times} times"
    for story in stories:
        made = {call.order_ref for call in story.calls}
        for ref, times in Counter(order.order_ref for order in story.orders).items():
            if times > 1 and ref in made:
                yield f"{story.account}: order {ref} was taken {times} times"


def _unanswered(story: Story) -> Iterator[str]:
    for call in story.calls:
        if call.answered_at is None:
            what = "the cancel of order" if call.is_cancel else "order"
            yield f"{story.account}: {what} {call.order_ref} has no answer"


def _misanswered(stories: Sequence[Story], reached: dict[int, OrderState]) -> Iterator[str]:
    for story in stories:
        for call in story.calls:
            if call.answered_at is not None and call.answer_ref != call.order_ref:
                yield f"{story.account}: order {call.order_ref} came back as {call.answer_ref}"
        for order in story.orders:
            if not _is_placed(order) and order.local_id in reached:
                yield f"{story.account}: order {order.order_ref} was rejected, and yet placed"


def _late_acts(events: Sequence[audit.Event]) -> Iterator[str]:
    newest: Counter[str] = Counter()
    for event in events:
        if isinstance(event, audit.Order | audit.Cancel):
            if event.epoch < (opened := newest[event.seat]):
                yield f"{event.node} acted in epoch {event.epoch}, after epoch {opened} had opened"
            newest[event.seat] = max(opened, event.epoch)


def _retold(story: Story) -> Iterator[str]:
    for number, (told, retold) in enumerate(zip_longest(story.told, story.retold), 1):
        if told is None or told.number != number:
            yield f"{story.account}: notification {number} is missing or out of its place"
            return
        if msgspec.to_builtins(told) != msgspec.to_builtins(retold):
            yield f"{story.account}: notification {number} was {told}, and is now {retold}"


def _books(
    story: Story, reached: Sequence[OrderState], trades: Sequence[audit.Trade]
) -> Iterator[str]:
    theirs = [state for state in reached if state.order.account == story.account]
    yield from differences(
        f"{story.account}'s order",
        {
            o.local_id: (o.instrument, o.direction, o.offset, o.volume, o.status, o.traded)
            for o in story.orders
            if _is_placed(o)
        },
        {
            o.local_id: (o.instrument, o.direction, o.offset, o.volume, state.status, state.traded)
            for state in theirs
            for o in [state.order]
        },
    )
    own = {state.order.sys_id: state.order for state in theirs if state.order.sys_id}
    fills = [
        (trade, own[side]) for trade in trades for side in (trade.buy, trade.sell) if side in own
    ]
    yield from differences(
        f"{story.account}'s count of trade",
        Counter((t.trade_id, t.local_id, to_units(t.price), t.volume) for t in story.trades),
        Counter((t.trade_id, order.local_id, to_units(t.price), t.volume) for t, order in fills),
    )
    held: defaultdict[tuple[str, bool], int] = defaultdict(int)
    for position in story.positions:
        held[position.instrument, position.direction == PositionDirection.LONG] += position.volume
    yield from differences(f"{story.account}'s position", held, positions_from(fills))


def positions_from(fills: Sequence[tuple[audit.Trade, audit.Order]]) -> dict[tuple[str, bool], int]:
    """Lots by instrument and by whether they are long."""
    lots: defaultdict[tuple[str, bool], int] = defaultdict(int)
    for trade, order in fills:
        opening = order.offset == Offset.OPEN
        long = opening == (order.direction == Direction.BUY)
        lots[order.instrument, long] += trade.volume if opening else -trade.volume
    return {key: volume for key, volume in lots.items() if volume}


def differences(
    what: str, ours: Mapping[Any, object], theirs: Mapping[Any, object]
) -> Iterator[str]:
    for key in sorted(ours.keys() | theirs.keys()):
        if ours.get(key) != theirs.get(key):
            yield f"{what} {key} is {ours.get(key)} here and {theirs.get(key)} at the exchange"


def _is_order(event: ydapi.Event) -> TypeGuard[ydapi.OrderEvent]:
    return isinstance(event, ydapi.OrderEvent)
