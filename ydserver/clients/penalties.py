"""The wait after failed logins, for each address and account, so that guessing is slow."""

from ydcluster.consensus.timing import Millis

Guesser = tuple[str, int | None]
"""An address, and the account that it tries; None for any that does not exist."""

MAX_REMEMBERED = 10_000

_FIRST_WAIT: Millis = 250
_FORGIVEN_AFTER: Millis = 600_000


class Penalties:
    def __init__(self, longest: Millis) -> None:
        self._longest = longest
        self._waits: dict[Guesser, tuple[Millis, Millis]] = {}
        """The latest wait and its end, oldest first."""

    def is_serving(self, guesser: Guesser, now: Millis) -> bool:
        return guesser in self._waits and now < self._waits[guesser][1]

    def fail(self, guesser: Guesser, now: Millis) -> Millis:
        """Returns when the wait ends. Each is twice the last."""
        wait, end = self._waits.pop(guesser, (0, now))
        wait = min(2 * wait if wait and now - end < _FORGIVEN_AFTER else _FIRST_WAIT, self._longest)
        self._waits[guesser] = wait, now + wait
        if len(self._waits) > MAX_REMEMBERED:
            del self._waits[next(iter(self._waits))]
        return now + wait

    def forgive(self, guesser: Guesser) -> None:
        self._waits.pop(guesser, None)
