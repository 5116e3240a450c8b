"""Who is connected, and who is owed attention."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable

from ydserver.clients.session import Backlogs, Session
from ydserver.clients.turns import Turns

logger = logging.getLogger(__name__)

MAX_CONNECTIONS = 4000
SPARE_LINES = 64
"""XTCP connections of one account, beyond one for each of its logins."""


class Roster:
    def __init__(self) -> None:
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
        self.on_leaving: Callable[[Session], None] = lambda _: None
        self._logins: Counter[int] = Counter()
        self._lines: defaultdict[int, dict[Session, None]] = defaultdict(dict)

    def logins(self, account: int) -> int:
        return self._logins[account]

    def has_its_share(self, account: int, is_returning: bool = False) -> bool:
        """An account may have as many connections as it leaves free, so others find room.

        Clients return from a failover in any order, so they need only leave a sixteenth free.
        """
        its = self._logins[account] + len(self._lines[account])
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

    def admit_line(self, line: Session, account: int) -> None:
        """An XTCP connection counts for the account whose key it first shows."""
        has_its_share = self.has_its_share(account)
        self.strangers.pop(line, None)
        line.account, lines = account, self._lines[account]
        lines[line] = None
        if has_its_share or len(lines) > self._logins[account] + SPARE_LINES:
            self.drop(next(iter(lines)), "its account has too many XTCP connections")

    def forget(self, session: Session) -> None:
        session.close()
        for sessions in (self.sessions, self.strangers, self.with_news):
            sessions.pop(session, None)
        self.with_input.discard(session)
        self._lines[session.account].pop(session, None)
        if self.by_client.get(client := (session.account, session.client)) is session:
            del self.by_client[client], self.by_key[session.key]
            self.trading[session.account].pop(session, None)
            self._logins[session.account] -= 1
            self.departed.add(client)
            self.on_leaving(session)

    def drop(self, session: Session, reason: str | None) -> None:
        if reason:
            logger.info("dropping the client at %s: %s", session.peer, reason)
        self.forget(session)
        session.transport.abort()

    def close_gently(self, session: Session) -> None:
        self.forget(session)
        session.transport.close()
