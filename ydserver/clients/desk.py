"""Serves every client: its requests in their order, and its committed notifications."""

from google.protobuf.message import DecodeError

from ydcluster.rules.node import Node
from ydcluster.rules.timing import AwakeClock, Millis
from ydproto import wire
from ydproto.framing import ProtocolError
from ydproto.generated.client_pb2 import Greeting, Login, Prices, Resend
from ydproto.generated.cluster_pb2 import PRIMARY
from ydproto.wire import HEADER_SIZE, CancelBody, Down, OrderBody, Up
from ydserver.clients.door import Door, Secrets
from ydserver.clients.roster import Roster
from ydserver.clients.session import Session, Stage, Transport
from ydserver.flow import Flow
from ydserver.seats.takeover import Takeover
from ydserver.trading.requests import decide_cancel, decide_order
from ydserver.trading.state import Market

MAX_CONNECTIONS = 2000

# How much is done before the event loop has its turn, and how much of it for one client.
_FRAMES_A_STEP = 512
_FRAMES_A_TURN = 64
_PAGES_A_STEP = 64

_PRICES_A_FRAME = 2000


class Desk:
    def __init__(
        self, node: Node, flow: Flow, takeover: Takeover, market: Market, secrets: Secrets
    ) -> None:
        self._node = node
        self._flow = flow
        self._state = flow.state
        self._takeover = takeover
        self._market = market
        self._roster = Roster()
        self._door = Door(flow, self._roster, secrets, node.timing, self._send_prices)
        self._awake = AwakeClock(0, 2 * node.timing.heartbeat)
        self._greeting = Greeting(protocol=wire.PROTOCOL, reason=f"{node.name} is starting")
        self._stepped_at = self._tended_at = 0

    @property
    def clients(self) -> int:
        return len(self._roster.by_client)

    @property
    def has_work(self) -> bool:
        if self._roster.with_input and self._has_room:
            return True
        return any(not session.is_blocked for session in self._roster.with_news)

    @property
    def _has_room(self) -> bool:
        return not self._greeting.open or (self._flow.has_room and self._takeover.has_room)

    # Connections

    def connect(self, transport: Transport, peer: str) -> Session:
        session = Session(transport, peer, self._awake.elapsed)
        self._roster.sessions[session] = None
        if len(self._roster.sessions) > MAX_CONNECTIONS:
            reason = f"{self._node.name} is at its limit of {MAX_CONNECTIONS} connections"
            session.write(wire.down(Down.GREETING, Greeting(protocol=wire.PROTOCOL, reason=reason)))
            self._roster.close_gently(session)
        else:
            session.write(wire.down(Down.GREETING, self._greeting))
        return session

    def receive(self, session: Session, data: bytes) -> None:
        if session.stage is not Stage.CLOSED:
            session.received(data, self._awake.elapsed)
            self._roster.with_input[session] = None

    def forget(self, session: Session) -> None:
        self._roster.forget(session)

    # Each step

    def tell(self, accounts: set[int], now: Millis) -> None:
        """Send what is committed."""
        self._awake.advance(now)
        stall, self._stepped_at = now - self._stepped_at, now
        if stall > self._node.timing.timeout:
            # What waits in their sockets is of unknown age. They will send it again with one.
            for session in list(self._roster.by_client.values()):
                self._roster.drop(session, f"this server stalled for {stall} ms")
        self._greet()
        self._door.step(self._awake.elapsed)
        for account in sorted(accounts):
            self._roster.with_news.update(self._roster.trading.get(account, ()))
        self._send_notifications()
        if self._awake.elapsed - self._tended_at >= 2 * self._node.timing.heartbeat:
            self._tend()

    def listen(self, now: Millis) -> None:
        """Decide what clients have sent, each in its turn."""
        budget = _FRAMES_A_STEP
        while self._roster.with_input and budget > 0 and self._has_room:
            session = next(iter(self._roster.with_input))
            del self._roster.with_input[session]
            try:
                frames = session.take_frames(_FRAMES_A_TURN)
                for frame in frames:
                    if session.stage is not Stage.CLOSED:
                        self._on_frame(session, frame, now)
            except (ProtocolError, DecodeError) as error:
                self._roster.drop(session, f"it broke the protocol: {error}")
                continue
            if frames and session.stage is not Stage.CLOSED:
                self._roster.with_input[session] = None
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
        for session in list(self._roster.sessions):
            if session.stage is Stage.GREETED:
                session.write(frame)
            else:
                self._roster.drop(session, None)  # so that it looks for a primary that works

    def _send_notifications(self) -> None:
        history, long_replays = self._flow.history, 0
        for session in list(self._roster.with_news):
            if session.is_blocked:
                continue
            del self._roster.with_news[session]
            if frames := history.after(session.account, session.told):
                session.write(b"".join(frames))
                session.told += len(frames)
            if session.told < history.count(session.account):
                self._roster.with_news[session] = None
                long_replays += 1
                if long_replays == _PAGES_A_STEP:
                    return

    def _tend(self) -> None:
        awake = self._tended_at = self._awake.elapsed
        for session in list(self._roster.sessions):
            if reason := session.overdue(awake):
                self._roster.drop(session, reason if session.stage is Stage.TRADING else None)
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
            if self._greeting.open:
                self._door.knock(session, Login.FromString(frame[HEADER_SIZE:]))
            else:
                self._roster.close_gently(session)  # it crossed with the greeting that says so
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


def _header(frame: bytes) -> tuple[int, int, int]:
    """A frame's type, request number and session key."""
    if len(frame) < HEADER_SIZE:
        raise ProtocolError(f"a frame of {len(frame)} bytes")
    _, kind, request, key = wire.UP_HEADER.unpack_from(frame)
    return kind, request, key
