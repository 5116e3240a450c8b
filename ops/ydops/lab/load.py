"""Traders that keep a cluster busy, and that record all that they ask and are told."""

import asyncio
import math
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from itertools import count, pairwise
from typing import TypeVar, cast

import msgspec

import ydapi
from ydapi import (
    Direction,
    Hedge,
    Offset,
    OrderFlag,
    OrderStatus,
    OrderType,
    PositionDate,
    PositionDirection,
)
from ydops.exchange import audit

Connect = Callable[[int], AbstractAsyncContextManager[ydapi.Client]]
_Answer = TypeVar("_Answer")
_MAX_WORKING = 20
_RUSH_LANES = 32
_OTHERS_LANES = 2
_TYPES = (*[OrderType.LIMIT] * 7, OrderType.FAK, OrderType.FOK, OrderType.MARKET)


class Terms(msgspec.Struct, frozen=True, gc=False):
    """An order as it must reach the exchange. The fields are named as in the audit log.

    None stands for what a protection leaves to the server."""

    instrument: str
    direction: int
    offset: int
    price: float | None
    volume: int | None
    type: int | None = OrderType.LIMIT
    hedge: int = Hedge.SPECULATION
    flag: int = OrderFlag.NORMAL
    min_volume: int = 0
    trigger_type: int = 0
    trigger_price: float = 0.0
    attribute: int = 0
    instrument2: str = ""
    detail_id: int = 0

    @classmethod
    def of(cls, order: ydapi.NewOrder) -> "Terms":
        return cls(
            order.combination or order.instrument,
            order.direction,
            order.offset,
            0.0 if order.type == OrderType.MARKET else order.price,
            order.volume,
            order.type,
            order.hedge,
            order.flag,
            order.min_volume,
            order.trigger_type,
            order.trigger_price,
            int(order.good_in_session),
            order.instrument2,
            order.detail_id,
        )

    def differences(self, line: audit.Order) -> list[str]:
        found = []
        for name in self.__struct_fields__:
            asked, got = getattr(self, name), getattr(line, name)
            if asked is not None and name.endswith("price"):
                asked, got = round(asked, 6), round(got, 6)
            if asked is not None and asked != got:
                found.append(f"{name} {got} for {asked}")
        return found


class Call(msgspec.Struct, gc=False):
    """A client's own record of a request and its answer. Times are on the monotonic clock."""

    order_ref: int
    is_cancel: bool
    sent_at: float
    answered_at: float | None = None
    answer_ref: int | None = None
    error_no: int = 0
    kind: str = "order"
    """What it places or cancels: "order", "quote", "held", or "all"."""
    terms: tuple[Terms, ...] = ()
    """The terms of its order. A quote has two: the bid, and then the ask."""

    @property
    def is_order(self) -> bool:
        return self.kind == "order" and not self.is_cancel

    def terms_of(self, order: ydapi.Order) -> Terms:
        return self.terms[self.kind == "quote" and order.direction == Direction.SELL]


def notifications(client: ydapi.Client) -> AsyncIterator[ydapi.Notification]:
    return cast(AsyncIterator[ydapi.Notification], client.events(ydapi.Notification))


def is_unrecorded(order: ydapi.Order) -> bool:
    """True if a failover lost the order before it was in the flow. Only its sender is told."""
    return order.local_id == 0 and order.status == OrderStatus.REJECTED


