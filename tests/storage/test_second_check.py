"""A file is discarded only once a process that does nothing else has failed to read it too."""

import signal
import subprocess
import sys

import pytest

from ydproto.errors import SetupError
from ydstorage import repair
from ydstorage.batch import Batch
from ydstorage.folder import Identity
from ydstorage.store import Store, Writes

BATCHES = [Batch.of(0, seq, 1, b"batch %d." % seq + bytes(600_000)) for seq in range(1, 7)]

ABORTED_IN_THE_SCRUB = """
import os, pathlib, signal, sys
from ydstorage import repair
from ydstorage.folder import Identity
store, stored = repair.open_checked(pathlib.Path(sys.argv[1]), {identity!r})
repair.scrub(store, stored.committed, lambda: os.kill(os.getpid(), signal.SIGABRT))
"""


def suspect(tmp_path, hosts):
    folder, identity = tmp_path / "a", Identity("c0de", "a", hosts)
    Store.create(folder, identity, BATCHES)
    script = ABORTED_IN_THE_SCRUB.format(identity=identity)
    ran = subprocess.run([sys.executable, "-c", script, folder], cwd=tmp_path)
    assert ran.returncode == -signal.SIGABRT and (folder / "check.crash").stat().st_size
    return folder, identity


def in_the_child(monkeypatch, tmp_path, code):
    """Runs that code at the start of the second check's process."""
    (tmp_path / "sitecustomize.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))


def assert_opens_whole(folder, identity):
    store, stored = repair.open_checked(folder, identity)
    with store:
        assert (stored.forgetful, list(store.scan()) == BATCHES) == (False, True)
    assert not [*folder.glob("damaged-*"), *folder.glob("check.*")]


@pytest.mark.parametrize("hosts", [1, 3])
def test_a_sigabrt_during_the_background_check_discards_nothing(tmp_path, hosts):
    assert_opens_whole(*suspect(tmp_path, hosts))


@pytest.mark.parametrize("number", [signal.SIGABRT, signal.SIGKILL])
def test_a_second_check_that_is_killed_decides_nothing_and_goes_on_later(
    tmp_path, monkeypatch, number
):
    folder, identity = suspect(tmp_path, 3)
    killed_on_the_second_megabyte = f"""
import os
real, calls = os.getppid, []
def getppid():
    calls.append(1)
    return real() if len(calls) < 2 else os.kill(os.getpid(), {int(number)})
os.getppid = getppid
"""
    in_the_child(monkeypatch, tmp_path, killed_on_the_second_megabyte)
    for passed in ("2", "4"):
        with pytest.raises(OSError, match="did not finish"):
            repair.open_checked(folder, identity)
        assert (folder / "check.passed").read_text() == passed
    assert_opens_whole(folder, identity)


def test_a_cluster_of_one_asks_for_a_backup_if_the_second_check_finds_damage(tmp_path):
    folder, identity = suspect(tmp_path, 1)
    file = folder / "data.mdb"
    file.write_bytes(file.read_bytes().replace(b"batch 5.", b"batch ?."))
    with pytest.raises(SetupError, match=r"fails its checksum.\n.*ydctl restore"):
        repair.open_checked(folder, identity)


@pytest.mark.parametrize("writes", [1, 2])
def test_a_reader_of_the_damaged_file_does_not_confuse_the_new_one(tmp_path, writes):
    folder, identity = tmp_path / "a", Identity("c0de", "a", 3)
    Store.create(folder, identity, BATCHES)
    with Store.open(folder, identity) as store:
        for _ in range(writes):
            store.write(Writes(1, 6))
    file = folder / "data.mdb"
    script = f"import lmdb; it = lmdb.open({str(folder)!r}, readonly=True); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", script], **pipes) as reader:
        reader.stdout.readline()
        file.write_bytes(file.read_bytes().replace(b"batch 5.", b"batch ?."))
        try:
            store, stored = repair.open_checked(folder, identity)
        finally:
            reader.kill()
    store.close()
    assert stored.forgetful
