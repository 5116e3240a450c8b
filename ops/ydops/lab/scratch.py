"""A cluster that lives for one demo, benchmark or test."""

import asyncio
import os
import random
import shutil
import signal
import socket
import tempfile
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, suppress
from pathlib import Path

import ydapi
from ydcluster import daemon
from ydcluster.config import Address
from ydops.backoffice.tables.loading import Inputs
from ydops.cluster import init, status
from ydops.cluster.init import Topology
from ydops.cluster.local import LocalCluster
from ydops.exchange.folder import AUDIT
from ydproto.errors import SetupError


class ScratchCluster(LocalCluster):
    def __init__(
        self,
        folder: Path,
        inputs: Inputs,
        single: bool = False,
        testing: bool = False,
        client_tls: bool = False,
    ) -> None:
        self._claim, self.base_port = claim_ports()
        layout = Topology(client_tls=client_tls)
        super().__init__(
            init.create(folder, inputs, self.base_port, single, testing, layout), folder
        )
        self.folder = folder
        self.inputs = inputs
        self.audit = self.config.exchange.folder / AUDIT
        self._frozen: dict[str, list[int]] = {}

    def __exit__(self, *exception: object) -> None:
        super().__exit__(*exception)
        self._claim.close()

    def connect(self, account: int) -> AbstractAsyncContextManager[ydapi.Client]:
        row = self.inputs.accounts[account]
        return ydapi.connect(self.folder / "client.ini", row.id, row.password, timeout=60)

    async def server_pid(self, name: str) -> int | None:
        answer = await status.ask(self.config, self.config.hosts[name])
        return None if isinstance(answer, str) else answer[1].server_pid or None

    async def kill_server(self, name: str) -> None:
        """Its guard starts it again."""
        pid = await self.server_pid(name)
        assert pid
        os.kill(pid, signal.SIGKILL)

    async def kill(self, *names: str) -> None:
        """Each host as a whole, all at the same moment. Returns once they can be started again."""
        for name in names:
            self.processes[name].kill()
            self._frozen.pop(name, None)
        await self.until_stopped(*names)

    async def until_stopped(self, *names: str) -> None:
        while not all(map(self.has_stopped, names)):
            await asyncio.sleep(0.01)

    async def freeze(self, name: str) -> None:
        pids = [self.processes[name].pid]
        if name in self.config.hosts and (server := await self.server_pid(name)):
            pids.append(server)
        for pid in self._frozen.setdefault(name, pids):
            os.kill(pid, signal.SIGSTOP)

    def thaw(self, name: str) -> None:
        for pid in self._frozen.pop(name):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)

    def has_stopped(self, name: str) -> bool:
        """A ydServer dies a moment after its guard, and holds its lock and port until then."""
        if self.is_running(name):
            return False
        try:
            if name in self.config.hosts:
                self.check_host(name)
        except SetupError:
            return False
        return True


def claim_ports() -> tuple[socket.socket, int]:
    """A free block of ports. Holding its last one keeps other scratch clusters away."""
    blocks = list(range(22000, 32000, init.PORTS))
    random.SystemRandom().shuffle(blocks)
    for base in blocks:
        with suppress(SetupError):
            for port in range(base, base + init.PORTS - 1):
                daemon.listen(Address("127.0.0.1", port)).close()
            return daemon.listen(Address("127.0.0.1", base + init.PORTS - 1)), base
    raise SetupError("No block of ports from 22000 to 32000 is free.\nStop other clusters.")


@contextmanager
def scratch_folder(keep: set[Path]) -> Iterator[Path]:
    """Removed afterwards, unless it has been put in `keep` as evidence."""
    folder = Path(tempfile.mkdtemp(prefix="yd-"))
    try:
        yield folder
    finally:
        if folder not in keep:
            shutil.rmtree(folder, ignore_errors=True)
