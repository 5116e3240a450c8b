"""Time, as the rules see it. It decides when to fail over, and never what is true."""

from dataclasses import dataclass

Millis = int


@dataclass(frozen=True)
class Timing:
    heartbeat: Millis = 50
    timeout: Millis = 400
    hang_timeout: Millis = 2000
    max_resend_age: Millis = 2000


class AwakeClock:
    """Counts only the time in which this process ran: its own stall is not a peer's silence."""

    def __init__(self, now: Millis, longest_step: Millis) -> None:
        self.elapsed: Millis = 0
        self._last = now
        self._longest_step = longest_step

    def advance(self, now: Millis) -> Millis:
        self.elapsed += min(now - self._last, self._longest_step)
        self._last = now
        return self.elapsed
