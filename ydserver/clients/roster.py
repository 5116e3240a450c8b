"""Who is connected, and who is owed attention."""

import logging
from collections import defaultdict

from ydserver.clients.session import Session, Stage

logger = logging.getLogger(__name__)


class Roster:
    def __init__(self) -> None:
        # Dictionaries serve as sets that keep their order.
        self.sessions: dict[Session, None] = {}
        self.with_input: dict[Session, None] = {}
        self.with_news: dict[Session, None] = {}
        self.trading: defaultdict[int, dict[Session, None]] = defaultdict(dict)
        """By account."""
        self.by_client: dict[tuple[int, int], Session] = {}

    def forget(self, session: Session) -> None:
        session.stage = Stage.CLOSED
        for sessions in (self.sessions, self.with_input, self.with_news):
            sessions.pop(session, None)
        if self.by_client.get((session.account, session.client)) is session:
            del self.by_client[session.account, session.client]
            self.trading[session.account].pop(session, None)

    def drop(self, session: Session, reason: str | None) -> None:
        if reason:
            logger.info("dropping the client at %s: %s", session.peer, reason)
        self.forget(session)
        session.transport.abort()

    def close_gently(self, session: Session) -> None:
        self.forget(session)
        session.transport.close()
