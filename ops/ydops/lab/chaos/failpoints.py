"""Failpoints: faults that happen when a daemon reaches a certain point in its code.

An armed failpoint is a file, so it outlives a restart of the daemon.
"""

import os
from enum import StrEnum
from pathlib import Path

from ydcluster.config import Config


class Point(StrEnum):
    """The places in a daemon's code that can have a failpoint."""

    RECEIVED = "an order is received"
    WRITTEN = "an order is on its own disk only"
    LEAVING = "an order is about to be sent"
    SENT = "an order is sent"
    SENT_FIRST = "an order is sent that no other host has"
    ANSWERED = "the exchange has answered"
    BOOKED = "an answer is committed"
    NOTIFIED = "a client is notified"
    FIRING = "a conditional order is about to fire"
    FIRED = "a conditional order's firing is committed"
    FIRED_AND_SENT = "what a conditional order fired is sent"
    LOGGING_ON = "it is about to log on to the seat"
    LOGGED_ON = "it has logged on to the seat"
    PROMISED = "it has promised a new epoch"
    LOOP = "its event loop turns"
    WRITE = "it writes to disk"
    REPORTS = "the exchange reports"
    CLOCK = "it reads the wall clock"


class Effect(StrEnum):
    """What happens to the daemon there."""

    KILL = "is killed"
    KILL_HOST = "is killed with its guard"
    FREEZE = "freezes"
    HANG = "hangs"
    DISCONNECT = "loses the link"
    # These last until the failpoint is cleared.
    SLOW = "is slow"
    DISK_FULL = "finds the disk full"
    SYNC_FAILS = "gets an fsync error"
    REPEAT = "hears each report twice"
    TRADE_FIRST = "hears a trade before its order"
    AHEAD = "is a day ahead"
    BEHIND = "is a day behind"


class Failpoint:
    def __init__(self, config: Config, node: str, point: Point) -> None:
        self._path = folder(config) / f"{node}.{point.name.lower()}"
        self._proof = self._path.with_name(f"{self._path.name}.triggered")

    def set(self, effect: Effect) -> None:
        self._proof.unlink(missing_ok=True)
        draft = self._path.with_name("draft")
        draft.write_text(effect.name)
        draft.replace(self._path)

    def clear(self) -> None:
        self._path.unlink(missing_ok=True)

    def effect(self) -> Effect | None:
        try:
            return Effect[self._path.read_text()] if os.access(self._path, os.F_OK) else None
        except FileNotFoundError:
            return None

    def mark_triggered(self) -> None:
        self._proof.touch()

    def has_triggered(self) -> bool:
        return self._proof.exists()


def folder(config: Config) -> Path:
    return config.path.parent / "failpoints"
