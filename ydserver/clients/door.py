"""Lets clients in, by password or by resume token."""

import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Protocol

from ydcluster.rules.timing import Millis, Timing
from ydproto import wire
from ydproto.errors import ErrorNo, describe
from ydproto.generated.client_pb2 import Login, LoginReply, Resume
from ydproto.generated.flow_pb2 import ClientReturned, Record
from ydproto.wire import Down
from ydserver.clients import login
from ydserver.clients.roster import Roster
from ydserver.clients.session import Session, Stage
from ydserver.flow import Flow

logger = logging.getLogger(__name__)

_TURN_AWAY_EVERY: Millis = 1000


class Secrets(Protocol):
    def check_password(self, hashed: str, password: str, then: Callable[[bool], None]) -> None:
        """Slow on purpose, so `then` is called later."""

    def random_bytes(self, count: int) -> bytes: ...


class Door:
    def __init__(
        self,
        flow: Flow,
        roster: Roster,
        secrets: Secrets,
        timing: Timing,
        on_entry: Callable[[Session], None],
    ) -> None:
        self._flow = flow
        self._state = flow.state
        self._roster = roster
        self._secrets = secrets
        self._timing = timing
        self._on_entry = on_entry
        self._instrument_frames = b""
        self._passwords: deque[tuple[Session, int, str]] = deque()
        self._is_checking = False
        self._strangers: dict[Session, str] = {}
        self._turned_away_at = -_TURN_AWAY_EVERY
        self._replies: deque[tuple[int, Session, LoginReply]] = deque()
        """Each waits for the commit of that sequence number."""

    def step(self, awake: Millis) -> None:
        while self._replies and self._flow.is_committed(self._replies[0][0]):
            self._answer_login(*self._replies.popleft()[1:])
        if self._strangers and awake - self._turned_away_at >= _TURN_AWAY_EVERY:
            self._turned_away_at = awake
            self._turn_away_strangers()

    def knock(self, session: Session, message: Login) -> None:
        session.stage = Stage.LOGGING_IN
        account = self._state.account_refs.get(message.account)
        if message.HasField("resume"):
            self._resume(session, account, message.resume)
        elif account is None:
            self._refuse(session, message.account, ErrorNo.INVALID_USERNAME)
        else:
            self._passwords.append((session, account, message.password))
            self._check_next_password()

    def _check_next_password(self) -> None:
        """One at a time, so that a connection that closes takes its turn with it."""
        while self._passwords and not self._is_checking:
            session, account, password = self._passwords.popleft()
            if session.stage is Stage.CLOSED:
                continue
            self._is_checking = True
            hashed = self._state.traders[account].account.password_hash
            self._secrets.check_password(hashed, password, partial(self._join, session, account))

    def _join(self, session: Session, account: int, password_is_right: bool) -> None:
        trader = self._state.traders[account]
        self._is_checking = False
        self._check_next_password()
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
        if lost := login.history_lost(self._state, self._flow.history, account, resume):
            self._strangers[session] = lost
            return
        seq = self._flow.record(Record(client_returned=ClientReturned()))
        assert account is not None
        if older := self._roster.by_client.get((account, resume.client)):
            self._roster.drop(older, None)
        session.told = resume.notifications
        self._admit(session, account, resume.client, seq, token=b"")

    def _turn_away_strangers(self) -> None:
        """After a commit, or a deposed primary might take a newer story for a false one.

        They share one record, because anybody at all can ask to resume.
        """
        seq = self._flow.record(Record(client_returned=ClientReturned()))
        for session, lost in self._strangers.items():
            logger.info("the client at %s cannot resume: %s", session.peer, lost)
            self._replies.append((seq, session, LoginReply(history_lost=lost)))
        self._strangers.clear()

    def _admit(self, session: Session, account: int, client: int, seq: int, token: bytes) -> None:
        state, trader = self._state, self._state.traders[account]
        session.account, session.client = account, client
        session.key = int.from_bytes(self._secrets.random_bytes(8))
        self._roster.by_client[account, client] = session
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
            timeout_ms=self._timing.timeout,
        )
        self._replies.append((seq, session, reply))

    def _refuse(self, session: Session, account: str, error: ErrorNo) -> None:
        logger.info("refusing %.70r at %s: %s", account, session.peer, describe(error))
        self._answer_login(session, LoginReply(error_no=error))

    def _answer_login(self, session: Session, reply: LoginReply) -> None:
        if session.stage is Stage.CLOSED:
            return
        session.write(wire.down(Down.LOGIN_REPLY, reply))
        if reply.error_no or reply.history_lost:
            self._roster.close_gently(session)
            return
        if reply.token:
            self._instrument_frames = self._instrument_frames or login.instrument_frames(
                self._state
            )
            session.write(self._instrument_frames)
            session.write(login.account_frames(self._state, session.account))
        session.stage = Stage.TRADING
        self._on_entry(session)
        self._roster.trading[session.account][session] = self._roster.with_news[session] = None
