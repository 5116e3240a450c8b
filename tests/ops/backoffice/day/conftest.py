"""A real cluster, with ydctl run in this process since starting Python is most of its cost."""

import asyncio
import csv
import io
import re
import shutil
from contextlib import ExitStack

import pytest

from tests.system.conftest import show_logs
from ydcluster import config
from ydops.backoffice.tables.loading import read_inputs
from ydops.cli.main import app
from ydops.lab.scratch import ScratchCluster

ACCOUNTS = "account,password,balance\n007,one,10000000\n../王,two,10000000\n"


class Broker:
    def __init__(self, cluster, capfd):
        self.cluster, self.folder, self._capfd = cluster, cluster.folder, capfd

    def move_to_an_operators_machine(self):
        """From now on, ydctl has only the configuration and an operator's certificate."""
        self.folder = self.folder.with_name("operator")
        (self.folder / "tls").mkdir(parents=True)
        for name in ("cluster.toml", "tls/ca.pem", "tls/operator.pem"):
            shutil.copy(self.cluster.folder / name, self.folder / name)

    def ydctl(self, *arguments, exit_code=None):
        self._capfd.readouterr()
        words = ["-c", self.folder / "cluster.toml", *arguments]
        assert app(list(map(str, words)), standalone_mode=False) == exit_code
        said, self.errors = self._capfd.readouterr()
        return said

    def export(self, *arguments):
        return list(csv.DictReader(io.StringIO(self.ydctl("export", *arguments)[1:])))

    def save(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def trade(self, work):
        """Runs `work` with a client for each of the first two accounts."""

        async def connected():
            async with self.cluster.connect(0) as first, self.cluster.connect(1) as second:
                return await work(first, second)

        return asyncio.run(connected())


@pytest.fixture
def start(tmp_path, capfd):
    """Starts a cluster from tables, given as text or as paths."""
    with ExitStack() as made:

        def start(*tables, single=True, accounts=ACCOUNTS):
            paths = []
            for number, table in enumerate([accounts, *tables]):
                paths.append(tmp_path / f"{number}.csv" if isinstance(table, str) else table)
                if isinstance(table, str):
                    paths[-1].write_text(table)
            inputs = read_inputs(paths, None, [])
            cluster = made.enter_context(ScratchCluster(tmp_path / "cluster", inputs, single))
            path = cluster.config.path
            patient = r"(heartbeat_timeout|hang_timeout|max_resend_age) = .*"
            text = re.sub(patient, r"\1 = 600", path.read_text())
            path.write_text(text + "\n[trading]\nmissing_order_gap = 1\n")
            cluster.config = config.load(path)
            made.callback(show_logs, cluster)
            cluster.start_all()
            asyncio.run(cluster.until_started())
            return Broker(cluster, capfd)

        yield start
