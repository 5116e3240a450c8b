"""A three-member etcd with its default settings, as the peer to measure against."""

import asyncio
import signal
import subprocess
import urllib.request
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Self

from ydcluster import rpc
from ydcluster.config import Address
from ydcluster.rpc import grpc
from ydops.scratch import claim_ports

_MEMBERS = range(3)

# etcd's PutRequest: field 1 is the key, and field 2 a value the size of an order notification.
_PUT = b"\x0a\x05order\x12\x70" + bytes(112)

_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Etcd:
    def __init__(self, program: str, folder: Path) -> None:
        self._program = program
        self._folder = folder
        self._members: dict[int, subprocess.Popen[bytes]] = {}
        self._held = AsyncExitStack()
        claim, self._base = claim_ports()
        self._held.enter_context(claim)
        self.leader = 0

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for member in self._members.values():
            member.kill()
            member.wait()
        await self._held.aclose()

    async def heal(self) -> None:
        """Start or wake every member, and find the leader."""
        for number in _MEMBERS:
            if number in self._members and self._members[number].poll() is None:
                self._members[number].send_signal(signal.SIGCONT)
            else:
                self._start(number)
        async with asyncio.timeout(60):
            while True:
                await asyncio.sleep(0.5)
                pages = [await asyncio.to_thread(self._metrics, number) for number in _MEMBERS]
                leaders = [n for n in _MEMBERS if "\netcd_server_is_leader 1" in pages[n]]
                if len(leaders) == 1 and all("\netcd_server_has_leader 1" in p for p in pages):
                    self.leader = leaders[0]
                    return

    async def talk_to(self, member: int) -> None:
        address = Address("127.0.0.1", self._base + member)
        channel = await self._held.enter_async_context(rpc.plain_channel(address))
        self._put: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(
            "/etcdserverpb.KV/Put"
        )
        await self.put()

    async def put(self) -> None:
        await self._put(_PUT)

    async def put_until_it_works(self) -> None:
        """A write that was passed to a dead leader is never answered, so it is made again."""
        while True:
            with suppress(grpc.aio.AioRpcError):
                await self._put(_PUT, timeout=0.05)
                return

    async def signal_leader(self, number: signal.Signals) -> None:
        self._members[self.leader].send_signal(number)

    def _start(self, number: int) -> None:
        peers = [f"http://127.0.0.1:{self._base + 10 + member}" for member in _MEMBERS]
        clients = f"http://127.0.0.1:{self._base + number}"
        flags = {
            "name": f"m{number}",
            "data-dir": self._folder / f"etcd{number}",
            "listen-client-urls": clients,
            "advertise-client-urls": clients,
            "listen-peer-urls": peers[number],
            "initial-advertise-peer-urls": peers[number],
            "initial-cluster": ",".join(f"m{member}={peers[member]}" for member in _MEMBERS),
        }
        self._members[number] = subprocess.Popen(
            [self._program, *(f"--{flag}={value}" for flag, value in flags.items())],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

    def _metrics(self, number: int) -> str:
        try:
            with _HTTP.open(f"http://127.0.0.1:{self._base + number}/metrics", timeout=2) as page:
                return str(page.read().decode())
        except OSError:
            return ""
