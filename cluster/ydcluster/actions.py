"""The record of what operators did: a synced file of JSON lines, rotated at a fixed size.

An action is written before it is carried out, and again with its outcome.
"""

import fcntl
import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import msgspec

from ydcluster import private

FILE = "actions.jsonl"
MAX_FILE_BYTES = 2 * 1024 * 1024
OLD_FILES = 9
MAX_LISTED = 1000

BEGUN, DONE = "begun", "done"

_MAX_TEXT = 200


class Action(msgspec.Struct, frozen=True):
    id: str
    at: datetime
    operator: str
    where: str
    action: str
    outcome: str = BEGUN

    def ended(self, outcome: str) -> "Action":
        return msgspec.structs.replace(self, outcome=plain(outcome))


def begun(operator: str, where: str, action: str) -> Action:
    return Action(secrets.token_hex(8), datetime.now(UTC), *map(plain, (operator, where, action)))


def plain(text: str, limit: int = _MAX_TEXT) -> str:
    """Short, and unable to steer a terminal or to start a line of a log."""
    return "".join(letter if letter.isprintable() else "?" for letter in text[:limit])


def append(folder: Path, action: Action) -> None:
    """Returns once it is on disk."""
    path = folder / FILE
    lock = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if path.exists() and path.stat().st_size >= MAX_FILE_BYTES:
            for older, newer in pairwise(reversed(_files(folder))):
                with suppress(FileNotFoundError):
                    newer.replace(older)
        if not path.exists():
            private.write(path, b"")
        with path.open("a+b") as file:
            size = file.seek(0, os.SEEK_END)
            torn = size > 0 and os.pread(file.fileno(), 1, size - 1) != b"\n"
            file.write(b"\n" * torn + msgspec.json.encode(action) + b"\n")
            file.flush()
            os.fsync(file.fileno())
    finally:
        os.close(lock)


def latest(folder: Path, count: int) -> tuple[list[Action], list[str]]:
    """The last actions, oldest first and each with its outcome; and what could not be read."""
    found: dict[str, Action] = {}
    troubles: dict[str, None] = {}
    for path in _files(folder):
        try:
            for action in _backwards(path):
                if action is None:
                    troubles[f"{path} has a line that is not an action"] = None
                elif len(found) < count:
                    found.setdefault(action.id, action)
        except FileNotFoundError:
            continue
        except OSError as error:
            troubles[f"cannot read {path}: {error.strerror}"] = None
        if len(found) >= count:
            break
    return sorted(found.values(), key=lambda action: action.at.timestamp()), list(troubles)


def _backwards(path: Path) -> Iterator[Action | None]:
    with path.open("rb") as file:
        lines = file.read(2 * MAX_FILE_BYTES).splitlines()
    for line in filter(None, reversed(lines)):
        try:
            yield msgspec.json.decode(line, type=Action)
        except (ValueError, RecursionError, msgspec.DecodeError):
            yield None


def _files(folder: Path) -> list[Path]:
    """Newest first."""
    return [folder / FILE, *(folder / f"{FILE}.{age}" for age in range(1, OLD_FILES + 1))]
