"""Serves every client: logins, requests in their order, and committed notifications."""

import logging
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from typing import Protocol

from google.protobuf.message import DecodeError

from ydcluster.rules.node import Node
from ydcluster.rules.timing import AwakeClock, Millis
from ydproto import wire
from ydproto.errors import ErrorNo, describe
from ydproto.framing import ProtocolError
from ydproto.generated.client_pb2 import Greeting, Login, LoginReply, Prices, Resend, Resume
from ydproto.generated.cluster_pb2 import PRIMARY
from ydproto.generated.flow_pb2 import ClientReturned, Record
from ydproto.wire import HEADER_SIZE, CancelBody, Down, OrderBody, Up
from ydserver.clients import login
from ydserver.clients.session import Session, Stage, Transport
from ydserver.flow import Flow
from ydserver.seats.takeover import Takeover
from ydserver.trading.requests import decide_cancel, decide_order
from ydserver.trading.state import Market

logger = logging.getLogger(__name__)

MAX_CONNECTIONS = 2000

# How much is done before the event loop has its turn, and how much of it for one client.
_FRAMES_A_STEP = 512
_FRAMES_A_TURN = 64
_PAGES_A_STEP = 64

_PRICES_A_FRAME = 2000


class Secrets(Protocol):
    def check_password(self, hashed: str, password: str, then: Callable[[bool], None]) -> None:
        """Slow on purpose, so `then` is called later."""

    def random_bytes(self, count: int) -> bytes: ...


