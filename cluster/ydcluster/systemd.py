"""Readiness and watchdog notices, as in sd_notify(3). Without systemd they do nothing."""

import os
import socket
import time
from contextlib import suppress

VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")
"""A child must not inherit these, or it would vouch for a parent that hangs."""


def ready() -> None:
    _notify(b"READY=1")


class Watchdog:
    def __init__(self) -> None:
        micros, own = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        is_ours = micros.isdecimal() and os.environ.get("WATCHDOG_PID", own) == own
        self._interval = int(micros) / 1e6 / 4 if is_ours else 0.0
        self._due = 0.0

    def feed(self) -> None:
        """Call it often, from the event loop that it vouches for."""
        if self._interval and time.monotonic() >= self._due:
            self._due = time.monotonic() + self._interval
            _notify(b"WATCHDOG=1")


def _notify(notice: bytes) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        # A notice that cannot be sent is systemd's to miss, and no reason to stop trading.
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(notice, "\0" + path[1:] if path.startswith("@") else path)
