"""One client's conversation with the cluster, across any number of connections. No I/O."""

import zlib
from collections import deque
from collections.abc import Callable
from copy import copy

import msgspec

from ydapi.errors import LoginRefused, ServerRestarted
from ydapi.portfolio import Portfolio
from ydapi.views import CancelFailedEvent, Event, Order, OrderEvent, TradeEvent
from ydproto import wire
from ydproto.framing import ProtocolError
from ydproto.generated.client_pb2 import Login, LoginReply, Prices, Resend, Resume, StaticData
from ydproto.wire import HEADER_SIZE, Down, Up

_AT_ONCE_MS = 10
"""A request that leaves later than this says how old it is."""


class _Request(msgspec.Struct, gc=False):
    kind: Up
    body: bytes
    made_at: int


Answer = Callable[[int, Order | None, int], None]
"""Takes a request's number, its order if the answer names one, and an error number or 0."""


class Conversation:
    def __init__(
        self, account: str, password: str, survives_restarts: bool, answer: Answer
    ) -> None:
        self.portfolio: Portfolio | None = None
        self.events: deque[Event] = deque()
        self.login = LoginReply()
        self.max_order_ref = 0
        self.notifications = 0
        self.unanswered: dict[int, _Request] = {}
        self._account = account
        self._password = password
        self._survives_restarts = survives_restarts
        self._answer = answer
        self._token = b""
        self._static = StaticData()
        self._last_notification = b""
        self._last_request = self._last_sent = 0
        self._awaiting_trades: dict[int, tuple[Order, list[int]]] = {}

    @property
    def is_caught_up(self) -> bool:
        return self.portfolio is not None and self.notifications >= self.login.notifications

    def login_frame(self) -> bytes:
        if self.portfolio is None:
            login = Login(account=self._account, password=self._password)
        else:
            resume = Resume(
                client=self.login.client,
                token=self._token,
                fingerprint=self.login.fingerprint,
                notifications=self.notifications,
                last_checksum=zlib.crc32(self._last_notification),
            )
            login = Login(account=self._account, resume=resume)
        return wire.up(Up.LOGIN, login.SerializeToString())

    def logged_in(self, reply: LoginReply) -> None:
        if reply.error_no:
            raise LoginRefused(f"{self._account!r} cannot log in", reply.error_no)
        if reply.history_lost:
            raise ServerRestarted(reply.history_lost)
        if self.portfolio is None:
            self._token, self._static = reply.token, StaticData()
        elif reply.epoch != self.login.epoch and not self._survives_restarts:
            raise ServerRestarted("the server has restarted, and RecoverySiteCount is 0")
        elif any(n not in self.unanswered for n in self._undecided(reply.last_request)):
            raise ServerRestarted("the server's flow lacks a request that it had answered")
        self.login = reply
        self.max_order_ref = max(self.max_order_ref, reply.max_order_ref)
        self._last_sent = reply.last_request

    def request(self, kind: Up, body: bytes, now: int) -> int:
        self._last_request += 1
        self.unanswered[self._last_request] = _Request(kind, body, now)
        return self._last_request

    def take_output(self, now: int) -> bytes:
        """The requests that the present connection has not carried yet."""
        frames, key = [], self.login.session_key
        for number in self._undecided(self._last_sent):
            request = self.unanswered[number]
            frame = wire.up(request.kind, request.body, number, key)
            if (age := now - request.made_at) >= _AT_ONCE_MS:
                resend = Resend(request=frame, age_ms=min(age, 2**32 - 1))
                frame = wire.up(Up.RESEND, resend.SerializeToString(), 0, key)
            frames.append(frame)
        self._last_sent = self._last_request
        return b"".join(frames)

    def receive(self, frame: bytes) -> None:
        """A frame that follows the login reply. One of an unknown type is skipped."""
        _, client, kind, number, _ = wire.DOWN_HEADER.unpack_from(frame)
        if self.portfolio is None:
            if kind == Down.STATIC_DATA:
                self._static.MergeFromString(frame[HEADER_SIZE:])
                if self._static.HasField("account"):
                    self.portfolio, self._password = Portfolio(self._static), ""
        elif kind == Down.PRICES:
            self.portfolio.last_prices.update(Prices.FromString(frame[HEADER_SIZE:]).last)
        elif number:
            if number != self.notifications + 1:
                raise ProtocolError(f"notification {number} came after {self.notifications}")
            self._notified(self.portfolio, kind, frame, number, client == self.login.client)
            self.notifications, self._last_notification = number, frame

    def _undecided(self, last_decided: int) -> range:
        return range(last_decided + 1, self._last_request + 1)

    def _notified(self, day: Portfolio, kind: int, frame: bytes, number: int, ours: bool) -> None:
        if kind == Down.ORDER:
            notice = wire.OrderNotice._make(wire.ORDER_NOTICE.unpack_from(frame, HEADER_SIZE))
            if ours:
                self._check_awaited(notice.answers)
            order = day.on_order(notice)
            self.max_order_ref = max(self.max_order_ref, order.order_ref)
            self.events.append(OrderEvent(number, copy(order)))
            if ours:
                del self.unanswered[notice.answers]
                if day.awaits_trades(order):
                    waiting = self._awaiting_trades.setdefault(order.local_id, (order, []))
                    waiting[1].append(notice.answers)
                else:
                    self._answer(notice.answers, order, order.error_no)
        elif kind == Down.TRADE:
            fill = wire.TradeNotice._make(wire.TRADE_NOTICE.unpack_from(frame, HEADER_SIZE))
            self.events.append(TradeEvent(number, day.on_trade(fill)))
            self._answer_if_booked(day, fill.local_id)
        elif kind == Down.FAILED_CANCEL:
            fields = wire.FAILED_CANCEL_NOTICE.unpack_from(frame, HEADER_SIZE)
            failed = wire.FailedCancelNotice._make(fields)
            if ours:
                self._check_awaited(failed.answers)
            self.events.append(CancelFailedEvent(number, failed.sys_id, failed.error_no))
            if ours:
                del self.unanswered[failed.answers]
                self._answer(failed.answers, None, failed.error_no)

    def _check_awaited(self, request: int) -> None:
        if request not in self.unanswered or request > self._last_sent:
            raise ProtocolError(f"an answer to request {request}, which awaits none")

    def _answer_if_booked(self, day: Portfolio, local_id: int) -> None:
        """A caller that sees lots traded also finds them in its trades and positions."""
        waiting = self._awaiting_trades.get(local_id)
        if waiting and not day.awaits_trades(waiting[0]):
            order, requests = self._awaiting_trades.pop(local_id)
            for request in requests:
                self._answer(request, order, 0)