class Desk:
    def __init__(
        self, node: Node, flow: Flow, takeover: Takeover, market: Market, secrets: Secrets
    ) -> None:
        self._node = node
        self._flow = flow
        self._state = flow.state
        self._takeover = takeover
        self._market = market
        self._secrets = secrets
        self._awake = AwakeClock(0, 2 * node.timing.heartbeat)
        self._greeting = Greeting(protocol=wire.PROTOCOL, reason=f"{node.name} is starting")
        self._instrument_frames = b""
        self._stepped_at = self._tended_at = 0
        # Dictionaries serve as sets that keep their order.
        self._sessions: dict[Session, None] = {}
        self._with_input: dict[Session, None] = {}
        self._with_news: dict[Session, None] = {}
        self._by_client: dict[tuple[int, int], Session] = {}
        self._trading: defaultdict[int, dict[Session, None]] = defaultdict(dict)
        self._logins: deque[tuple[int, Session, LoginReply]] = deque()
        """Replies that wait for the commit of that sequence number."""

    @property
    def clients(self) -> int:
        return len(self._by_client)

    @property
    def has_work(self) -> bool:
        if self._with_input and self._has_room:
            return True
        return any(not session.is_blocked for session in self._with_news)

    @property
    def _has_room(self) -> bool:
        return not self._greeting.open or (self._flow.has_room and self._takeover.has_room)

    # Connections

    def connect(self, transport: Transport, peer: str) -> Session:
        session = Session(transport, peer, self._awake.elapsed)
        self._sessions[session] = None
        if len(self._sessions) > MAX_CONNECTIONS:
            reason = f"{self._node.name} is at its limit of {MAX_CONNECTIONS} connections"
            session.write(wire.down(Down.GREETING, Greeting(protocol=wire.PROTOCOL, reason=reason)))
            self._close_gently(session)
        else:
            session.write(wire.down(Down.GREETING, self._greeting))
        return session

    def receive(self, session: Session, data: bytes) -> None:
        if session.stage is not Stage.CLOSED:
            session.received(data, self._awake.elapsed)
            self._with_input[session] = None

    def forget(self, session: Session) -> None:
        session.stage = Stage.CLOSED
        for sessions in (self._sessions, self._with_input, self._with_news):
            sessions.pop(session, None)
        if self._by_client.get((session.account, session.client)) is session:
            del self._by_client[session.account, session.client]
            self._trading[session.account].pop(session, None)

    def _drop(self, session: Session, reason: str | None) -> None:
        if reason:
            logger.info("dropping the client at %s: %s", session.peer, reason)
        self.forget(session)
        session.transport.abort()

    def _close_gently(self, session: Session) -> None:
        self.forget(session)
        session.transport.close()

    # Each step

    def tell(self, accounts: set[int], now: Millis) -> None:
        """Send what is committed."""
        self._awake.advance(now)
        stall, self._stepped_at = now - self._stepped_at, now
        if stall > self._node.timing.timeout:
            # What waits in their sockets is of unknown age. They will send it again with one.
            for session in list(self._by_client.values()):
                self._drop(session, f"this server stalled for {stall} ms")
        self._greet()
        while self._logins and self._flow.is_committed(self._logins[0][0]):
            self._answer_login(*self._logins.popleft()[1:])
        for account in sorted(accounts):
            self._with_news.update(self._trading.get(account, ()))
        self._send_notifications()
        if self._awake.elapsed - self._tended_at >= 2 * self._node.timing.heartbeat:
            self._tend()

    def listen(self, now: Millis) -> None:
        """Decide what clients have sent, each in its turn."""
        budget = _FRAMES_A_STEP
        while self._with_input and budget > 0 and self._has_room:
            session = next(iter(self._with_input))
            del self._with_input[session]
            try:
                frames = session.take_frames(_FRAMES_A_TURN)
                for frame in frames:
                    if session.stage is not Stage.CLOSED:
                        self._on_frame(session, frame, now)
            except (ProtocolError, DecodeError) as error:
                self._drop(session, f"it broke the protocol: {error}")
                continue
            if frames and session.stage is not Stage.CLOSED:
                self._with_input[session] = None
            budget -= len(frames)

    def _greet(self) -> None:
        node = self._node
        is_open = self._flow.is_leading and node.can_commit
        if is_open:
            reason = ""
        elif node.role != PRIMARY:
            reason = f"{node.name} is a standby ({node.reason})"
        else:
            reason = f"{node.name} " + ("is taking over" if node.can_commit else "cannot commit")
        if reason == self._greeting.reason:
            return
        self._greeting.open, self._greeting.reason = is_open, reason
        frame = wire.down(Down.GREETING, self._greeting)
        for session in list(self._sessions):
            if session.stage is Stage.GREETED:
                session.write(frame)
            else:
                self._drop(session, None)  # so that it looks for a primary that works

    def _send_notifications(self) -> None:
        history, long_replays = self._flow.history, 0
        for session in list(self._with_news):
            if session.is_blocked:
                continue
            del self._with_news[session]
            if frames := history.after(session.account, session.told):
                session.write(b"".join(frames))
                session.told += len(frames)
            if session.told < history.count(session.account):
                self._with_news[session] = None
                long_replays += 1
                if long_replays == _PAGES_A_STEP:
                    return

    def _tend(self) -> None:
        awake = self._tended_at = self._awake.elapsed
        for session in list(self._sessions):
            if reason := session.overdue(awake):
                self._drop(session, reason if session.stage is Stage.TRADING else None)
            elif not session.is_blocked:
                session.write(wire.HEARTBEAT)
                if session.stage is Stage.TRADING:
                    self._send_prices(session)

    def _send_prices(self, session: Session) -> None:
        last = self._market.last
        held = (key[0] for key in self._state.traders[session.account].books.positions)
        moved = [(ref, last[ref]) for ref in held if last.get(ref) != session.prices.get(ref)]
        if moved:
            prices = dict(moved[:_PRICES_A_FRAME])
            session.prices.update(prices)
            session.write(wire.down(Down.PRICES, Prices(last=prices)))

    # Requests

    def _on_frame(self, session: Session, frame: bytes, now: Millis) -> None:
        if frame == wire.HEARTBEAT:
            return
        kind, request, key = _header(frame)
        if kind == Up.HEARTBEAT and len(frame) == HEADER_SIZE:
            return
        if kind == Up.LOGIN and session.stage is Stage.GREETED:
            self._on_login(session, Login.FromString(frame[HEADER_SIZE:]))
            return
        if session.stage is not Stage.TRADING or key != session.key:
            raise ProtocolError(f"a message of type {kind} without the session's key")
        age = 0
        if kind == Up.RESEND:
            resend = Resend.FromString(frame[HEADER_SIZE:])
            frame, age = resend.request, resend.age_ms
            kind, request, _ = _header(frame)
        self._on_request(session, kind, request, frame[HEADER_SIZE:], age, now)

    def _on_request(
        self, session: Session, kind: int, request: int, body: bytes, age: Millis, now: Millis
    ) -> None:
        state = self._state
        decided = state.traders[session.account].clients[session.client].last_request
        if 0 < request <= decided:
            return  # its answer is among the notifications, or will be
        if request != decided + 1:
            raise ProtocolError(f"request {request} came after {decided}")
        key = (session.account, session.client, request)
        if kind == Up.ORDER and len(body) == wire.ORDER.size:
            order = OrderBody._make(wire.ORDER.unpack(body))
            can_place = self._takeover.can_place(age, now)
            record = decide_order(state, self._market, key, order, now - age, can_place)
        elif kind == Up.CANCEL and len(body) == wire.CANCEL.size:
            record = decide_cancel(state, key, CancelBody._make(wire.CANCEL.unpack(body)))
        else:
            raise ProtocolError(f"a message of type {kind} with a body of {len(body)} bytes")
        self._flow.record(record)
        if accepted := state.unanswered.get(key):
            self._takeover.submit(accepted)

    # Logins

    def _on_login(self, session: Session, message: Login) -> None:
        if not self._greeting.open:
            self._close_gently(session)  # it crossed with the greeting that says so
            return
        session.stage = Stage.LOGGING_IN
        account = self._state.account_refs.get(message.account)
        if message.HasField("resume"):
            self._resume(session, account, message.resume)
        elif account is None:
            self._refuse(session, message.account, ErrorNo.INVALID_USERNAME)
        else:
            hashed = self._state.traders[account].account.password_hash
            then = partial(self._join, session, account)
            self._secrets.check_password(hashed, message.password, then)

    def _join(self, session: Session, account: int, password_is_right: bool) -> None:
        trader = self._state.traders[account]
        if session.stage is Stage.CLOSED:
            return
        if not password_is_right:
            self._refuse(session, trader.account.id, ErrorNo.PASSWORD_ERROR)
        elif len(trader.clients) >= login.MAX_CLIENTS_A_DAY:
            self._refuse(session, trader.account.id, ErrorNo.TOO_MANY_REQUESTS)
        else:
            token = self._secrets.random_bytes(32)
            seq = self._flow.record(login.joined(self._state, account, token))
            self._admit(session, account, len(trader.clients), seq, token)

    def _resume(self, session: Session, account: int | None, resume: Resume) -> None:
        # Without a commit, a deposed primary might take a client's newer story for a false one.
        seq = self._flow.record(Record(client_returned=ClientReturned()))
        if lost := login.history_lost(self._state, self._flow.history, account, resume):
            self._logins.append((seq, session, LoginReply(history_lost=lost)))
            return
        assert account is not None
        if older := self._by_client.get((account, resume.client)):
            self._drop(older, None)
        session.told = resume.notifications
        self._admit(session, account, resume.client, seq, token=b"")

    def _admit(self, session: Session, account: int, client: int, seq: int, token: bytes) -> None:
        state, trader = self._state, self._state.traders[account]
        session.account, session.client = account, client
        session.key = int.from_bytes(self._secrets.random_bytes(8))
        self._by_client[account, client] = session
        reply = LoginReply(
            client=client,
            token=token,
            session_key=session.key,
            fingerprint=state.fingerprint,
            trading_day=state.trading_day,
            epoch=state.epoch,
            last_request=trader.clients[client].last_request,
            notifications=trader.notifications,
            max_order_ref=trader.max_order_ref,
            timeout_ms=self._node.timing.timeout,
        )
        self._logins.append((seq, session, reply))

    def _refuse(self, session: Session, account: str, error: ErrorNo) -> None:
        logger.info("refusing %.70r at %s: %s", account, session.peer, describe(error))
        self._answer_login(session, LoginReply(error_no=error))

    def _answer_login(self, session: Session, reply: LoginReply) -> None:
        if session.stage is Stage.CLOSED:
            return
        session.write(wire.down(Down.LOGIN_REPLY, reply))
        if reply.error_no or reply.history_lost:
            self._close_gently(session)
            return
        if reply.token:
            self._instrument_frames = self._instrument_frames or login.instrument_frames(
                self._state
            )
            session.write(self._instrument_frames)
            session.write(login.account_frames(self._state, session.account))
        session.stage = Stage.TRADING
        self._send_prices(session)
        self._trading[session.account][session] = self._with_news[session] = None


def _header(frame: bytes) -> tuple[int, int, int]:
    """A frame's type, request number and session key."""
    if len(frame) < HEADER_SIZE:
        raise ProtocolError(f"a frame of {len(frame)} bytes")
    _, kind, request, key = wire.UP_HEADER.unpack_from(frame)
    return kind, request, key
