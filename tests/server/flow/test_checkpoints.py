"""The child that writes a checkpoint has a deadline, and is the first to go for memory."""

import os
import signal
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.system.steps import is_alive, until
from ydcluster import daemon
from ydserver.flow import checkpoints

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


class NeverSaved:
    """A state whose child says who it is, and then gets no further."""

    def __init__(self, state, note):
        self.state, self._note = state, note

    def __reduce__(self):
        self._note.with_suffix(".new").write_text(str(os.getpid()))
        self._note.with_suffix(".new").replace(self._note)
        signal.pause()


async def test_a_starved_child_is_killed_and_the_next_has_the_servers_priority(
    tmp_path, monkeypatch, caplog
):
    state, note = SimpleNamespace(seq=0), tmp_path / "pid"
    flow = SimpleNamespace(state=state, is_behind=False, saved=lambda: NeverSaved(state, note))
    saver = checkpoints.Checkpoints(tmp_path, flow, log=None)
    for niceness in (19, os.nice(0)):
        monkeypatch.setattr(daemon, "now", lambda: 0)
        state.seq += checkpoints.EVERY
        saver.begin_if_due()
        await until(note.exists)
        child = int(note.read_text())
        note.unlink()
        assert os.getpriority(os.PRIO_PROCESS, child) == niceness
        assert Path(f"/proc/{child}/oom_score_adj").read_text() == "1000\n"
        saver.finish_if_written()
        assert is_alive(child)

        monkeypatch.setattr(daemon, "now", lambda: checkpoints.DEADLINE + 1)
        said = f"record {state.seq} failed: it took over 300 s"
        await until(lambda said=said: saver.finish_if_written() or said in caplog.text)
        assert not is_alive(child)


@pytest.mark.parametrize("unit", ["ydguard@.service", "ydarb.service"])
def test_systemd_neither_stops_a_node_for_its_childs_death_nor_aborts_it(unit):
    lines = (files("ydops.deploy") / "files/systemd" / unit).read_text().splitlines()
    assert {"OOMPolicy=continue", "WatchdogSignal=SIGKILL"} <= set(lines)
