"""Group commit: one thread writes and syncs, so the event loop never waits for the disk."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable

import lmdb

from ydcluster import daemon, logs
from ydcluster.config import Host
from ydcluster.consensus.log import Log
from ydcluster.consensus.timing import AwakeClock, Millis, Timing
from ydcluster.monitoring.durations import Durations
from ydproto.generated.cluster_pb2 import HostReport
from ydstorage import repair
from ydstorage.batch import Batch
from ydstorage.store import Writes

_QUIET: Millis = 30
"""After so long without a write, the commit mark gets one of its own. The relay comes sooner."""
_SCRUB_PAUSE = 0.05


class Disk:
    """A node's store, its log, and the thread that writes the one to the other."""

    def __init__(self, host: Host, timing: Timing, on_synced: Callable[[], None]) -> None:
        self.store, stored = repair.open_checked(host.data, host.identity)
        self.log = Log(stored, self._read)
        logs.follow_epoch(lambda: self.log.promised)
        self._fsync = Durations()
        self._on_synced = on_synced
        self._loop = asyncio.get_running_loop()
        self._awake = AwakeClock(daemon.now(), 2 * timing.heartbeat)
        self._started_at: Millis = 0
        self._jobs: queue.SimpleQueue[Writes] = queue.SimpleQueue()  # holds one at most
        threading.Thread(target=self._work, name="disk", daemon=True).start()
        if repair.is_large(host.data):
            threading.Thread(target=self._scrub, name="scrub", daemon=True).start()

    def _read(self, seq: int, max_bytes: int) -> list[Batch]:
        with repair.noting_damage(self.store.folder):
            return self.store.read(seq, max_bytes)

    def _scrub(self) -> None:
        """Checks the committed batches. The rest may be cut meanwhile."""
        try:
            repair.scrub(self.store, self.store.marks().committed, lambda: time.sleep(_SCRUB_PAUSE))
        except Exception as error:
            daemon.stop(error)

    def flush(self, now: Millis) -> None:
        """Starts to write what has changed in the log, unless a write is in progress."""
        awake = self._awake.advance(now)
        if awake - self._started_at >= _QUIET:
            self.log.save_commit()  # for ydctl, which reads only what is marked committed
        if (writes := self.log.take_writes()) is not None:
            self._started_at = awake
            self._jobs.put(writes)

    @property
    def wait(self) -> Millis:
        """How long the write in progress has taken."""
        return self._awake.elapsed - self._started_at if self.log.is_writing else 0

    def describe(self, report: HostReport) -> None:
        report.disk_wait_ms = self.wait
        report.fsync.CopyFrom(self._fsync.distribution())
        report.loop_lag.CopyFrom(daemon.loop_monitor.lag.distribution())

    def _work(self) -> None:
        while True:
            writes = self._jobs.get()
            began = time.perf_counter()
            try:
                self.store.write(writes)
                self._fsync.add(time.perf_counter() - began)
                self._loop.call_soon_threadsafe(self._synced)
                self.store.grow_ahead()
            except (OSError, lmdb.Error) as error:
                # After a failed fsync nobody knows what the disk holds, so there is no retry.
                daemon.stop(OSError(f"cannot write to {self.store.folder}: {error}"))
            except Exception as error:
                daemon.stop(error)

    def _synced(self) -> None:
        self.log.synced()
        self._on_synced()
