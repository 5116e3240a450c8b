"""Saves the trading state now and then, so that a restart replays only what came after.

A checkpoint is a cache of the flow, and no part of the stored format: only the very code that wrote
one reads it. A forked child writes it, so trading goes on meanwhile. It is used only once its name
is in LMDB, and the name is written once its last record has committed.
"""

import gc
import hashlib
import logging
import os
import pickle
import signal
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple, NoReturn

import msgspec

import ydbooks
import ydproto
import ydserver
from ydcluster import daemon
from ydcluster.consensus.log import Log
from ydcluster.consensus.timing import Millis
from ydserver.flow import origin
from ydserver.flow.writer import Flow, Saved
from ydstorage.batch import Damaged, seal, unseal
from ydstorage.folder import write_durably
from ydstorage.store import Store

logger = logging.getLogger(__name__)

EVERY = 100_000
"""The records between two checkpoints. This bounds what a restart replays."""

_WHILE_BEHIND = 20 * EVERY
"""The same for a node that is catching up, which would otherwise keep a second processor busy."""

DEADLINE: Millis = 300_000
"""When a child is killed: it holds a second copy of the state, and blocks the next one."""

_POINTER = b"checkpoint"


class _Writing(NamedTuple):
    pid: int
    seq: int
    deadline: Millis


def load(store: Store) -> Saved | None:
    """The state to start from: the checkpoint, or else the present day's origin, if either exists.

    Files that cannot be used are removed, since a replay rewrites the pages that they count.
    """
    saved, name = None, ""
    with suppress(Damaged, OSError):
        name = store.page(_POINTER).decode()
        if name.endswith(_code_hash()):
            saved = _read(store.folder / name)
    discard(store.folder, but=[name] if saved else [])
    if saved:
        logger.info("starting from the checkpoint at record %d", saved.state.seq)
        return saved
    with suppress(Damaged, msgspec.DecodeError):
        return Saved(origin.state_at(store.page(origin.KEY)))
    return None


def discard(folder: Path, but: list[str]) -> None:
    for path in folder.glob("checkpoint-*"):
        if path.name not in but:
            path.unlink(missing_ok=True)


class Checkpoints:
    """Starts a child to write a checkpoint when one is due, and puts the result into use."""

    def __init__(self, folder: Path, flow: Flow, log: Log) -> None:
        self._folder = folder
        self._flow = flow
        self._log = log
        self._last_seq = flow.state.seq
        self._writing: _Writing | None = None
        self._written: int | None = None
        """The last record of a written checkpoint, until that record commits."""
        self._names = [_name(self._last_seq)]
        self._niceness = 19

    def begin_if_due(self) -> None:
        every = _WHILE_BEHIND if self._flow.is_behind else EVERY
        if self._flow.state.seq - self._last_seq < every or self._writing or self._written:
            return
        if (saved := self._flow.saved()) is None:
            return
        seq = self._last_seq = saved.state.seq
        parent = os.getpid()
        try:
            pid = os.fork()
        except OSError as error:
            logger.warning("no checkpoint is made: %s", error)
            return
        if pid == 0:
            _write_and_exit(self._folder, saved, self._names, parent, self._niceness)
        self._writing = _Writing(pid, seq, daemon.now() + DEADLINE)

    def finish_if_written(self) -> None:
        if self._writing and (ended := os.waitpid(self._writing.pid, os.WNOHANG))[0]:
            if ended[1]:
                cause = _cause(self._writing, os.waitstatus_to_exitcode(ended[1]))
                logger.warning("the checkpoint at record %d failed: %s", self._writing.seq, cause)
            self._written, self._writing = None if ended[1] else self._writing.seq, None
        elif self._writing and daemon.now() > self._writing.deadline:
            os.kill(self._writing.pid, signal.SIGKILL)
            self._niceness = 0  # or a busy host would starve every later one too
        if self._written and self._written <= self._log.committed:
            # The one before stays until the next is written: this may not reach the disk.
            self._names = [self._names[-1], _name(self._written)]
            self._log.keep_page(_POINTER, self._names[-1].encode())
            self._written = None


def _cause(writing: _Writing, code: int) -> str:
    if code != -signal.SIGKILL:
        return f"its writer ended with status {code}; check the free space"
    if daemon.now() > writing.deadline:
        return f"it took over {DEADLINE // 1000} s; later ones get ydServer's own priority"
    return "its writer was killed, perhaps for lack of memory"


def _name(seq: int) -> str:
    return f"checkpoint-{seq}-{_code_hash()}"


@cache
def _code_hash() -> str:
    digest = hashlib.sha256(sys.version.encode())
    for package in (ydbooks, ydproto, ydserver):
        for path in sorted(Path(package.__path__[0]).rglob("*")):
            if path.suffix in (".py", ".so"):  # a compiled class pickles differently
                digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _read(path: Path) -> Saved | None:
    data = path.read_bytes()
    gc.disable()  # it would scan the growing state again and again
    try:
        saved: Saved = pickle.loads(unseal(data, "it"))
    except Exception as error:
        logger.warning("%s does not load (%r); replaying the flow instead", path, error)
        return None
    finally:
        gc.freeze()
        gc.enable()
    return saved


def _write_and_exit(
    folder: Path, saved: Saved, kept: list[str], parent: int, niceness: int
) -> NoReturn:
    def write() -> NoReturn:
        discard(folder, but=kept)
        data = pickle.dumps(saved, pickle.HIGHEST_PROTOCOL)
        write_durably(folder / _name(saved.state.seq), seal(data))
        os._exit(0)

    try:
        # Left open here, the parent's sockets and locks would outlive it.
        os.closerange(3, os.sysconf("SC_OPEN_MAX"))
        daemon.die_with(parent)
        gc.disable()
        with suppress(OSError):  # when memory runs out, the kernel is to kill this, not ydServer
            Path("/proc/self/oom_score_adj").write_text("1000")
        os.nice(niceness)
        os.umask(0o077)
        # Positions and instruments refer to each other, in chains as long as there are positions.
        sys.setrecursionlimit(1_000_000)
        threading.stack_size(512 * 1024 * 1024)
        writer = threading.Thread(target=write)
        writer.start()
        writer.join()
    finally:
        os._exit(1)
