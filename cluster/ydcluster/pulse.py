"""How promptly an event loop turns. Another thread can read it while the loop hangs."""

import asyncio
import time
from collections.abc import Callable
from typing import NoReturn

from ydcluster.durations import Durations
from ydcluster.rules.timing import Millis

_SECONDS = 0.05


class Pulse:
    def __init__(self) -> None:
        self.lag = Durations()
        self._due: float | None = None

    @property
    def stall(self) -> Millis:
        """How long the next beat is overdue."""
        return int(self._lateness() * 1000)

    def _lateness(self) -> float:
        return 0.0 if self._due is None else max(0.0, time.monotonic() - self._due)

    async def beat(self, on_beat: Callable[[], None]) -> NoReturn:
        while True:
            self._due = time.monotonic() + _SECONDS
            await asyncio.sleep(_SECONDS)
            self.lag.add(self._lateness())
            on_beat()
