"""The connection, the events, and the calls that await an answer."""

import asyncio
from collections.abc import AsyncIterator, Callable
from functools import partial
from os import PathLike
from pathlib import Path
from threading import get_ident
from types import UnionType
from typing import Any, TypeVar, get_args, overload

from ydapi.calls import Call, T, Watched, raising, then
from ydapi.client.options import Replay, check_login, check_seconds, grace_ms
from ydapi.errors import Closed, Rejected
from ydapi.log import Log
from ydapi.model.events import AnyEvent, Event, EventReader, Notification
from ydapi.model.market import Market
from ydapi.model.orders import Order
from ydapi.protocol.decoding import unanswered_order
from ydapi.protocol.encoding import order_body
from ydapi.protocol.portfolio import Portfolio
from ydapi.protocol.state import Day, LoginOptions, Result, SessionState
from ydapi.resume import ResumeFile
from ydapi.settings import Config, Site
from ydapi.transport.dialer import Dialer
from ydproto import layouts, wire
from ydproto.clock import now
from ydproto.enums import AccountFlag, PacketType
from ydproto.errors import ErrorNo
from ydproto.generated.request_pb2 import Answer, Request
from ydproto.wire import Up

MAX_UNANSWERED = 1_000_000

_MAX_REQUEST_BYTES = 60_000

_E = TypeVar("_E", bound=AnyEvent)
_Outcome = tuple[Result, int] | Exception


