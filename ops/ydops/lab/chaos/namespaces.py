"""A network namespace for each host, joined by two bridges, and cut by nftables.

This process first moves to a namespace of its own, which holds the bridges, the exchange and the
clients, and has no route to anywhere else. None of the namespaces has a name, so the kernel
removes them when their processes end, however they end.
"""

import asyncio
import ctypes
import os
import shutil
import subprocess
import sys
from collections.abc import Set

from ydops.lab.chaos.network import ARBITRATION, BACKUP, Link, Plan
from ydproto.errors import SetupError

_CLONE_NEWNET = 0x40000000
_HUB = "exchange"
_NUMBERS = {"a": 1, "b": 2, "arb": 3, _HUB: 254}
_PATHS = (ARBITRATION, BACKUP)
_LISTENING = "1-32767"  # a new namespace dials from the ports above


class Unavailable(SetupError):
    pass


class Namespaces:
    name = "namespaces"

    def __init__(self) -> None:
        if sys.platform != "linux" or os.geteuid() != 0:
            raise Unavailable("they need root on Linux")
        if missing := [tool for tool in ("ip", "nft", "nsenter") if not shutil.which(tool)]:
            raise Unavailable(f"{missing[0]} is not installed")
        if len(os.listdir("/proc/self/task")) > 1:
            raise Unavailable("this process has threads, which would stay outside")
        outside = _current()
        try:
            self._files: dict[str, str] = {}
            self._build()
        except Unavailable:
            ctypes.CDLL(None).setns(outside, _CLONE_NEWNET)
            raise
        finally:
            os.close(outside)

    def _build(self) -> None:
        for host in _NUMBERS:  # the hub comes last, and this process stays in it
            if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
                raise Unavailable(f"the kernel says {os.strerror(ctypes.get_errno())!r}")
            self._files[host] = f"/proc/{os.getpid()}/fd/{_current()}"
        hosts = [host for host in _NUMBERS if host != _HUB]
        lines = [f"link add net{path} type bridge" for path in _PATHS]
        for host in hosts:
            for path in _PATHS:
                far_end = f"peer name net{path} netns {self._files[host]}"
                lines += [f"link add to-{host}{path} type veth {far_end}"]
                lines += [f"link set to-{host}{path} master net{path} up"]
        _run(["ip", "-batch", "-"], lines)
        for host in _NUMBERS:
            lines = [f"address add {_ip(host, path)}/24 dev net{path}" for path in _PATHS]
            lines += [f"link set {device} up" for device in ("lo", "net0", "net1")]
            _run([*self.enter(host), "ip", "-batch", "-"], lines)
        self._filter({Link("a", "b")})  # to learn now whether this kernel can
        self._filter(set())

    def move(self, plan: Plan) -> None:
        def moved(address: str, host: str, path: int) -> str:
            return f"{_ip(host, path)}:{address.rpartition(':')[2]}"

        doors = ("clients", "udp", "xtcp", "names")
        plan["allow_plaintext"] = dict.fromkeys((*doors, "exchange"), True)
        plan["exchange"]["address"] = moved(plan["exchange"]["address"], _HUB, BACKUP)
        for host, node in plan["nodes"].items():
            node["peer"] = [moved(address, host, path) for path, address in enumerate(node["peer"])]
            for door in node.keys() & doors:
                node[door] = moved(node[door], host, BACKUP)

    async def view_from(self, host: str, plan: Plan) -> Plan:
        return plan

    def enter(self, host: str) -> list[str]:
        return ["nsenter", f"--net={self._files[host]}"]

    async def cut(self, links: Set[Link]) -> None:
        await asyncio.to_thread(self._filter, links)

    async def clear(self) -> None:
        await self.cut(set())

    def _filter(self, links: Set[Link]) -> None:
        chain = "bridge chaos cuts"
        lines = ["add table bridge chaos"]
        # Frames that the hub itself sends pass only the second hook.
        for hook in ("prerouting", "output"):
            lines += [f"add chain {chain}-{hook} {{ type filter hook {hook} priority 0; }}"]
            lines += [f"flush chain {chain}-{hook}"]
            for link in links:
                source, target = _ip(link.source, link.path), _ip(link.target, link.path)
                rule = f"add rule {chain}-{hook} ip saddr"
                lines += [f"{rule} {source} ip daddr {target} tcp dport {_LISTENING} drop"]
                lines += [f"{rule} {target} ip daddr {source} tcp sport {_LISTENING} drop"]
        _run([*self.enter(_HUB), "nft", "-f", "-"], lines)


def _ip(host: str, path: int) -> str:
    return f"10.77.{path}.{_NUMBERS[host]}"


def _current() -> int:
    return os.open("/proc/self/ns/net", os.O_RDONLY)


def _run(command: list[str], lines: list[str]) -> None:
    script = "\n".join(lines) + "\n"
    done = subprocess.run(
        command, input=script, text=True, capture_output=True, start_new_session=True
    )
    if done.returncode:
        raise Unavailable(f"{' '.join(command)} says {done.stderr.strip()!r}")
