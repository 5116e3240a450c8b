"""Starting from a disk that may be damaged."""

import faulthandler
import logging
import os
import shutil
from itertools import count
from pathlib import Path

from ydproto.errors import SetupError
from ydstorage.batch import Damaged
from ydstorage.folder import Identity, check_identity, lock, sync_folder
from ydstorage.store import Store, Stored, Writes, lmdb_errors

logger = logging.getLogger(__name__)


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


def _check(folder: Path, identity: Identity) -> tuple[Store, Stored]:
    # LMDB trusts its pages, and a bad one can kill the process. Then this file gets a traceback,
    # and the next start knows.
    crash = folder / "check.crash"
    with lock(folder):
        if crash.exists() and crash.stat().st_size:
            raise Damaged("reading it crashed the last start")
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
        stored = store.check()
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
        (folder / "check.crash").unlink(missing_ok=True)
        shutil.rmtree(fresh)
        sync_folder(folder)
    return kept