class Session:
    def __init__(
        self,
        config: Config,
        account: str,
        password: str,
        *,
        reconnect_timeout: float | None,
        replay: Replay,
        resume_dir: str | PathLike[str] | None,
        cancel_on_disconnect: float | None,
        app_id: str | None,
        auth_code: str | None,
    ) -> None:
        self.config = config
        self._replay = replay
        self._log = Log(config.log_dir)
        folder = Path(resume_dir or config.folder / "resume").absolute()
        self._bookmark = ResumeFile(folder, account, self._log) if replay == "resume" else None
        wishes = LoginOptions(
            app_id or config.get("AppID") or "",
            auth_code or config.get("AuthCode") or "",
            replay == "quick",
            grace_ms(cancel_on_disconnect),
            config.recalc_mode,
            config.market_data,
            self._bookmark.read if self._bookmark else None,
        )
        check_login(account, password, replay, wishes)
        check_seconds("reconnect_timeout", reconnect_timeout)
        for warning in config.warnings:
            self._log.warning(f"In the client's configuration, {warning}")
        if config.ca_file and config.protocol == "UDP":
            self._log.warning("TLSCAFile does not cover UDP: orders and their key go unencrypted")
        self._loop, self._thread = asyncio.get_running_loop(), get_ident()
        self._calls: dict[int, asyncio.Future[_Outcome]] = {}
        self._failure: Exception | None = None
        self._news = asyncio.Event()
        self._ended = asyncio.Event()
        self._readers: dict[frozenset[type], EventReader] = {}
        self._chores: set[asyncio.Task[Any]] = set()
        survives_restarts = config.recovery_site_count > 0
        self._talk = SessionState(account, password, survives_restarts, self._answer, wishes)
        self._dialer = Dialer(
            config, self._talk, self._news.set, self._fail, self._log, reconnect_timeout
        )

    @property
    def trading_day(self) -> int:
        """As YYYYMMDD."""
        return self._talk.login.trading_day

    @property
    def session_id(self) -> int:
        """This client's number within the account's day. It lasts through failovers."""
        return self._talk.login.client

    @property
    def is_connected(self) -> bool:
        return self._dialer.active is not None

    @property
    def is_caught_up(self) -> bool:
        return self._talk.is_caught_up and self.is_connected

    @property
    def trouble(self) -> str:
        """Why there is no connection, site by site. Empty while there is one."""
        return "" if self.is_connected else str(self._failure or self._dialer.trouble)

    @property
    def udp_address(self) -> Site | None:
        """Where a raw sender's datagrams go. None if UDP is off or there is no connection."""
        return self._dialer.sender.udp_address if self._dialer.sender else None

    @property
    def xtcp_address(self) -> Site | None:
        return self._dialer.sender.xtcp_address if self._dialer.sender else None

    def packet_header(self, packet_type: PacketType | int, version: int = 0) -> bytes:
        """The 16 bytes before each raw request of this type. Fetch them after each login."""
        if packet_type not in range(len(PacketType)) or version not in range(4):
            raise ValueError(f"no packet type {packet_type} (0 to 7) of version {version} (0 to 3)")
        if not self._day.ledger.account.flags & AccountFlag.RAW_PROTOCOL:
            reason = "ask the broker for account flag 4"
            raise Rejected("the raw protocol", ErrorNo.NO_TRADING_RIGHT, reason=reason)
        size = layouts.SIZES[packet_type + 1][version - 1]
        return wire.UP_HEADER.pack(size, packet_type + 1, 0, self._talk.login.session_key)

    async def caught_up(self) -> None:
        """Returns once the books are up to date, after a login or a reconnection."""
        await self._until(lambda: self.is_caught_up and self._market.is_current)

    def disconnect(self) -> None:
        """Drop the connection. The client then reconnects, as after any other drop."""
        if self._dialer.active:
            self._dialer.hang_up(self._dialer.active, "was dropped on request")

    def write_log(self, text: str) -> None:
        self._log.info(text)

    @overload
    def events(self) -> AsyncIterator[Event]: ...
    @overload
    def events(self, kind: type[_E], /) -> AsyncIterator[_E]: ...
    @overload
    def events(self, *kinds: type | UnionType) -> AsyncIterator[AnyEvent]: ...

    async def events(self, *kinds: Any) -> AsyncIterator[AnyEvent]:
        """Each of the day's events of these kinds once, from the first; by default, `Event`.

        A later call with the same kinds carries on, and only one task may wait for them at a time.
        It ends when the client is closed.
        """
        reader = self._reader(kinds or (Event,))
        while True:
            while (event := reader.take()) is not None:
                yield event
            if isinstance(self._failure, Closed):
                return
            if reader.is_waiting:
                raise RuntimeError("another task is reading events(); each would miss some")
            reader.is_waiting = True
            try:
                await self._wait_for_news()
            finally:
                reader.is_waiting = False

    def confirm(self, event: AnyEvent) -> None:
        """With replay="resume": later runs start after this event. Else it does nothing."""
        if self._bookmark and isinstance(event, Notification):
            self._bookmark.write(event.number, self._talk.checksums[event.number - 1])

    @property
    def _opened(self) -> Day:
        assert self._talk.day
        return self._talk.day

    @property
    def _day(self) -> Portfolio:
        return self._opened.portfolio

    @property
    def _market(self) -> Market:
        return self._opened.market

    def _reader(self, kinds: tuple[Any, ...]) -> EventReader:
        wanted = frozenset(each for kind in kinds for each in get_args(kind) or (kind,))
        if strangers := wanted - frozenset(get_args(AnyEvent)):
            raise TypeError(f"{next(iter(strangers))!r} is not a kind of event; see ydapi.AnyEvent")
        if wanted not in self._readers:
            self._readers[wanted] = EventReader(
                self._talk.events, wanted, self._market.subscribed_tick
            )
            self._readers[wanted].note_moves(sorted(self._market.subscribed))
        return self._readers[wanted]

    def _note_moves(self, instruments: list[int]) -> None:
        for reader in self._readers.values():
            reader.note_moves(instruments)

    def _call(self, kind: Up, body: bytes, what: str, about: Order | None = None) -> Call[Any]:
        if get_ident() != self._thread:
            raise RuntimeError(
                f"{what} was not sent: a client works only on its event loop's thread. "
                "Hand the call to that loop, or use ydapi.YDApi."
            )
        if self._failure:
            return raising(self._failure)
        outbox = self._talk.requests
        if len(outbox.unanswered) >= MAX_UNANSWERED:
            raise Rejected(what, ErrorNo.CANNOT_SEND, about)
        number = outbox.add(kind, body, now())
        call = self._calls[number] = self._loop.create_future()
        self._dialer.send()
        return self._outcome(number, call, what, about)

    def _ask(self, what: str, build: Callable[[], Request]) -> Call[Answer]:
        try:
            body = build().SerializeToString()
        except (ValueError, TypeError, OverflowError) as error:
            raise Rejected(what, ErrorNo.FIELD_ERROR, reason=str(error)) from None
        if len(body) > _MAX_REQUEST_BYTES:
            raise Rejected(what, ErrorNo.FIELD_ERROR, reason="it is over 60 KB")
        return self._call(Up.REQUEST, body, what)

    async def _outcome(
        self, number: int, call: asyncio.Future[_Outcome], what: str, about: Order | None
    ) -> Result:
        try:
            outcome = await call
        except asyncio.CancelledError:
            self._list_unanswered(number, number)
            raise
        if isinstance(outcome, Exception):
            raise outcome
        result, error_no = outcome
        if error_no or result is None:
            reason = result.reason if isinstance(result, Answer) else ""
            raise Rejected(what, error_no, result if isinstance(result, Order) else about, reason)
        return result

    def _list_unanswered(self, first: int, last: int) -> None:
        """The caller has stopped waiting for these requests."""
        for number in range(first, last + 1):
            left = self._talk.requests.unanswered.get(number)
            if left and left.kind == Up.ORDER:
                order = unanswered_order(
                    order_body(left.body), self.session_id, self._day.reference
                )
                self._day.list_unanswered(number, order)

    def _watched(self, call: Call[T], first: int) -> Call[T]:
        """For a call that has made the orders from request `first` on."""
        return Watched(call, partial(self._list_unanswered, first, self._talk.requests.last))

    def _answer(self, number: int, result: Result, error_no: int) -> None:
        call = self._calls.pop(number)
        if not call.done():  # the caller may have stopped waiting
            call.set_result((result, error_no))

    def _spawn(self, chore: Call[T]) -> asyncio.Task[T]:
        task = self._loop.create_task(chore)
        self._chores.add(task)
        task.add_done_callback(self._chores.discard)
        return task

    def _see_through(self, steps: Call[T]) -> Call[T]:
        """Like a single request, several steps go on when the caller stops waiting."""
        task = self._spawn(steps)
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        return then(asyncio.shield(task), lambda result: result)

    def _fail(self, failure: Exception) -> None:
        if self._failure is None:
            self._failure = failure
            if not isinstance(failure, Closed):
                self._log.info(f"stopped: {failure}")
            self._dialer.close()
            for call in self._calls.values():
                if not call.done():
                    call.set_result(failure)
            self._calls.clear()
            self._ended.set()
            self._news.set()

    async def _wait_for_news(self) -> None:
        if self._failure:
            raise self._failure
        self._news.clear()
        await self._news.wait()

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._wait_for_news()

    async def _start(self, timeout: float, is_hurried: bool) -> None:
        while True:
            try:
                async with asyncio.timeout(timeout):
                    await (self._until(lambda: self._talk.day) if is_hurried else self.caught_up())
                break
            except TimeoutError:
                if not self.is_connected:  # or else it is only a long day
                    raise self._dialer.no_primary(timeout) from None
        await self._until(lambda: not (self._dialer.sender and self._dialer.sender.is_opening))
        self._market.on_moves = self._note_moves

    async def _close(self) -> None:
        self._fail(Closed("the client is closed; connect again to see what became of its orders"))
        if tasks := self._dialer.tasks | self._chores:
            await asyncio.wait(tasks)