class Trader:
    """Opens, closes and cancels around a price, with several requests under way at a time."""

    is_regular = True
    """True if its orders are seldom refused, so that they show whether the cluster is trading."""

    def __init__(self, client: ydapi.Client, prices: Mapping[str, float], seed: str) -> None:
        self.client = client
        self.calls: list[Call] = []
        self.events: list[ydapi.Notification] = []
        self.failure: ydapi.Error | None = None
        self.stopping = False
        self._prices = prices
        self._followed: set[str] = set()
        self._random = random.Random(seed)
        self._refs = count(max(client.max_order_refs.values(), default=0) + 1)
        self._working: list[ydapi.Order] = []

    def answer_times(self) -> list[float]:
        """When its orders were answered, on the monotonic clock."""
        return sorted(c.answered_at for c in self.calls if c.answered_at and c.is_order)

    async def follow(self, *instruments: str) -> None:
        """Trades these instruments around their last price from now on."""
        await self.client.subscribe(*instruments)
        self._followed.update(instruments)

    async def listen(self) -> None:
        try:
            async for event in notifications(self.client):
                if not (isinstance(event, ydapi.OrderEvent) and is_unrecorded(event.order)):
                    self.events.append(event)
        except ydapi.Error as error:
            self.failure = error

    async def rush(self, orders: int, seconds: float = 120) -> None:
        """Sends about that many more orders, as fast as they are answered."""
        goal = len(self.client.orders) + orders
        async with asyncio.timeout(seconds):
            await asyncio.gather(*(self.trade(0, goal) for _ in range(_RUSH_LANES)))

    async def trade(self, pause: float, goal: float = math.inf) -> None:
        while not (self.stopping or self.failure) and len(self.client.orders) < goal:
            if len(self._working) > self._random.randrange(_MAX_WORKING):
                await self._cancel(self._working.pop(self._random.randrange(len(self._working))))
            else:
                await self._order()
            await asyncio.sleep(pause * 2 * self._random.random())

    async def cancel_the_rest(self) -> None:
        await asyncio.gather(*map(self._cancel, self._working))

    async def place(self, order: ydapi.NewOrder) -> ydapi.Order | None:
        """Sends an order. Returns None if it was refused, and then `calls` has the error."""
        call = self._new_call(Terms.of(order))
        order.order_ref = call.order_ref
        return self._keep(await self._ask(call, self.client.send_order(order)))

    async def _order(self) -> None:
        terms = self._terms(self._random.choice(list(self._prices)))
        await self.place(ydapi.NewOrder(*terms, self._random.choice(_TYPES)))

    def _terms(self, instrument: str) -> tuple[str, Direction, Offset, float, int]:
        choose = self._random.choice
        direction, offset, volume = choose(list(Direction)), Offset.OPEN, choose((1, 1, 2, 3))
        closable = [p for p in self.client.positions if p.instrument == instrument and p.closable]
        if closable and (self._random.random() < 0.5 or sum(p.volume for p in closable) > 50):
            position = choose(closable)
            long = position.direction == PositionDirection.LONG
            direction, volume = Direction(long), min(volume, position.closable)
            offset = Offset.CLOSE_TODAY if position.date == PositionDate.TODAY else Offset.CLOSE
        return instrument, direction, offset, self._price(instrument, direction), volume

    def _centre(self, instrument: str) -> float:
        tick = self.client.tick(instrument) if instrument in self._followed else None
        return (tick and tick.last) or self._prices[instrument]

    def _price(self, instrument: str, direction: Direction) -> float:
        """A price near the market that crosses none of the account's own working orders."""
        tick = self.client.instruments[instrument].tick
        steps = round(self._centre(instrument) / tick) + self._random.randint(-3, 3)
        for own in self._working:
            is_against = own.instrument == instrument and own.direction != direction
            if is_against and not (own.finished or own.flag):
                theirs = round(own.price / tick)
                is_buying = direction == Direction.BUY
                steps = min(steps, theirs - 1) if is_buying else max(steps, theirs + 1)
        return steps * tick

    def _new_call(self, *terms: Terms, kind: str = "order") -> Call:
        return Call(next(self._refs), False, time.monotonic(), kind=kind, terms=terms)

    def _keep(self, order: ydapi.Order | None) -> ydapi.Order | None:
        if order and order.status == OrderStatus.QUEUING:
            self._working.append(order)
        return order

    async def _cancel(self, order: ydapi.Order) -> None:
        if order.status == OrderStatus.QUEUING:
            call = Call(order.order_ref, True, time.monotonic())
            await self._ask(call, self.client.cancel_order(order))

    async def _ask(self, call: Call, request: Awaitable[_Answer]) -> _Answer | None:
        """Awaits and records a request. Returns None if it was refused or the client failed."""
        self.calls.append(call)
        answer = named = None
        try:
            answer = await request
        except ydapi.Rejected as rejection:
            named, call.error_no = rejection.order, rejection.error_no
        except ydapi.Error as error:
            self.failure = error
            return None
        call.answered_at = time.monotonic()
        call.answer_ref = getattr(answer or named, "order_ref", None)
        return answer


