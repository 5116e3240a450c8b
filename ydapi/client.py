"""The asyncio API."""

import asyncio
import struct
from collections.abc import AsyncIterator, Coroutine, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

from ydapi import settings
from ydapi.conversation import Conversation
from ydapi.dialer import Dialer, now
from ydapi.errors import Closed, ConnectionFailed, LoginRefused, Rejected
from ydapi.portfolio import Portfolio
from ydapi.views import Account, Event, Instrument, Order, Position, Trade
from ydproto import wire
from ydproto.enums import Direction, Hedge, Offset, OrderType
from ydproto.errors import ErrorNo

MAX_UNANSWERED = 1_000_000

_MAX_TEXT = 1024
_MAX_ORDER_REF = 2**31 - 1
_Outcome = tuple[Order | None, int] | Exception


@asynccontextmanager
async def connect(
    config: str | PathLike[str], account: str, password: str, *, timeout: float = 10.0
) -> AsyncIterator["Client"]:
    """Log in and load the account's day. From then on the client reconnects by itself.

    Raises ConnectionFailed if no primary takes the login within `timeout` seconds.
    """
    client = Client(settings.load(Path(config)), account, password)
    try:
        await client._catch_up(timeout)
        yield client
    finally:
        await client._close()


class Client:
    """Made by `connect`. Use it from the event loop that made it."""

    def __init__(self, config: settings.Settings, account: str, password: str) -> None:
        if max(len(account), len(password)) > _MAX_TEXT:
            error = ErrorNo.INVALID_USERNAME if len(account) > _MAX_TEXT else ErrorNo.PASSWORD_ERROR
            raise LoginRefused("cannot log in", error)
        self._loop = asyncio.get_running_loop()
        self._calls: dict[int, asyncio.Future[_Outcome]] = {}
        self._failure: Exception | None = None
        self._news = asyncio.Event()
        self._reading_events = False
        self._spare_refs: Iterator[int] | None = None
        self._talk = Conversation(account, password, config.recovery_site_count > 0, self._answer)
        self._dialer = Dialer(config.sites, self._talk, self._news.set, self._fail)

    @property
    def orders(self) -> Sequence[Order]:
        """The account's answered orders of the day, in the order that the server took them."""
        return self._day.orders

    @property
    def trades(self) -> Sequence[Trade]:
        return self._day.trades

    @property
    def positions(self) -> Sequence[Position]:
        """Those that hold lots, as they stand now."""
        return self._day.positions()

    @property
    def account(self) -> Account:
        return self._day.account

    @property
    def instruments(self) -> Mapping[str, Instrument]:
        return self._day.instruments

    @property
    def trading_day(self) -> int:
        """As YYYYMMDD."""
        return self._talk.login.trading_day

    # These two are not `async def`, so that requests take effect in the order of the calls, and
    # not in the order in which they happen to be awaited.

    def insert_order(
        self,
        instrument: str,
        direction: Direction,
        offset: Offset,
        price: float = 0.0,
        volume: int = 1,
        *,
        type: OrderType = OrderType.LIMIT,
        hedge: Hedge = Hedge.SPECULATION,
        order_ref: int | None = None,
    ) -> Coroutine[Any, Any, Order]:
        """Returns once the exchange has answered. Raises Rejected if the order was not placed."""
        ref = self._next_order_ref() if order_ref is None else order_ref
        what = f"order {ref} for {instrument}"
        known = self._day.instruments.get(instrument)
        if known is None:
            return _raise(Rejected(what, ErrorNo.INVALID_INSTRUMENT))
        order = wire.OrderBody(known.ref, direction, offset, hedge, 0, price, volume, ref, type)
        try:
            body = wire.ORDER.pack(*order)
        except (struct.error, OverflowError):
            fits = isinstance(volume, int) and abs(volume) < 2**31
            error = ErrorNo.ORDER_FIELD_ERROR if fits else ErrorNo.INVALID_ORDER_VOLUME
            return _raise(Rejected(what, error))
        self._talk.max_order_ref = max(self._talk.max_order_ref, ref)
        return self._call(wire.Up.ORDER, body, what, None)

    def cancel_order(self, order: Order) -> Coroutine[Any, Any, Order]:
        """Returns once the order is cancelled. Raises Rejected if this call did not cancel it."""
        what = f"the cancel of order {order.order_ref}"
        known = self._day.instruments.get(order.instrument)
        if known is None or order.sys_id < 0:
            return _raise(Rejected(what, ErrorNo.ORDER_NOT_FOUND, order))
        exchange_ref = self._day.terms[known.ref].exchange_ref
        cancel = wire.CancelBody(
            wire.short_id(order.sys_id), exchange_ref, 0, 0, 0, 0, order.sys_id
        )
        return self._call(wire.Up.CANCEL, wire.CANCEL.pack(*cancel), what, order)

    async def events(self) -> AsyncIterator[Event]:
        """Each of the day's notifications once, from the first. A later call carries on.

        It ends when the client is closed. Only one task may wait here at a time.
        """
        events = self._talk.events
        while True:
            while events:
                yield events.popleft()
            if isinstance(self._failure, Closed):
                return
            if self._reading_events:
                raise RuntimeError("another task is reading events(); each would miss some")
            self._reading_events = True
            try:
                await self._wait_for_news()
            finally:
                self._reading_events = False

    @property
    def _day(self) -> Portfolio:
        assert self._talk.portfolio
        return self._talk.portfolio

    def _next_order_ref(self) -> int:
        if self._talk.max_order_ref < _MAX_ORDER_REF:
            return self._talk.max_order_ref + 1
        if self._spare_refs is None:
            used = {order.order_ref for order in self.orders}
            self._spare_refs = (ref for ref in range(_MAX_ORDER_REF - 1, 0, -1) if ref not in used)
        return next(self._spare_refs)

    def _call(
        self, kind: wire.Up, body: bytes, what: str, order: Order | None
    ) -> Coroutine[Any, Any, Order]:
        if self._failure:
            return _raise(self._failure)
        if len(self._talk.unanswered) >= MAX_UNANSWERED:
            return _raise(Rejected(what, ErrorNo.CANNOT_SEND, order))
        call = self._calls[self._talk.request(kind, body, now())] = self._loop.create_future()
        self._dialer.send()
        return _outcome(call, what, order)

    def _answer(self, request: int, order: Order | None, error_no: int) -> None:
        call = self._calls.pop(request)
        if not call.done():  # the caller may have stopped waiting
            call.set_result((order, error_no))

    def _fail(self, failure: Exception) -> None:
        if self._failure is None:
            self._failure = failure
            self._dialer.close()
            for call in self._calls.values():
                if not call.done():
                    call.set_result(failure)
            self._calls.clear()
            self._news.set()

    async def _wait_for_news(self) -> None:
        if self._failure:
            raise self._failure
        self._news.clear()
        await self._news.wait()

    async def _catch_up(self, timeout: float) -> None:
        while not self._talk.is_caught_up:
            try:
                async with asyncio.timeout(timeout):
                    while not self._talk.is_caught_up:
                        await self._wait_for_news()
            except TimeoutError:
                if self._dialer.active is None:  # or else it is only a long day
                    troubles = "; ".join(f"{s} {why}" for s, why in self._dialer.troubles.items())
                    raise ConnectionFailed(
                        f"No primary within {timeout:g} s: {troubles}. Check `ydctl status`."
                    ) from None

    async def _close(self) -> None:
        self._fail(Closed("the client is closed; connect again to see what became of its orders"))
        await asyncio.wait(self._dialer.tasks)


async def _outcome(call: asyncio.Future[_Outcome], what: str, about: Order | None) -> Order:
    outcome = await call
    if isinstance(outcome, Exception):
        raise outcome
    order, error_no = outcome
    if error_no or order is None:
        raise Rejected(what, error_no, order or about)
    return order


async def _raise(error: Exception) -> NoReturn:
    raise error
