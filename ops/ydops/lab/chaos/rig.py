"""A scratch cluster that can be hurt: its daemons have traps, and its network can be cut."""

import json
import os
import signal
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path

import ydapi
from ydcluster import config
from ydcluster.consensus.peer import ARBITER_NAME
from ydops.backoffice.tables.loading import Inputs
from ydops.cluster.local import EXCHANGE
from ydops.lab.chaos import from_source, traps
from ydops.lab.chaos.network import Network, Plan
from ydops.lab.scratch import ScratchCluster
from ydstorage import folder as data_folder

_BACKUP_PORT_ABOVE = 5
_PROTOCOLS = {1: "UDP", 2: "XTCP"}
"""By account. The others use TCP."""


class Rig(ScratchCluster):
    def __init__(self, folder: Path, inputs: Inputs, with_traps: bool) -> None:
        super().__init__(folder, inputs, testing=True)
        self.network: Network | None = None
        self._with_traps = with_traps
        traps.folder(self.config).mkdir()

    async def lay_out(
        self,
        send_first: bool,
        timing: Mapping[str, float] | None = None,
        network: Network | None = None,
        backup_path: bool = False,
        seats: Plan | None = None,
    ) -> None:
        plan = tomllib.loads(self.config.path.read_text())
        plan["timing"].update(timing or {})
        plan.update({"seats": seats} if seats else {})
        plan.setdefault("trading", {})["send_first"] = send_first
        for name, node in plan["nodes"].items() if backup_path else ():
            host, port = self.config.hosts[name].peer[0]
            node["peer"].append(f"{host}:{port + _BACKUP_PORT_ABOVE}")
        if network:
            network.move(plan)
        self.config.path.write_text("\n".join(toml_lines(plan)))
        self.config, self.network = config.load(self.config.path), network
        for name, host_now in self.config.hosts.items():
            view = await network.view_from(name, plan) if network else plan
            (self.folder / f"cluster-{name}.toml").write_text("\n".join(toml_lines(view)))
            if host_now.clients:
                key = "TradingServerIP=" if name == "a" else "TradingServerIP2="
                ini = self.folder / "client.ini"
                ini.write_text(
                    ini.read_text().replace(f"{key}127.0.0.1", key + host_now.clients[0])
                )

    def connect(self, account: int) -> AbstractAsyncContextManager[ydapi.Client]:
        row, protocol = self.inputs.accounts[account], _PROTOCOLS.get(account, "TCP")
        text = (self.folder / "client.ini").read_text().replace("=TCP", f"={protocol}")
        return ydapi.connect(ydapi.Config(text, self.folder), row.id, row.password, timeout=60)

    def command(self, name: str) -> list[str]:
        if name == EXCHANGE or not self._with_traps:
            return super().command(name)
        program = ["ydarb"] if name == ARBITER_NAME else ["ydguard", "--node", name]
        command = [*from_source.COMMAND, *program, "-c", str(self.folder / f"cluster-{name}.toml")]
        return [*(self.network.enter(name) if self.network else []), *command]

    def check_host(self, name: str) -> None:
        """Its lock only: its addresses may be in another namespace, and its folder spoiled."""
        if self.config.hosts[name].data.exists():
            data_folder.lock(self.config.hosts[name].data).close()

    def pids(self, name: str) -> list[int]:
        """The guard and then its ydServer, or the arbiter. They need not be able to answer."""
        if not self.is_running(name):
            return []
        pids = [self.processes[name].pid]
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == pids[0]:
                    pids.append(int(stat.parent.name))
        return pids

    def signal(self, name: str, number: signal.Signals) -> None:
        for pid in self.pids(name):
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def memory(self, name: str) -> int:
        return sum(map(memory_of, self.pids(name)))

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")


def memory_of(pid: int) -> int:
    """In bytes, without the pages of files such as LMDB's. 0 if it has died."""
    try:
        words = Path(f"/proc/{pid}/status").read_text().partition("RssAnon:")[2].split()
    except OSError:
        return 0
    return int(words[0]) * 1024 if words else 0


def toml_lines(table: Plan, prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if not isinstance(value, dict):
            yield f"{key} = {json.dumps(value)}"
    for key, value in table.items():
        if isinstance(value, dict):
            yield f"\n[{prefix}{key}]"
            yield from toml_lines(value, f"{prefix}{key}.")
