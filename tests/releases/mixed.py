"""A local cluster whose processes each run the release that a test chooses."""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

import ydapi
from tests.system.steps import Ran, until
from ydcluster import config
from ydops.cluster.local import EXCHANGE, LocalCluster
from ydops.exchange.folder import AUDIT
from ydproto.errors import SetupError

NEW = Path(sys.executable)
"""A release is named by its Python."""

ACCOUNTS = ("li", "wang", "risk")

_ACCOUNTS_FILE = """\
account,password,balance,admin
li,secret,1000000000,
wang,secret,1000000000,
risk,secret,0,yes
"""
_YDCTL = "-P", "-m", "ydops"


async def run(python, *arguments):
    command = [python, *map(str, arguments)]
    done = await asyncio.to_thread(
        subprocess.run,
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=90,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return Ran(done.returncode, done.stdout, done.stderr)


class MixedCluster(LocalCluster):
    """At first all of it runs the release that made it, but for the exchange, which is today's."""

    def __init__(self, python, folder, base_port, send_first):
        accounts, path = folder.with_name("accounts.csv"), folder / "cluster.toml"
        accounts.write_text(_ACCOUNTS_FILE)
        options = "--accounts", accounts, "--base-port", str(base_port)
        subprocess.run([python, *_YDCTL, "init", folder, *options], check=True)
        path.write_text(f"{path.read_text()}\n[trading]\nsend_first = {json.dumps(send_first)}\n")
        super().__init__(config.load(path), folder)
        self.folder, self.audit = folder, self.config.exchange.folder / AUDIT
        self.pythons = dict.fromkeys(self.config.hosts, python) | {EXCHANGE: NEW}

    def command(self, name):
        return [str(self.pythons[name]), *super().command(name)[1:]]

    def connect(self, account):
        return ydapi.connect(self.folder / "client.ini", ACCOUNTS[account], "secret", timeout=60)

    async def stop(self, name):
        self.processes[name].terminate()
        await until(lambda: not self.is_running(name) and self._is_free(name))

    async def move(self, name, python):
        """Stops a host, starts it on that release, and waits until a failover would work."""
        await self.stop(name)
        self.pythons[name] = python
        self.start(name)
        pid = self.processes[name].pid

        def is_back(now):
            node = now.nodes[name]
            return now.is_whole and pid == (node.pid if name == "arb" else node.guard_pid)

        return await self.until(is_back)

    async def try_ydctl(self, python, *arguments):
        return await run(python, *_YDCTL, "-c", self.config.path, *arguments)

    async def ydctl(self, python, *arguments):
        ran = await self.try_ydctl(python, *arguments)
        assert ran.code == 0, ran
        return ran.out

    def _is_free(self, name):
        """A ydServer ends a moment after its guard, and holds its lock and ports until then."""
        try:
            if name != EXCHANGE:
                self.check_host(name)
        except SetupError:
            return False
        return True
