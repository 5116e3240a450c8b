"""Clients that count their notifications and keep none, so that they can fill or read any day.

`python -m ydops.lab.bench.bulk_client client.ini ACCOUNT` reads that account's day from its start,
with the password on standard input.
"""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from itertools import islice
from pathlib import Path

import uvloop

from ydapi import Config, Direction, Hedge, Offset, OrderType
from ydapi.log import Log
from ydapi.protocol.state import LoginOptions, SessionState
from ydapi.transport.dialer import Dialer
from ydops.lab.bench.cluster import PRICE, terms
from ydops.lab.bench.measure import PATIENCE, within
from ydops.lab.scratch import ScratchCluster
from ydproto import layouts, wire
from ydproto.clock import now
from ydproto.errors import SetupError
from ydproto.layouts import OrderBody, OrderNotice
from ydproto.wire import HEADER_SIZE, Down, Up

_IN_FLIGHT = 1024
_STRETCH = 5000
"""Each side opens positions with this many orders, and then closes them with as many."""
_LOWEST_PRICE = PRICE - 300
_ERROR, _ANSWERS = map(OrderNotice._fields.index, ("error_no", "answers"))


class _CountingState(SessionState):
    trades = rejected = 0

    def receive(self, *frames: bytes) -> None:
        for frame in frames:
            if len(frame) >= HEADER_SIZE:
                self._count(frame)

    def _count(self, frame: bytes) -> None:
        _, client, kind, number, _ = wire.DOWN_HEADER.unpack_from(frame)
        if not number:
            super().receive(frame)
            return
        self.notifications, self._last_notification = number, frame
        if kind == Down.TRADE:
            self.trades += 1
        elif kind == Down.ORDER and client == self.login.client:
            notice = layouts.ORDER_NOTICE.unpack_from(frame, HEADER_SIZE)
            if notice[_ANSWERS]:
                self.requests.remove(notice[_ANSWERS])
                self.rejected = self.rejected or notice[_ERROR]


class BulkClient:
    def __init__(self, client_ini: Path, account: str, password: str, quick: bool) -> None:
        config = Config.load(client_ini)
        self.state = _CountingState(
            account, password, True, lambda *_: None, LoginOptions(quick=quick)
        )
        self.longest_wait = 0.0
        """The most seconds for which it has waited for a notification since its login."""
        self._news = asyncio.Event()
        self._failure: Exception | None = None
        self.dialer = Dialer(config, self.state, self._news.set, self._fail, Log(config.log_dir))

    async def until(self, condition: Callable[[], object]) -> None:
        """Waits for the condition, for as long as notifications keep coming."""
        while not condition():
            told, since = self.state.notifications, time.monotonic()
            async with within(PATIENCE, "a notification"):
                while told == self.state.notifications and not condition():
                    if self._failure:
                        raise self._failure
                    self._news.clear()
                    await self._news.wait()
            self.longest_wait = max(self.longest_wait, time.monotonic() - since)
            if self.state.rejected:
                raise SetupError(f"An order was rejected with error {self.state.rejected}.")

    async def send(self, bodies: Iterable[bytes], trades: int = 0) -> None:
        """Sends orders. Returns once all are answered, and that many more trades are told."""
        state, rest = self.state, iter(bodies)
        unanswered, goal = state.requests.unanswered, state.trades + trades
        while some := list(islice(rest, _IN_FLIGHT - len(unanswered))):
            made_at = now()
            for body in some:
                state.request(Up.ORDER, body, made_at)
            self.dialer.send()
            await self.until(lambda: len(unanswered) <= _IN_FLIGHT // 2)
        await self.until(lambda: not unanswered and state.trades >= goal)

    def _fail(self, failure: Exception) -> None:
        self._failure = failure
        self._news.set()


@asynccontextmanager
async def logged_in(
    client_ini: Path, account: str, password: str, quick: bool = True
) -> AsyncIterator[BulkClient]:
    client = BulkClient(client_ini, account, password, quick)
    state = client.state
    try:
        await client.until(lambda: state.day and state.notifications >= state.login.notifications)
        client.longest_wait = 0
        yield client
    finally:
        client.dialer.close()
        await asyncio.gather(*client.dialer.tasks, return_exceptions=True)


def _body(ref: int, direction: Direction, offset: Offset, price: int, kind: OrderType) -> bytes:
    body = OrderBody(ref, direction, offset, Hedge.SPECULATION, 0, price, 1, 1, kind)
    return layouts.ORDER.pack(*body)


def resting(orders: int, instruments: Sequence[int]) -> Iterator[bytes]:
    """Bids at a hundred prices that nothing reaches."""
    for n in range(orders):
        ref, price = instruments[n % len(instruments)], _LOWEST_PRICE + n % 100
        yield _body(ref, Direction.BUY, Offset.OPEN, price, OrderType.LIMIT)


async def trade(
    sides: Sequence[BulkClient], orders: int, instruments: Sequence[int], traded_percent: int
) -> AsyncIterator[int]:
    """Two accounts open positions and close them again. Yields each stretch's count of orders."""
    directions = Direction.BUY, Direction.SELL
    while orders > 0:
        each = min(_STRETCH, (orders + 3) // 4)
        trades = each * traded_percent // 100
        for offset, order in ((Offset.OPEN, directions), (Offset.CLOSE_TODAY, directions[::-1])):
            stretches = (_stretch(d, offset, each, instruments, traded_percent) for d in order)
            await asyncio.gather(
                *(side.send(its, trades) for side, its in zip(sides, stretches, strict=True))
            )
        orders -= 4 * each
        yield 4 * each


def _stretch(
    direction: Direction, offset: Offset, orders: int, instruments: Sequence[int], percent: int
) -> Iterator[bytes]:
    for number in range(orders):
        price, kind = terms(direction, number, percent)
        ref = instruments[number % len(instruments)]
        yield _body(ref, direction, offset if price == PRICE else Offset.OPEN, price, kind)


def of_account(cluster: ScratchCluster, account: int) -> AbstractAsyncContextManager[BulkClient]:
    name = cluster.inputs.accounts[account].id
    return logged_in(cluster.client_ini, name, cluster.passwords[account])


async def _read_the_day(client_ini: Path, account: str, password: str) -> None:
    async with logged_in(client_ini, account, password, quick=False):
        pass


if __name__ == "__main__":
    uvloop.run(_read_the_day(Path(sys.argv[1]), sys.argv[2], sys.stdin.read()))
