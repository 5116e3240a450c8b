from functools import partial

import pytest

from tests.api.ctp.trader.programs import Program, RigDialer
from tests.server.rig import Rig
from ydapi import session
from ydapi.ctp import trader


class Cluster:
    """The rig, and the CTP programs on it."""

    def __init__(self, monkeypatch, folder):
        self.programs, self._rig = [], None
        self._monkeypatch, self._folder = monkeypatch, folder

    @property
    def rig(self):
        return self._rig or self.start()

    def start(self, *facts, **options):
        self._rig = rig = Rig(facts, **options)
        self._monkeypatch.setattr(session, "Dialer", partial(RigDialer, rig))
        self._monkeypatch.setattr(session, "now", lambda: rig.now)
        return rig

    def program(self, **settings):
        self.programs.append(Program(self.rig, f"{self._folder}/flow/", **settings))
        return self.programs[-1]

    async def log_in(self, account="ann", **settings):
        program = self.program(**settings)
        answer, program.replay = await program.log_in(account)
        assert not answer.error
        return program


@pytest.fixture
async def cluster(monkeypatch, tmp_path):
    async def is_open(config):
        """The rig has no sockets to wait for."""

    (ini := tmp_path / "client.ini").write_text(
        "RecoverySiteCount=1\nTradingServerIP=127.0.0.1\nTradingServerPort=1\n"
    )
    monkeypatch.setenv("YD_CLIENT_CONFIG", str(ini))
    monkeypatch.setattr(trader, "until_open", is_open)
    monkeypatch.setattr(trader, "REDIAL_SECONDS", 0)
    yield (cluster := Cluster(monkeypatch, tmp_path))
    for program in cluster.programs:
        await program.release()


@pytest.fixture
async def ann(cluster):
    return await cluster.log_in("ann")


@pytest.fixture
async def bob(cluster):
    return await cluster.log_in("bob")
