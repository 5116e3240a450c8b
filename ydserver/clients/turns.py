"""Whose turn it is: each account's, and within it each connection's."""

from collections import OrderedDict

from ydserver.clients.session import Session


class Turns:
    """So that an account gets no more by opening more connections."""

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
