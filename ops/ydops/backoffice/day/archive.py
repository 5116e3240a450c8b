"""The folder of closed days, and the reading of any day, from there or from the flow."""

import asyncio
import fcntl
import gzip
import os
import re
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO

from ydcluster.config import Config
from ydops.cluster.copies import has_copy, read_flow
from ydproto.errors import SetupError
from ydserver.past.replay import Keep, Replay, ReplayedDay, day_starts
from ydserver.past.statement import statement
from ydstorage.batch import MAX_PAYLOAD, Batch, Damaged
from ydstorage.folder import sync_folder

ARCHIVE = "flow.gz"
"""The day's batches as every copy holds them, each after its length."""

CATCH_UP_SECONDS = 30.0

_LENGTH_BYTES = 4
_MAX_NAME_BYTES = 200


@dataclass(frozen=True)
class DayArchive:
    """The closed days' statements and archives, and the way to read any day."""

    folder: Path
    config: Config
    bundle: Config | None = None
    """A node's bundle on this machine. If there is one, only its copy of the flow is read."""

    @classmethod
    def of(cls, config: Config, bundle: Config | None = None) -> "DayArchive":
        return cls(config.path.parent / "days", config, bundle)

    def kept(self) -> list[int]:
        paths = self.folder.glob(f"{'[0-9]' * 8}/{ARCHIVE}")
        return sorted(int(path.parent.name) for path in paths)

    def path(self, day: int) -> Path:
        return self.folder / str(day)

    def read(self, day: int | None, keep: Keep = Keep.TRADE_NOTICES) -> ReplayedDay:
        """Replays a day from its archive, or else from the flow. None is the latest day."""
        if day is not None and day in self.kept():
            replay = Replay(keep, day, 0)
            replay.take(self._archived(day))
            if not replay.ended_at:
                raise self._damaged(day)
            return replay.today
        if found := self._find(day, keep):
            return found.today
        kept = ", ".join(map(str, self.kept()[-5:])) or "none"
        raise SetupError(f"No trading day {day} is in the flow. The last closed days: {kept}.")

    async def follow(
        self, day: int, is_enough: Callable[[Replay], object], replay: Replay | None = None
    ) -> Replay:
        """Replays a day from the flow, waiting for more of it until `is_enough` is true."""
        loop = asyncio.get_running_loop()
        deadline = None
        while True:
            if replay is None:
                replay = self._find(day)
            else:
                replay.take(self._flow(replay.next))
            if replay and is_enough(replay):
                return replay
            deadline = deadline or loop.time() + CATCH_UP_SECONDS
            if loop.time() > deadline:
                raise SetupError(
                    "The copy of the flow on this machine is behind the primary's.\n"
                    "Start its node, see ydctl status, and run this again."
                )
            await asyncio.sleep(0.05)

    def _flow(self, first: int) -> Iterator[Batch]:
        if self.bundle and not has_copy(self.bundle):
            raise SetupError(
                f"--bundle needs a node's data folder, and {self.bundle.path.parent} has none "
                "that can be read.\nLeave it out, to read the flow from the hosts."
            )
        return read_flow(self.bundle or self.config, None, first)

    def _is_in_flow(self, batch: Batch | None) -> bool:
        return batch is not None and batch == next(self._flow(batch.first), None)

    def _find(self, day: int | None, keep: Keep = Keep.TRADE_NOTICES) -> Replay | None:
        starts = day_starts(self._flow(self._known_start(day)))
        day = day or max(starts, default=0)
        if day not in starts:
            return None
        replay = Replay(keep, day, starts[day])
        replay.take(self._flow(replay.first))
        return replay

    def _known_start(self, day: int | None) -> int:
        """The first record of the latest closed day, so that a search need not read all history."""
        for earlier in [each for each in self.kept() if day is None or each <= day][-1:]:
            if (batch := self._first_archived(earlier)) and self._is_in_flow(batch):
                return batch.first
        return 1

    def _first_archived(self, day: int) -> Batch | None:
        try:
            return next(self._archived(day), None)
        except SetupError:
            return None

    def _archived(self, day: int) -> Iterator[Batch]:
        try:
            with gzip.open(self.path(day) / ARCHIVE) as file:
                while length := int.from_bytes(file.read(_LENGTH_BYTES), "little"):
                    yield Batch.parse(file.read(min(length, 2 * MAX_PAYLOAD)))
        except PermissionError as error:
            raise SetupError(f"Cannot read {error.filename}.\nRun this as its owner.") from None
        except (OSError, EOFError, zlib.error, Damaged):
            raise self._damaged(day) from None

    def _damaged(self, day: int) -> SetupError:
        return SetupError(
            f"{self.path(day) / ARCHIVE} is damaged.\n"
            "Restore it, or move that day's folder away so that the day is read from the flow."
        )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other ydctls out. Taking the lock also proves that the folder can be written."""
        try:
            self.folder.mkdir(mode=0o700, exist_ok=True)
            lock = (self.folder / ".lock").open("w")
        except OSError as error:
            raise self._cannot_write(error) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise SetupError(
                    "Another ydctl is closing or opening a day.\nWait for it."
                ) from None
            yield

    def has(self, replay: Replay) -> bool:
        """True if this day is already archived. Raises SetupError if another cluster's is there."""
        path = self.path(replay.today.trading_day)
        if not path.exists():
            return False
        if self._is_in_flow(self._first_archived(replay.today.trading_day)):
            return True
        raise SetupError(f"{path} is not this cluster's day.\nMove it away, and run this again.")

    def keep(self, replay: Replay) -> None:
        """Writes the day's statements and archive. After a crash its folder is whole or absent."""
        draft = self.folder / ".draft"
        try:
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(mode=0o700)
            for ref, trader in enumerate(replay.today.day.traders):
                with _private(draft / statement_name(trader.ledger.account.id, ref)) as file:
                    file.writelines(line.encode() for line in statement(replay.today, ref))
            with _private(draft / ARCHIVE) as file:
                _archive(self._flow(replay.first), replay, file)
            sync_folder(draft)
            draft.rename(self.path(replay.today.trading_day))
            sync_folder(self.folder)
            sync_folder(self.folder.parent)
        except OSError as error:
            raise self._cannot_write(error) from None

    def _cannot_write(self, error: OSError) -> SetupError:
        return SetupError(
            f"Cannot write in {self.folder}: {error.strerror}.\nPut that right, and run this again."
        )


def statement_name(account: str, ref: int) -> str:
    """A plain file name, whatever the account is called, and never another account's."""
    name = re.sub(r"[^\w.-]", lambda match: f"%{match[0].encode().hex('%').upper()}", account)
    if len(name.encode()) > _MAX_NAME_BYTES:
        name = f"{name[:40]}~{ref}"
    return f"statement-{name}.txt"


def _archive(batches: Iterator[Batch], replay: Replay, file: BinaryIO) -> None:
    with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
        for batch in takewhile(lambda batch: batch.first <= replay.ended_at, batches):
            packed.write(len(batch.data).to_bytes(_LENGTH_BYTES, "little") + batch.data)


@contextmanager
def _private(path: Path) -> Iterator[BinaryIO]:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
