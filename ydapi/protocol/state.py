"""The day as a first login finds it: the static data and, after a quick login, the snapshot."""

import zlib
from array import array
from collections.abc import Callable
from typing import NamedTuple

from ydapi.errors import LoginRefused, ServerRestarted
from ydapi.model.events import (
    AccountEvent,
    CancelFailedEvent,
    Connection,
    ConnectionEvent,
    DisconnectReason,
    EventLog,
    HeldOrderEvent,
    MissingOrderEvent,
    QuoteEvent,
    TradeBustedEvent,
    TradeEvent,
    Unnumbered,
)
from ydapi.model.market import Market
from ydapi.model.orders import Order, Quote
from ydapi.model.reference import Reference
from ydapi.protocol.decoding import order_of, unanswered_order
from ydapi.protocol.encoding import order_body
from ydapi.protocol.portfolio import Portfolio
from ydapi.protocol.requests import OrderRefs, RequestQueue
from ydbooks.ledger import Ledger
from ydbooks.reference.catalog import Catalog
from ydproto import layouts, releases, wire
from ydproto.enums import OrderFlag
from ydproto.errors import ErrorNo
from ydproto.framing import ProtocolError
from ydproto.generated import request_pb2
from ydproto.generated.client_pb2 import (
    Login,
    LoginReply,
    MarketData,
    News,
    Resume,
    Snapshot,
    StaticData,
)
from ydproto.generated.day_pb2 import Fact
from ydproto.layouts import FailedCancelNotice, OrderNotice, QuoteNotice, TradeNotice
from ydproto.wire import HEADER_SIZE, Down, Up


class Day(NamedTuple):
    portfolio: Portfolio
    market: Market
    facts: dict[str, list[Fact]]
    """Those of the start of the day, by kind."""


class Opening:
    def __init__(self) -> None:
        self._facts: list[Fact] = []
        self._snapshot = bytearray()

    def add(self, part: StaticData) -> None:
        self._facts += part.facts
        self._snapshot += part.snapshot

    def day(self, recalc_mode: str, tell: Callable[[Unnumbered], None]) -> Day:
        catalog, ledger = Catalog(), None
        facts: dict[str, list[Fact]] = {}
        for fact in self._facts:
            kind = fact.WhichOneof("kind") or ""
            facts.setdefault(kind, []).append(fact)
            if ledger is not None:
                ledger.add(fact)
            elif kind == "opened":
                ledger = Ledger(catalog, fact.opened)
            else:
                catalog.add(fact)
        if ledger is None:
            raise ProtocolError("static data without the account")
        market = Market(catalog, recalc_mode, tell)
        portfolio = Portfolio(Reference(catalog), ledger, market.value)
        if self._snapshot:
            portfolio.restore(Snapshot.FromString(bytes(self._snapshot)))
        for ref, *_ in ledger.positions:
            market.value(ref)
        return Day(portfolio, market, facts)


Result = Order | Quote | request_pb2.Answer | None
Answer = Callable[[int, Result, int], None]
"""Takes a request's number, what the answer names, and an error number or 0."""


