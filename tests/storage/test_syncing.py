"""What is written is synced before anybody relies on it, as strace sees the system calls."""

import re
import shutil
import subprocess
import sys
from itertools import groupby

import pytest

from tests.system.conftest import PATIENT, started
from tests.system.conftest import make_cluster as make_cluster
from tests.system.steps import buy, until
from ydstorage.batch import Batch
from ydstorage.folder import Identity
from ydstorage.store import Store

pytestmark = pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")

ME = Identity("7f3a", "b", 3)

_PRELUDE = f"""
import os, pathlib, sys
from ydstorage.batch import Batch
from ydstorage.folder import Identity, write_durably
from ydstorage.store import Store, Writes
folder, me = pathlib.Path(sys.argv[1]), {ME!r}
"""
_CALL = re.compile(r"(?P<call>\w+)\((?P<fd>\d+)<(?P<path>[^>]*)>")
_OPENED = re.compile(r"open\w*\(.*= (\d+)<")


def disk_calls(folder, code):
    """Each write, sync and rename under the folder's parent, until the code's last line has run.

    A write through a descriptor that was opened with O_DSYNC is a write and then a sync.
    """
    trace, root = folder.with_name("trace"), str(folder.parent)
    traced = "/^(open|openat|p?write.*|f(data)?sync|rename.*)$"
    script = f"{_PRELUDE}{code}\nos._exit(0)"
    command = ["strace", "-y", "-s0", "-o", trace, "-e", f"trace={traced}"]
    subprocess.run([*command, sys.executable, "-c", script, folder], check=True)
    calls, syncs_itself = [], {}
    for line in trace.read_text().splitlines():
        if opened := _OPENED.match(line):
            syncs_itself[opened[1]] = "O_DSYNC" in line or "O_SYNC" in line
        elif line.startswith("rename") and root in line:
            calls.append("rename to " + re.findall(r'"([^"]*)"', line)[-1].rpartition("/")[2])
        elif (found := _CALL.match(line)) and found["path"].startswith(root):
            name = found["path"].rpartition("/")[2]
            if "write" in found["call"]:
                calls.append(f"write {name}")
            if "sync" in found["call"] or syncs_itself[found["fd"]]:
                calls.append(f"sync {name}")
    return [call for call, _ in groupby(calls)]


# The pages must be on disk before the header that points to them.
COMMIT = ["write data.mdb", "sync data.mdb"] * 2


@pytest.fixture
def folder(tmp_path):
    Store.create(tmp_path / "b", ME, [Batch.of(0, 1, 3, b"the day")])
    return tmp_path / "b"


def test_each_write_of_the_store_is_synced_before_it_returns(folder):
    code = (
        "store = Store.open(folder, me)\n"
        "store.write(Writes(1, 3, batches=[Batch.of(1, 4, 1, b'an order')]))\n"
        "store.write(Writes(2, 3))"
    )
    assert disk_calls(folder, code) == COMMIT * 2


def test_a_tail_is_synced_to_its_own_file_before_it_is_cut(folder):
    code = (
        "store = Store.open(folder, me)\n"
        "store.write(Writes(1, 3, batches=[Batch.of(1, 4, 1, b'an order')]))\n"
        "store.write(Writes(2, 3, cut_from=4))"
    )
    tail = "cut-in-epoch-2-from-1-4.tail"
    assert disk_calls(folder, code) == [*COMMIT, f"write {tail}", f"sync {tail}", "sync b", *COMMIT]


def test_a_durable_file_is_synced_then_renamed_and_then_its_folder_is_synced(folder):
    assert disk_calls(folder, "write_durably(folder / 'note', b'text')") == [
        *("write note.new", "sync note.new", "rename to note", "sync b")
    ]


@pytest.mark.slow
async def test_every_node_of_a_running_cluster_syncs_an_order(make_cluster, tmp_path):
    cluster = make_cluster(**PATIENT)
    plain = cluster.command

    def traced(name):
        # With -D the daemon stays this process's own child.
        strace = ["strace", "-Dfy", "--seccomp-bpf", "-e", "trace=fsync,fdatasync"]
        return [*strace, "-o", str(tmp_path / f"{name}.trace"), *plain(name)]

    def syncs():
        texts = {name: (tmp_path / f"{name}.trace").read_text() for name in cluster.config.hosts}
        return {name: text.count(f"{name}/data.mdb>") for name, text in texts.items()}

    cluster.command = traced
    await started(cluster)
    async with cluster.connect(0) as client:
        for _ in range(10):
            before = syncs()
            await buy(client)
            assert sum(syncs()[name] > before[name] for name in before) >= 2
            await until(lambda before=before: all(syncs()[name] > before[name] for name in before))
