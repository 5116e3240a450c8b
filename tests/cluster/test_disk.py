"""Which thread writes the log, and what becomes of a write that hangs."""

import asyncio
import threading

import pytest

from tests.system.conftest import make_cluster  # noqa: F401
from ydcluster import daemon, disk
from ydcluster.consensus.timing import Timing
from ydstorage.store import Store


@pytest.fixture
async def commit(make_cluster, monkeypatch):  # noqa: F811
    """Makes a Disk, and gives a function that writes once and says whether the loop did it."""
    monkeypatch.setattr(disk, "_QUICK_SECONDS", 60)
    monkeypatch.setattr(disk, "_WATCH_EVERY", 1)
    monkeypatch.setattr(disk.logs, "follow_epoch", lambda _: None)
    host, synced = make_cluster().config.hosts["arb"], asyncio.Event()

    def make(may_block, hang_timeout=60_000):
        it = disk.Disk(host, Timing(hang_timeout=hang_timeout), synced.set, may_block)

        async def write():
            synced.clear()
            it.log.promise(it.log.promised + 1)
            it.flush(daemon.now())
            was_at_once = synced.is_set()
            await synced.wait()
            while it._jobs_done != it._jobs_given:
                await asyncio.sleep(0)
            assert it.store.marks().promised == it.log.promised
            return was_at_once

        return write

    return make


async def test_a_servers_loop_never_writes(commit):
    write = commit(may_block=False)
    assert [await write() for _ in range(3)] == [False] * 3


async def test_the_arbiters_loop_writes_only_after_a_quick_write(commit, monkeypatch):
    write = commit(may_block=True)
    assert [await write() for _ in range(3)] == [False, True, True]
    monkeypatch.setattr(disk, "_QUICK_SECONDS", 0)
    assert [await write() for _ in range(3)] == [True, False, False]


async def test_the_arbiter_stops_when_its_loops_own_write_hangs(commit, monkeypatch):
    write, stopped, errors = commit(may_block=True, hang_timeout=3), threading.Event(), []
    real = Store.write

    def stop(error):
        errors.append(str(error))
        stopped.set()
        threading.Event().wait()  # as the real one never returns

    def hang(store, writes):
        assert stopped.wait(60)
        real(store, writes)

    monkeypatch.setattr(daemon, "stop", stop)
    await write()
    monkeypatch.setattr(Store, "write", hang)
    assert await write()
    assert errors == ["the disk has not finished a write in 3 ms"]
