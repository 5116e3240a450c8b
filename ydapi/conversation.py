"""One client's conversation with the cluster, across any number of connections. No I/O."""

import zlib
from array import array
from collections.abc import Callable
from typing import NamedTuple

from ydapi.errors import LoginRefused, ServerRestarted
from ydapi.events import Connection, ConnectionEvent, DisconnectReason
from ydapi.journal import Journal
from ydapi.listener import Answer, Listener
from ydapi.numbering import Numbering
from ydapi.opening import Day, Opening
from ydapi.outbox import Outbox
from ydapi.portfolio import Portfolio
from ydproto import layouts, releases, wire
from ydproto.framing import ProtocolError
from ydproto.generated.client_pb2 import Login, LoginReply, MarketData, Resume, StaticData
from ydproto.wire import HEADER_SIZE, Down, Up


class Confirmed(NamedTuple):
    """How far an earlier run of the program got."""

    number: int = 0
    checksum: int = 0
    advice: str = ""
    """What to do if the server's story is another."""


class Wishes(NamedTuple):
    app_id: str = ""
    auth_code: str = ""
    quick: bool = False
    cancel_after_ms: int | None = None
    recalc_mode: str = "auto"
    market_data: bool = True
    confirmed: Callable[[LoginReply], Confirmed] | None = None


_PLAIN = Wishes()


class Conversation:
    def __init__(
        self,
        account: str,
        password: str,
        survives_restarts: bool,
        answer: Answer,
        wishes: Wishes = _PLAIN,
    ) -> None:
        self.day: Day | None = None
        self.events = Journal()
        self.outbox = Outbox()
        self.numbering = Numbering()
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
                last_sent=self.outbox.last_order_sent,
            )
            login = Login(account=self._account, resume=resume)
        login.level = releases.LEVEL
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
            self.numbering.note(group, ref)
        highest = reply.max_order_refs.get(0, 0)
        self.events.add_passing(ConnectionEvent(Connection.LOGGED_IN, where, max_order_ref=highest))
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
        self.events.add_passing(ConnectionEvent(kind, detail, reason))

    def request(self, kind: Up, body: bytes, now: int) -> int:
        return self.outbox.add(kind, body, now)

    def take_output(self, now: int) -> bytes:
        """All that the present connection has not carried yet."""
        return self.outbox.take_all(now) + self.take_subscriptions()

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
        self.outbox.start_connection(reply.last_request, reply.session_key)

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
            self.day = self._opening.day(self._wishes.recalc_mode, self.events.add_passing)
            self._listener = Listener(
                self.day.portfolio,
                self.events,
                self.outbox,
                self.numbering,
                self._answer,
                self.login.client,
            )
            self._opening, self._password = Opening(), ""
            self.tell(Connection.READY_FOR_TRADING)