class Listener:
    def __init__(
        self,
        day: Portfolio,
        events: EventLog,
        outbox: RequestQueue,
        numbering: OrderRefs,
        answer: Answer,
        session: int,
    ) -> None:
        self._day = day
        self._events = events
        self._outbox = outbox
        self._numbering = numbering
        self._answer = answer
        self._session = session
        self._unsettled: dict[int, Order | Quote] = {}
        """Answers that wait for the trades or the sides which follow them."""
        self._handlers: dict[int, Callable[[bytes, int, bool, bool], None]] = {
            Down.ORDER: self._order,
            Down.TRADE: self._trade,
            Down.QUOTE: self._quote,
            Down.FAILED_CANCEL: self._failed_cancel,
            Down.NEWS: self._news,
            Down.MISSING_ORDER: self._missing_order,
            Down.TRADE_BUSTED: self._trade_busted,
        }
        for held in day.held.values():
            numbering.note(0, held.order_ref)

    def hear(self, kind: int, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        if handler := self._handlers.get(kind):
            handler(frame, number, ours, replayed)
        if self._unsettled:
            for request in [r for r, its in self._unsettled.items() if self._day.is_settled(its)]:
                result = self._unsettled.pop(request)
                self._answer(request, result, _refusal(result.error_no))

    def _order(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = OrderNotice._make(layouts.ORDER_NOTICE.unpack_from(frame, HEADER_SIZE))
        request = self._awaited(n.answers) if ours else 0
        order = self._day.on_order(n, request)
        if n.flag != OrderFlag.REQUEST_FOR_QUOTE:
            self._events.add_order(number, order, replayed)
        self._conclude(n, request, order)

    def _quote(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = QuoteNotice._make(layouts.QUOTE_NOTICE.unpack_from(frame, HEADER_SIZE))
        request = self._awaited(n.answers) if ours else 0
        quote = self._day.on_quote(n)
        self._events.add(QuoteEvent(number, quote, replayed))
        self._conclude(n, request, quote)

    def _trade(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = TradeNotice._make(layouts.TRADE_NOTICE.unpack_from(frame, HEADER_SIZE))
        self._events.add(TradeEvent(number, self._day.on_trade(n), replayed))

    def _trade_busted(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = TradeNotice._make(layouts.TRADE_NOTICE.unpack_from(frame, HEADER_SIZE))
        self._events.add(TradeBustedEvent(number, self._day.on_bust(n), replayed))

    def _missing_order(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = OrderNotice._make(layouts.ORDER_NOTICE.unpack_from(frame, HEADER_SIZE))
        self._events.add(MissingOrderEvent(number, order_of(n, self._day.reference), replayed))

    def _failed_cancel(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = FailedCancelNotice._make(layouts.FAILED_CANCEL_NOTICE.unpack_from(frame, HEADER_SIZE))
        request = self._awaited(n.answers) if ours else 0
        exchange = self._day.reference.exchange_ids.get(n.exchange_ref, "")
        about = exchange, n.order_ref, n.group, n.flag, n.is_quote != 0
        self._events.add(CancelFailedEvent(number, n.sys_id, n.error_no, *about, replayed))
        if request:
            self._outbox.remove(request)
            self._answer(request, None, n.error_no)

    def _news(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        news = News.FromString(frame[HEADER_SIZE:])
        request = self._awaited(news.request) if ours else 0
        held = self._day.on_held(news.held) if news.HasField("held") else None
        for fact in news.facts:
            self._day.ledger.add(fact)
        if news.facts:
            kinds = dict.fromkeys(fact.WhichOneof("kind") or "" for fact in news.facts)
            changes = tuple("settings" if kind == "opened" else kind for kind in kinds)
            self._events.add(AccountEvent(number, changes, replayed))
        if held:
            self._numbering.note(0, held.order_ref)
            self._events.add(HeldOrderEvent(number, held, replayed))
        if request:
            asked, error_no = self._outbox.unanswered[request], news.answer.error_no
            result: Result = news.answer
            if asked.kind == Up.ORDER:  # a failover lost it, so only this client knows its terms
                lost = unanswered_order(order_body(asked.body), self._session, self._day.reference)
                result = self._day.on_lost(request, lost, error_no)
                self._events.add_order(number, result, replayed)
            self._outbox.remove(request)
            self._answer(request, result, error_no)

    def _awaited(self, request: int) -> int:
        if request:
            self._outbox.check_awaited(request)
            self._day.release(request)
        return request

    def _conclude(self, n: OrderNotice | QuoteNotice, request: int, result: Order | Quote) -> None:
        is_latest = 0 < request == self._outbox.last
        self._numbering.hear(n.group, n.order_ref, n.error_no, n.short_sys_id, is_latest)
        if request:
            self._outbox.remove(request)
            if n.error_no or self._day.is_settled(result):
                self._answer(request, result, _refusal(n.error_no))
            else:
                self._unsettled[request] = result


def _refusal(error_no: int) -> int:
    """An order with a trade that could not be booked was placed all the same."""
    return 0 if error_no == ErrorNo.REPORT_NOT_BOOKED else error_no


class Confirmed(NamedTuple):
    """How far an earlier run of the program got."""

    number: int = 0
    checksum: int = 0
    advice: str = ""
    """What to do if the server's story is another."""


class LoginOptions(NamedTuple):
    app_id: str = ""
    auth_code: str = ""
    quick: bool = False
    cancel_after_ms: int | None = None
    recalc_mode: str = "auto"
    market_data: bool = True
    confirmed: Callable[[LoginReply], Confirmed] | None = None
    level: int = releases.LEVEL


_PLAIN = LoginOptions()


class SessionState:
    def __init__(
        self,
        account: str,
        password: str,
        survives_restarts: bool,
        answer: Answer,
        wishes: LoginOptions = _PLAIN,
    ) -> None:
        self.day: Day | None = None
        self.events = EventLog()
        self.requests = RequestQueue()
        self.order_refs = OrderRefs()
        self.login = LoginReply()
        self.notifications = 0
        self.is_caught_up = False
        self.checksums = array("I")
        """Of each notification, if the program confirms them."""
        self._account = account
        self._password = password
        self._survives_restarts = survives_restarts
        self._answer = answer
        self._wishes = wishes
        self._token = b""
        self._opening = Opening()
        self._listener: Listener | None = None
        self._confirmed = Confirmed()
        self._last_notification = b""
        self._first_checksum = self._history = 0

    @property
    def portfolio(self) -> Portfolio | None:
        return self.day.portfolio if self.day else None

    def login_frame(self) -> bytes:
        wishes, last = self._wishes, self._last_notification
        if self.day is None:
            login = Login(
                account=self._account,
                password=self._password,
                app_id=wishes.app_id,
                auth_code=wishes.auth_code,
                quick=wishes.quick,
                cancel_after_ms=wishes.cancel_after_ms,
            )
        else:
            resume = Resume(
                client=self.login.client,
                token=self._token,
                fingerprint=self.login.fingerprint,
                notifications=self.notifications,
                last_checksum=zlib.crc32(last) if last else self._first_checksum,
                last_sent=self.requests.last_order_sent,
            )
            login = Login(account=self._account, resume=resume)
        login.level = wishes.level
        return wire.up(Up.LOGIN, login.SerializeToString())

    def logged_in(self, reply: LoginReply, where: str = "") -> None:
        self.tell(Connection.CONNECTED, where)
        if reply.error_no:
            raise LoginRefused(
                f"{self._account!r} cannot log in", reply.error_no, None, reply.reason
            )
        try:
            self._continue_with(reply)
        except ServerRestarted as error:
            self.tell(Connection.SERVER_RESTARTED, str(error))
            raise
        if self.day and reply.epoch != self.login.epoch:
            self.tell(Connection.SERVER_SWITCHED, where)
        self.login, self.is_caught_up = reply, False
        for group, ref in reply.max_order_refs.items():
            self.order_refs.note(group, ref)
        highest = reply.max_order_refs.get(0, 0)
        self.events.add_unnumbered(
            ConnectionEvent(Connection.LOGGED_IN, where, max_order_ref=highest)
        )
        if self._wishes.market_data:
            self.tell(Connection.MARKET_DATA_CONNECTED, where)
        if self.day:
            self.day.market.start_connection()

    def disconnected(self, detail: str, reason: DisconnectReason) -> None:
        self.is_caught_up = False
        self.tell(Connection.DISCONNECTED, detail, reason)
        if self._wishes.market_data:
            self.tell(Connection.MARKET_DATA_DISCONNECTED, detail, reason)

    def tell(
        self, kind: Connection, detail: str = "", reason: DisconnectReason | None = None
    ) -> None:
        self.events.add_unnumbered(ConnectionEvent(kind, detail, reason))

    def request(self, kind: Up, body: bytes, now: int) -> int:
        return self.requests.add(kind, body, now)

    def take_output(self, now: int) -> bytes:
        """All that the present connection has not carried yet."""
        return self.requests.take_all(now) + self.take_subscriptions()

    def take_subscriptions(self) -> bytes:
        if self.day is None or not (messages := self.day.market.take_subscriptions()):
            return b""
        key = self.login.session_key
        return b"".join(
            wire.up(Up.SUBSCRIBE, each.SerializeToString(), 0, key) for each in messages
        )

    def receive(self, frame: bytes) -> None:
        """A frame that follows the login reply. One of an unknown type is skipped."""
        _, client, kind, number, _ = wire.DOWN_HEADER.unpack_from(frame)
        if self.day is None or self._listener is None:
            if kind == Down.STATIC_DATA:
                self._open(StaticData.FromString(frame[HEADER_SIZE:]))
            return
        if number:
            if number != self.notifications + 1:
                raise ProtocolError(f"notification {number} came after {self.notifications}")
            ours, replayed = client == self.login.client, number <= self._history
            self._listener.hear(kind, frame, number, ours, replayed)
            self.notifications, self._last_notification = number, frame
            if self._wishes.confirmed:
                self.checksums.append(zlib.crc32(frame))
                if number == self._confirmed.number:
                    self._require_confirmed(self.checksums[-1] == self._confirmed.checksum)
        elif kind == Down.MARKET_DATA:
            self.day.market.hear(MarketData.FromString(frame[HEADER_SIZE:]))
        elif kind == Down.QUOTE_REQUEST:
            fields = layouts.QUOTE_REQUEST_NOTICE.unpack_from(frame, HEADER_SIZE)
            self.day.market.hear_quote_request(layouts.QuoteRequestNotice._make(fields))
        if (
            not self.is_caught_up
            and self.notifications >= self.login.notifications
            and self.day.market.has_spoken
        ):
            self.is_caught_up = True
            self.tell(Connection.CAUGHT_UP)

    def _continue_with(self, reply: LoginReply) -> None:
        if reply.history_lost:
            raise ServerRestarted(reply.history_lost)
        if self.day is None:
            self._begin(reply)
        elif reply.trading_day != self.login.trading_day:
            raise ServerRestarted(f"trading day {reply.trading_day} has begun")
        elif reply.fingerprint != self.login.fingerprint:
            raise ServerRestarted("the server has other start-of-day data")
        elif reply.epoch != self.login.epoch and not self._survives_restarts:
            raise ServerRestarted("the server has restarted, and RecoverySiteCount is 0")
        self.requests.start_connection(reply.last_request, reply.session_key)

    def _begin(self, reply: LoginReply) -> None:
        self._token, self._opening, self._history = reply.token, Opening(), reply.notifications
        if self._wishes.quick:
            self.notifications, self._first_checksum = reply.notifications, reply.last_checksum
        if self._wishes.confirmed:
            self._confirmed = self._wishes.confirmed(reply)
            self._require_confirmed(self._confirmed.number <= reply.notifications)
            self.events.skips_through = self._confirmed.number

    def _require_confirmed(self, is_true: bool) -> None:
        if not is_true:
            raise ServerRestarted(
                f"this server's day does not have the notification {self._confirmed.number} that "
                f"the program confirmed. {self._confirmed.advice}"
            )

    def _open(self, part: StaticData) -> None:
        self._opening.add(part)
        if part.complete:
            self.day = self._opening.day(self._wishes.recalc_mode, self.events.add_unnumbered)
            self._listener = Listener(
                self.day.portfolio,
                self.events,
                self.requests,
                self.order_refs,
                self._answer,
                self.login.client,
            )
            self._opening, self._password = Opening(), ""
            self.tell(Connection.READY_FOR_TRADING)
