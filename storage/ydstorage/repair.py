"""Starting from a disk that may be damaged."""

import faulthandler
import logging
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from ydproto.errors import SetupError
from ydstorage.batch import Damaged
from ydstorage.folder import Identity, check_identity, lock, sync_folder
from ydstorage.store import Store, Stored, Writes, lmdb_errors

logger = logging.getLogger(__name__)

CHECKED_AT_START = 64 * 1024 * 1024
"""A larger file is read through after the start, by `scrub`."""

_NOTE = "check.crash"
"""If it is not empty, the last run found the data file damaged, or crashed in reading it."""


def open_checked(folder: Path, identity: Identity) -> tuple[Store, Stored]:
    """A damaged file is set aside, and the node starts empty and forgetful, to copy its peers."""
    check_identity(folder, identity)
    try:
        return _check(folder, identity)
    except Damaged as damage:
        if identity.hosts == 1:
            raise SetupError(
                f"{folder} is damaged: {damage}.\n"
                f"There is no other copy, so put a backup back: ydctl restore {identity.node} FILE"
            ) from None
        kept = _start_empty(folder, identity)
        logger.error("%s is damaged (%s); it is kept as %s", folder, damage, kept.name)
    return _check(folder, identity)


def is_large(folder: Path) -> bool:
    return (folder / "data.mdb").stat().st_size > CHECKED_AT_START


def scrub(store: Store, last_seq: int, pause: Callable[[], object]) -> None:
    """Check every batch up to there, while the node runs. It pauses after each megabyte."""
    seq = 0
    with (store.folder / _NOTE).open("ab") as note, noting_damage(store.folder):
        faulthandler.enable(note)
        try:
            while seq < last_seq:
                batches = store.read(seq + 1, 1024 * 1024)
                ends = [seq, *(batch.last for batch in batches)]
                if not batches or [batch.first - 1 for batch in batches] != ends[:-1]:
                    raise Damaged(f"a batch after record {seq} does not follow on")
                seq = ends[-1]
                pause()
        finally:
            faulthandler.disable()


@contextmanager
def noting_damage(folder: Path) -> Iterator[None]:
    """So that the next start repairs it, without having to find it again."""
    try:
        yield
    except Damaged as damage:
        (folder / _NOTE).write_text(f"{damage}\n")
        raise


def _check(folder: Path, identity: Identity) -> tuple[Store, Stored]:
    # LMDB trusts its pages, and a bad one can kill the process. Then this file gets a traceback,
    # and the next start knows.
    crash = folder / _NOTE
    with lock(folder):
        if crash.exists() and crash.stat().st_size:
            raise Damaged("the last run could not read it")
    with crash.open("wb") as note:
        faulthandler.enable(note)
        try:
            return _read_and_write(folder, identity)
        finally:
            faulthandler.disable()
            crash.unlink()


def _read_and_write(folder: Path, identity: Identity) -> tuple[Store, Stored]:
    store = Store.open(folder, identity)
    try:
        stored = store.survey() if is_large(folder) else store.check()
        with lmdb_errors(folder):  # only a write reads LMDB's list of free pages
            store.write(Writes.of_marks(stored))
    except BaseException:
        store.close()
        raise
    return store, stored


def _start_empty(folder: Path, identity: Identity) -> Path:
    """At every moment the folder holds either the damaged file or a whole empty one."""
    with lock(folder):
        fresh = folder / "fresh"
        shutil.rmtree(fresh, ignore_errors=True)
        Store.create(fresh, identity, [], Stored(forgetful=True))
        kept = next(p for n in count(1) if not (p := folder / f"damaged-{n}.mdb").exists())
        os.link(folder / "data.mdb", kept)
        (fresh / "data.mdb").replace(folder / "data.mdb")
        (folder / _NOTE).unlink(missing_ok=True)
        shutil.rmtree(fresh)
        sync_folder(folder)
    return kept
