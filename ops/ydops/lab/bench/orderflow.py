"""A load of resting orders, cancels and fills, shaped like an exchange's real order flow.

The shape was measured on the 42,776 requests of continuous trading in two Shanghai stocks, 601825
and 605580, on 11 July 2023, with 100 shares counted as a lot. That data names no accounts and has
no positions, so accounts and instruments are drawn evenly, and every order opens. Its 56% of
buys would drive a price to its limit in a long run, so here buys and sells are equally likely.
"""

import asyncio
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from random import Random
from typing import NamedTuple

import ydapi
from ydapi import Direction, Offset
from ydops.lab.bench.results import Requests

CANCEL_SHARE, TAKING_SHARE = 0.21, 0.31
"""Of all requests: the cancels, and the orders that trade on arrival. The others rest."""

# Each distribution is given by its values at these quantiles, and is geometric in between.
QUANTILES = (0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 1)
RESTING_LOTS = (1, 1, 3, 7, 17, 41, 200, 500)
TAKING_LOTS = (1, 1, 2, 5, 13, 34, 200, 500)
RESTING_TICKS = (1, 1, 1, 2, 7, 30, 157, 160)
"""From a resting order's price to the best price on the other side."""
CANCEL_AGES = (1, 25, 90, 420, 2500, 9300, 26_000, 30_000)
"""From an order to its cancel, in requests for that instrument."""

_TAKEN_TICKS = 2
"""How far beyond the best price an order goes to be filled. What is left of it rests."""
_MAX_TICKS = 300
"""From the first price, either way. The bench's instruments allow 320."""


class NewOrder(NamedTuple):
    number: int
    account: int
    instrument: int
    direction: Direction
    ticks: int
    """From the instrument's first price."""
    volume: int


class Cancel(NamedTuple):
    number: int
    """The order's."""
    account: int


@dataclass(slots=True)
class _Resting:
    order: NewOrder
    placed_at: int
    left: int


class _Book:
    """One instrument's resting orders, as they are if the requests arrive in turn."""

    def __init__(self) -> None:
        self.requests = 0
        self.by_age: list[_Resting] = []
        self._last = 0
        self._sides: tuple[list[_Resting], list[_Resting]] = [], []
        """By direction. The order that trades next is the last."""

    def best_against(self, direction: Direction) -> int:
        others = self._sides[1 - direction]
        return others[-1].order.ticks if others else self._last

    def price_to_fill(self, direction: Direction, volume: int) -> int:
        best = ticks = self.best_against(direction)
        for resting in reversed(self._sides[1 - direction]):
            if volume <= 0 or abs(resting.order.ticks - best) > _TAKEN_TICKS:
                break
            ticks, volume = resting.order.ticks, volume - resting.left
        return ticks

    def add(self, order: NewOrder) -> None:
        others, left = self._sides[1 - order.direction], order.volume
        while left and others and _sign(order) * (order.ticks - others[-1].order.ticks) >= 0:
            resting = others[-1]
            traded, self._last = min(left, resting.left), resting.order.ticks
            left, resting.left = left - traded, resting.left - traded
            if not resting.left:
                self._remove(resting)
        if left:
            side, new = self._sides[order.direction], _Resting(order, self.requests, left)
            side.insert(bisect_left(side, _priority(new), key=_priority), new)
            self.by_age.append(new)

    def cancel(self, age: int) -> NewOrder:
        """Removes the newest order that has that age or more, or else the oldest."""
        place = bisect_right(self.by_age, self.requests - age, key=_placed_at)
        resting = self.by_age[max(place - 1, 0)]
        self._remove(resting)
        return resting.order

    def _remove(self, resting: _Resting) -> None:
        side = self._sides[resting.order.direction]
        del side[bisect_left(side, _priority(resting), key=_priority)]
        del self.by_age[bisect_left(self.by_age, resting.placed_at, key=_placed_at)]


def _sign(order: NewOrder) -> int:
    return 1 if order.direction == Direction.BUY else -1


def _priority(resting: _Resting) -> tuple[int, int]:
    return _sign(resting.order) * resting.order.ticks, -resting.placed_at


def _placed_at(resting: _Resting) -> int:
    return resting.placed_at


def _draw(rng: Random, values: Sequence[int]) -> int:
    quantile = rng.random()
    above = bisect_right(QUANTILES, quantile)
    share = (quantile - QUANTILES[above - 1]) / (QUANTILES[above] - QUANTILES[above - 1])
    return round(float(values[above - 1] * (values[above] / values[above - 1]) ** share))


def requests(accounts: int, instruments: int, seed: int = 0) -> Iterator[NewOrder | Cancel]:
    """An endless series. An account keeps to one side of an instrument, so it never self-trades."""
    rng, books = Random(seed), [_Book() for _ in range(instruments)]
    for number in count():
        instrument, kind = rng.randrange(instruments), rng.random()
        book = books[instrument]
        book.requests += 1
        if kind < CANCEL_SHARE and book.by_age:
            order = book.cancel(_draw(rng, CANCEL_AGES))
            yield Cancel(order.number, order.account)
            continue
        direction = Direction.BUY if rng.random() < 0.5 else Direction.SELL
        if kind > 1 - TAKING_SHARE:
            volume = _draw(rng, TAKING_LOTS)
            ticks = book.price_to_fill(direction, volume)
        else:
            volume, away = _draw(rng, RESTING_LOTS), _draw(rng, RESTING_TICKS)
            ticks = book.best_against(direction) + (-away if direction == Direction.BUY else away)
        account = rng.randrange((instrument + direction) % 2, accounts, 2)
        ticks = min(max(ticks, -_MAX_TICKS), _MAX_TICKS)
        order = NewOrder(number, account, instrument, direction, ticks, volume)
        book.add(order)
        yield order


class OrderFlow:
    """Sends those requests through ydapi, with one client for each account."""

    def __init__(self, clients: Sequence[ydapi.Client]) -> None:
        self._clients = clients
        self._instruments = list(clients[0].instruments.values())
        self._source = requests(len(clients), len(self._instruments))
        self._ready: deque[NewOrder | Cancel] = deque()
        self._answers: dict[int, asyncio.Future[ydapi.Order]] = {}
        self._cancels = self._late_cancels = 0

    def prepare(self, requests: int) -> None:
        """Works out that many requests now, so that the time for it is not measured."""
        self._ready.extend(islice(self._source, max(requests - len(self._ready), 0)))

    async def send_next(self) -> None:
        request = self._ready.popleft() if self._ready else next(self._source)
        client = self._clients[request.account]
        if isinstance(request, Cancel):
            await self._cancel(client, await self._answers.pop(request.number))
            return
        answer = self._answers[request.number] = asyncio.get_running_loop().create_future()
        instrument = self._instruments[request.instrument]
        price = (instrument.pre_settlement or 0) + request.ticks * instrument.tick
        terms = instrument.id, request.direction, Offset.OPEN, price, request.volume
        answer.set_result(await client.insert_order(*terms))

    async def _cancel(self, client: ydapi.Client, order: ydapi.Order) -> None:
        self._cancels += 1
        try:
            await client.cancel_order(order)
        except ydapi.Rejected:
            # Requests of different accounts can overtake each other, and fill the order first.
            self._late_cancels += 1

    def sent(self) -> Requests:
        orders = [order for client in self._clients for order in client.orders]
        return Requests(
            accounts=len(self._clients),
            instruments=len(self._instruments),
            orders=len(orders),
            working=sum(not order.finished for order in orders),
            cancels=self._cancels,
            late_cancels=self._late_cancels,
            fills=sum(len(client.trades) for client in self._clients),
        )
