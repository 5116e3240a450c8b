"""Time, as the rules see it. Clocks decide when to fail over, and never what is true."""

from dataclasses import dataclass
from typing import Final

Millis = int

NEVER: Final = 2**61
"""A deadline that does not come."""


@dataclass(frozen=True)
class Timing:
    """The [timing] table of cluster.toml, in milliseconds."""

    heartbeat: Millis = 50
    timeout: Millis = 400
    hang_timeout: Millis = 2000
    max_resend_age: Millis = 2000


class AwakeClock:
    """A clock that stops while this process does, so that a stall is not a peer's silence."""

    def __init__(self, now: Millis, longest_step: Millis) -> None:
        self.elapsed: Millis = 0
        self._last = now
        self._longest_step = longest_step

    def advance(self, now: Millis) -> Millis:
        step = now - self._last
        self.elapsed += step if step < self._longest_step else self._longest_step
        self._last = now
        return self.elapsed
