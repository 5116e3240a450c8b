"""Who is connected, and who is owed attention."""

import logging
from collections import Counter, OrderedDict, defaultdict

from ydserver.clients.session import Backlogs, Session

logger = logging.getLogger(__name__)

MAX_CONNECTIONS = 4000
SPARE_XTCP = 64
"""XTCP connections of one account, beyond one for each of its logins."""


class Turns:
    """Whose turn it is: each account's, and within it each connection's.

    So an account gets no more by opening more connections.
    """

    def __init__(self) -> None:
        self._accounts: OrderedDict[int, dict[Session, None]] = OrderedDict()
        self._resting: dict[int, dict[Session, None]] = {}
        self._listed_under: dict[Session, int] = {}
        """A connection's account changes when it logs in."""

    def __bool__(self) -> bool:
        return bool(self._accounts)

    def add(self, session: Session) -> None:
        if session not in self._listed_under:
            self._listed_under[session] = session.account
            among = self._resting if session.account in self._resting else self._accounts
            among.setdefault(session.account, {})[session] = None

    def discard(self, session: Session) -> None:
        account = self._listed_under.pop(session, None)
        if account in self._resting:
            del self._resting[account][session]
        elif account is not None:
            del self._accounts[account][session]
            if not self._accounts[account]:
                del self._accounts[account]

    def take(self) -> Session:
        account, sessions = next(iter(self._accounts.items()))
        self._accounts.move_to_end(account)
        self.discard(session := next(iter(sessions)))
        return session

    def rest(self, account: int) -> None:
        """It has no turn until `wake`."""
        self._resting.setdefault(account, self._accounts.pop(account, {}))

    def wake(self) -> None:
        self._accounts.update({account: its for account, its in self._resting.items() if its})
        self._resting.clear()


class Roster:
    """All the connections, in the lists that the other parts look them up by."""

    def __init__(self) -> None:
        self.is_open = False
        """True while this server takes requests."""
        # Dictionaries serve as sets that keep their order.
        self.sessions: dict[Session, None] = {}
        self.strangers: dict[Session, None] = {}
        """They have not shown who they are."""
        self.backlogs = Backlogs()
        self.with_input = Turns()
        self.with_news: dict[Session, None] = {}
        self.trading: defaultdict[int, dict[Session, None]] = defaultdict(dict)
        """By account."""
        self.by_client: dict[tuple[int, int], Session] = {}
        self.by_key: dict[int, Session] = {}
        self.departed: set[tuple[int, int]] = set()
        """Accounts and clients that have logged out, until cancel-on-disconnect has seen them."""
        self.left: list[Session] = []
        """Their sessions, until market data has let go of them."""
        self._logins: Counter[int] = Counter()
        self._xtcp: defaultdict[int, dict[Session, None]] = defaultdict(dict)

    def logins(self, account: int) -> int:
        return self._logins[account]

    def has_its_share(self, account: int, is_returning: bool = False) -> bool:
        """An account may have as many connections as it leaves free, so others find room.

        Clients return from a failover in any order, so they need only leave a sixteenth free.
        """
        its = self._logins[account] + len(self._xtcp[account])
        free = MAX_CONNECTIONS - (len(self.sessions) - len(self.strangers))
        if is_returning and its < MAX_CONNECTIONS // 2 and free > MAX_CONNECTIONS // 16:
            return False
        return its >= free

    def oldest_stranger(self) -> Session:
        """Of the address that has the most, so that one address cannot push out another's login."""
        host = Counter(session.host for session in self.strangers).most_common(1)[0][0]
        return next(session for session in self.strangers if session.host == host)

    def admit(self, session: Session) -> None:
        self.strangers.pop(session, None)
        self.by_client[session.account, session.client] = self.by_key[session.key] = session
        self._logins[session.account] += 1

    def admit_xtcp(self, xtcp: Session, account: int) -> None:
        """An XTCP connection counts for the account whose key it first shows."""
        has_its_share = self.has_its_share(account)
        self.strangers.pop(xtcp, None)
        xtcp.account, others = account, self._xtcp[account]
        others[xtcp] = None
        if has_its_share or len(others) > self._logins[account] + SPARE_XTCP:
            self.drop(next(iter(others)), "its account has too many XTCP connections")

    def forget(self, session: Session) -> None:
        session.close()
        for sessions in (self.sessions, self.strangers, self.with_news):
            sessions.pop(session, None)
        self.with_input.discard(session)
        self._xtcp[session.account].pop(session, None)
        if self.by_client.get(client := (session.account, session.client)) is session:
            del self.by_client[client], self.by_key[session.key]
            self.trading[session.account].pop(session, None)
            self._logins[session.account] -= 1
            self.departed.add(client)
            self.left.append(session)

    def drop(self, session: Session, reason: str | None) -> None:
        if reason:
            logger.info("dropping the client at %s: %s", session.peer, reason)
        self.forget(session)
        session.transport.abort()

    def close_gently(self, session: Session) -> None:
        self.forget(session)
        session.transport.close()