class Load:
    def __init__(self, traders: Sequence[Trader], lanes: int, pause: float) -> None:
        self.traders = traders
        self.regulars = [trader for trader in traders if trader.is_regular]
        self._listeners = [asyncio.create_task(trader.listen()) for trader in traders]
        self._lanes_each, self._pause = lanes, pause
        self._other_work: list[Callable[[], Awaitable[None]]] = []
        self._has_stopped = False
        self._start()

    def repeat(self, work: Callable[[], Awaitable[None]]) -> None:
        """Runs `work` again and again while the traders trade, and never cuts it short."""
        self._other_work.append(work)
        self._lanes.append(asyncio.create_task(self._repeat(work)))

    async def _repeat(self, work: Callable[[], Awaitable[None]]) -> None:
        while not self._is_halted:
            await work()

    def _start(self) -> None:
        self._is_halted = False
        self._lanes = [asyncio.create_task(self._repeat(work)) for work in self._other_work]
        for trader in self.traders:
            trader.stopping = False
            for _ in range(self._lanes_each if trader.is_regular else _OTHERS_LANES):
                self._lanes.append(asyncio.create_task(trader.trade(self._pause)))

    async def _halt(self, seconds: float) -> None:
        self._is_halted = True
        for trader in self.traders:
            trader.stopping = True
        await _wait(self._lanes, seconds)

    @asynccontextmanager
    async def paused(self, seconds: float) -> AsyncIterator[None]:
        """Keeps every trader still, with no request under way, for the length of the block."""
        await self._halt(seconds)
        if not all(lane.done() for lane in self._lanes):
            raise TimeoutError
        try:
            yield
        finally:
            self._start()

    @property
    def answered(self) -> int:
        return sum(len(trader.client.orders) for trader in self.traders)

    async def rush(self, orders: int) -> None:
        each = orders // len(self.regulars)
        await asyncio.gather(*(trader.rush(each) for trader in self.regulars))

    async def until_each_has_traded(self, orders: int, seconds: float = 60) -> None:
        """Waits until the exchange has taken that many more orders from each regular trader."""
        async with asyncio.timeout(seconds):
            for trader, start in [(trader, len(trader.calls)) for trader in self.regulars]:
                while not trader.failure and orders > sum(
                    call.answered_at is not None and call.is_order and not call.error_no
                    for call in trader.calls[start:]
                ):
                    await asyncio.sleep(0.02)

    def gap_ms(self, since: float = 0.0) -> float:
        """The longest wait between two answered orders that any one trader saw."""
        times = (trader.answer_times() for trader in self.regulars)
        waits = (after - before for t in times for before, after in pairwise(t) if after > since)
        return round(max(waits, default=0.0) * 1000, 1)

    async def stop(self, seconds: float = 30) -> None:
        """Stops and cancels, so that the books stand still. What hangs stays unanswered."""
        if self._has_stopped:
            return
        self._has_stopped = True
        await self._halt(seconds)
        self._lanes += [asyncio.create_task(trader.cancel_the_rest()) for trader in self.traders]
        await _wait(self._lanes, seconds)

    def abandon(self) -> None:
        for task in (*self._lanes, *self._listeners):
            task.cancel()


async def _wait(tasks: Sequence[asyncio.Task[None]], seconds: float) -> None:
    done, _ = await asyncio.wait(tasks, timeout=seconds)
    for task in done:
        task.result()


@asynccontextmanager
async def running(
    connect: Connect,
    accounts: int,
    *,
    prices: Mapping[str, float] | None = None,
    lanes: int = 2,
    pause: float = 0.005,
    seed: int = 0,
    trader: Callable[[ydapi.Client, Mapping[str, float], str], Trader] = Trader,
) -> AsyncIterator[Load]:
    """Runs a trader for each account. `prices` names the instruments; by default, the first few."""
    async with AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(connect(n)) for n in range(accounts)]
        prices = prices or {
            instrument.id: instrument.pre_settlement or 1000 * instrument.tick
            for instrument in list(clients[0].instruments.values())[:4]
        }
        traders = [trader(client, prices, f"{seed}/{n}") for n, client in enumerate(clients)]
        load = Load(traders, lanes, pause)
        stack.callback(load.abandon)
        yield load
