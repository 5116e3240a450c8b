"""Lets clients in, by password or by resume token."""

import logging
import zlib
from collections import deque
from functools import partial
from typing import NamedTuple

from ydcluster.config import Clients, Trading
from ydcluster.consensus.timing import Millis, Timing
from ydproto import releases, wire
from ydproto.errors import ErrorNo, describe
from ydproto.generated.client_pb2 import Login, LoginReply, Resume
from ydproto.generated.flow_pb2 import ClientReturned, Record
from ydproto.wire import Down
from ydserver.clients import login, static
from ydserver.clients.feed import Feed
from ydserver.clients.penalties import Guesser, Penalties
from ydserver.clients.portrait import Portrait
from ydserver.clients.roster import Roster
from ydserver.clients.session import Session, Stage
from ydserver.flow import Flow
from ydserver.passwords import Secrets

logger = logging.getLogger(__name__)

_TURN_AWAY_EVERY: Millis = 1000
_REVIEW_EVERY: Millis = 20


class Ports(NamedTuple):
    udp: int = 0
    xtcp: int = 0


class _Attempt(NamedTuple):
    session: Session
    guesser: Guesser
    login: Login


class Door:
    def __init__(
        self,
        flow: Flow,
        roster: Roster,
        secrets: Secrets,
        feed: Feed,
        timing: Timing,
        settings: Clients,
        trading: Trading,
        ports: Ports,
    ) -> None:
        self._flow = flow
        self._roster = roster
        self._secrets = secrets
        self._feed = feed
        self._deadline = round(settings.login_deadline * 1000)
        self._penalties = Penalties(round(settings.failed_login_delay * 1000))
        self._common = LoginReply(
            timeout_ms=timing.timeout,
            udp_port=ports.udp,
            xtcp_port=ports.xtcp,
            parameters=static.parameters(trading, *ports),
        )
        self._day = flow.state.day
        self._shared_frames = b""
        self._keys: dict[tuple[int, int], int] = {}
        self._awake = self._reviewed_at = 0
        self._attempts: deque[_Attempt] = deque()
        self._is_checking = False
        self._refusals: dict[Session, tuple[Millis, int]] = {}
        """Each is told at that time, so that a guesser learns nothing sooner."""
        self._is_in_doubt = False
        self._doubtful: dict[Session, tuple[int, Resume]] = {}
        """Clients whose last requests may be at a seat that has not been read yet."""
        self._strangers: dict[Session, str] = {}
        self._turned_away_at = -_TURN_AWAY_EVERY
        self._replies: deque[tuple[int, Session, LoginReply, bytes]] = deque()
        """Each waits for the commit of that sequence number, and those frames follow it."""
        self._portraits: dict[Session, tuple[Portrait, int, LoginReply, bytes]] = {}
        """Quick logins that take turns until theirs is whole."""

    @property
    def has_work(self) -> bool:
        return bool(self._portraits)

    def step(self, awake: Millis, is_in_doubt: bool) -> None:
        self._awake, self._is_in_doubt = awake, is_in_doubt
        if self._day is not self._flow.state.day:
            self._day, self._shared_frames, self._keys = self._flow.state.day, b"", {}
        while self._doubtful and not is_in_doubt:
            session, (account, resume) = self._doubtful.popitem()
            if session.stage is not Stage.CLOSED:
                self._resume(session, account, resume)
        if self._portraits:
            self._paint(next(iter(self._portraits)))
        while self._replies and self._flow.is_committed(self._replies[0][0]):
            self._answer_login(*self._replies.popleft()[1:])
        if self._strangers and awake - self._turned_away_at >= _TURN_AWAY_EVERY:
            self._turned_away_at = awake
            self._turn_away_strangers()
        if awake - self._reviewed_at >= _REVIEW_EVERY:
            self._reviewed_at = awake
            self._review_penalties()

    def knock(self, session: Session, message: Login, awake: Millis) -> None:
        session.stage, session.level, self._awake = Stage.LOGGING_IN, message.level, awake
        account = self._day.account_refs.get(message.account)
        if message.HasField("resume"):
            self._resume(session, account, message.resume)
        else:
            self._attempts.append(_Attempt(session, (session.host, account), message))
            self._check_next_password()

    def _review_penalties(self) -> None:
        for session, (due, error_no) in list(self._refusals.items()):
            if due <= self._awake or session.stage is Stage.CLOSED:
                del self._refusals[session]
                self._answer_login(session, LoginReply(error_no=error_no))
        self._attempts = deque(a for a in self._attempts if a.session.stage is not Stage.CLOSED)
        self._check_next_password()

    def _check_next_password(self) -> None:
        """One at a time, so that a connection that closes takes its turn with it."""
        for _ in range(len(self._attempts)):
            if self._is_checking or not self._attempts:
                return
            attempt = session, guesser, message = self._attempts.popleft()
            if session.stage is Stage.CLOSED:
                continue
            # One at a time for each account, since a large one takes much memory.
            is_painting = message.quick and any(it.account == guesser[1] for it in self._portraits)
            if not (is_painting or self._penalties.is_serving(guesser, self._awake)):
                if error_no := login.refusal(self._day, guesser[1], message, session.host):
                    self._fail(attempt, error_no)
                    continue
                assert guesser[1] is not None
                hashed = self._day.traders[guesser[1]].ledger.account.password_hash
                self._is_checking, then = True, partial(self._join, attempt, hashed)
                self._secrets.check_password(hashed, message.password, then)
            elif self._awake - session.opened_at > self._deadline:
                self._roster.drop(session, None)
            else:
                self._attempts.append(attempt)

    def _join(self, attempt: _Attempt, hashed: str, password_is_right: bool) -> None:
        session, guesser, message = attempt
        self._is_checking, account = False, guesser[1]
        assert account is not None
        if not password_is_right:
            self._fail(attempt, ErrorNo.PASSWORD_ERROR)
        elif session.stage is Stage.CLOSED or self._day is not self._flow.state.day:
            pass  # the next step lets go of all who came on the day before
        elif hashed != (trader := self._day.traders[account]).ledger.account.password_hash:
            self._attempts.append(attempt)  # it changed meanwhile
        elif len(trader.clients) >= login.MAX_CLIENTS_A_DAY:
            why = f"it has logged in {login.MAX_CLIENTS_A_DAY:,} times today; use one client longer"
            self._refuse(session, message.account, ErrorNo.TOO_MANY_REQUESTS, why)
        elif why := self._why_full(account):
            self._refuse(session, message.account, ErrorNo.TOO_MANY_REQUESTS, why)
        else:
            self._penalties.forgive(guesser)
            token = self._secrets.random_bytes(32)
            seq = self._flow.record(login.joined(self._day, account, token, message, session.host))
            self._shared_frames = self._shared_frames or static.shared_frames(self._day)
            frames = self._shared_frames + static.own_frames(self._day, account)
            session.told = trader.notifications if message.quick else 0
            reply = self._admit(session, account, len(trader.clients), token)
            if message.quick:
                self._portraits[session] = Portrait(self._day, account), seq, reply, frames
                self._paint(session)
            else:
                self._replies.append((seq, session, reply, frames + static.COMPLETE))
        self._check_next_password()

    def _resume(self, session: Session, account: int | None, resume: Resume) -> None:
        if lost := login.history_lost(self._day, self._flow.history, account, resume):
            self._strangers[session] = lost
            return
        assert account is not None
        trader = self._day.traders[account]
        if trader.clients[resume.client].is_revoked:
            self._refuse(session, trader.ledger.account.id, ErrorNo.PASSWORD_ERROR)
            return
        if not login.may_come_from(trader.ledger.account, session.host):
            self._refuse(session, trader.ledger.account.id, ErrorNo.INVALID_ADDRESS)
            return
        decided = trader.clients[resume.client].last_request
        if self._is_in_doubt and not (resume.HasField("last_sent") and resume.last_sent <= decided):
            self._doubtful = {
                s: it for s, it in self._doubtful.items() if s.stage is not Stage.CLOSED
            }
            self._doubtful[session] = account, resume
            return
        if older := self._roster.by_client.get((account, resume.client)):
            self._roster.drop(older, None)
        if why := self._why_full(account, is_returning=True):
            self._refuse(session, trader.ledger.account.id, ErrorNo.TOO_MANY_REQUESTS, why)
            return
        seq = self._flow.record(Record(client_returned=ClientReturned()))
        session.told = resume.notifications
        self._replies.append((seq, session, self._admit(session, account, resume.client, b""), b""))

    def _why_full(self, account: int, is_returning: bool = False) -> str:
        terms, logins = self._day.traders[account].ledger.account, self._roster.logins(account)
        if terms.HasField("max_login_count") and 0 <= terms.max_login_count <= logins:
            return f"its max_login_count is {terms.max_login_count}; close another of its clients"
        if self._roster.has_its_share(account, is_returning):
            return f"it has {logins} logins, and the rest are kept for other accounts; close some"
        return ""

    def _turn_away_strangers(self) -> None:
        """After a commit, or a deposed primary might take a newer story for a false one.

        They share one record, because anybody at all can ask to resume.
        """
        seq = self._flow.record(Record(client_returned=ClientReturned()))
        for session, lost in self._strangers.items():
            logger.info("the client at %s cannot resume: %s", session.peer, lost)
            self._replies.append((seq, session, LoginReply(history_lost=lost), b""))
        self._strangers.clear()

    def _admit(self, session: Session, account: int, client: int, token: bytes) -> LoginReply:
        day, trader = self._day, self._day.traders[account]
        if (account, client) not in self._keys:
            self._keys[account, client] = int.from_bytes(self._secrets.random_bytes(8))
        session.account, session.client, session.key = account, client, self._keys[account, client]
        self._roster.admit(session)
        reply = LoginReply(
            client=client,
            token=token,
            session_key=session.key,
            fingerprint=day.fingerprint,
            trading_day=day.trading_day,
            epoch=self._flow.state.epoch,
            last_request=trader.clients[client].last_request,
            notifications=trader.notifications,
            max_order_refs=trader.max_refs,
        )
        reply.MergeFrom(self._common)
        return reply

    def _paint(self, session: Session) -> None:
        portrait, seq, reply, frames = self._portraits.pop(session)
        if session.stage is Stage.CLOSED:
            pass
        elif whole := portrait.step():
            self._replies.append((seq, session, reply, b"".join((frames, whole, static.COMPLETE))))
        elif self._day.is_ending and self._day.walks:
            self._roster.drop(session, "its orders are expiring")
        else:
            self._portraits[session] = portrait, seq, reply, frames
        self._flow.foresee = self._foresee if self._portraits else None

    def _foresee(self, record: Record) -> None:
        for session, (portrait, *_) in self._portraits.items():
            if record.decided.HasField("day_ended"):
                self._roster.drop(session, "its orders are expiring")
            portrait.foresee(record)

    def _fail(self, attempt: _Attempt, error_no: int) -> None:
        session, guesser, message = attempt
        self._log_refusal(session, message.account, error_no)
        self._refusals[session] = self._penalties.fail(guesser, self._awake), error_no

    def _refuse(self, session: Session, account: str, error_no: int, reason: str = "") -> None:
        self._log_refusal(session, account, error_no, reason)
        told = reason if session.level >= releases.LOGIN_REASONS else ""
        self._answer_login(session, LoginReply(error_no=error_no, reason=told))

    def _log_refusal(self, session: Session, account: str, error_no: int, why: str = "") -> None:
        self._flow.meters.failed_logins += 1
        # A name that is no account's may be a password, typed in the wrong place.
        who = repr(account) if account in self._day.account_refs else "an unknown account"
        logger.info(
            "refusing %s at %s: %s", who, session.peer, describe(error_no) + (why and f": {why}")
        )

    def _answer_login(self, session: Session, reply: LoginReply, frames: bytes = b"") -> None:
        if session.stage is Stage.CLOSED:
            return
        if reply.notifications:
            last = self._flow.history.after(session.account, reply.notifications - 1)[0]
            reply.last_checksum = zlib.crc32(last)
        session.write(wire.down(Down.LOGIN_REPLY, reply) + frames)
        if reply.error_no or reply.history_lost:
            self._roster.close_gently(session)
            return
        session.stage = Stage.TRADING
        self._feed.welcome(session)
        self._roster.trading[session.account][session] = self._roster.with_news[session] = None
