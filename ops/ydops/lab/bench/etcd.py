"""A three-member etcd with its default settings, as the peer to measure against."""

import asyncio
import os
import re
import signal
import subprocess
import urllib.request
from collections.abc import AsyncIterator, Awaitable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

from ydcluster.config import Address
from ydcluster.transport import rpc
from ydcluster.transport.rpc import grpc
from ydops.lab.bench.measure import PATIENCE, Processes, within
from ydops.lab.scratch import claim_ports, scratch_folder
from ydproto.errors import SetupError
from ydproto.generated.cluster_pb2 import Distribution

PROGRAM = "etcd"

_MEMBERS = range(3)
_AGAIN_SECONDS = 0.05

# etcd's PutRequest: field 1 is the key, and field 2 a value the size of an order notification.
_PUT = b"\x0a\x05order\x12\x70" + bytes(112)

_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Etcd:
    def __init__(self, folder: Path, base_port: int, stack: AsyncExitStack) -> None:
        self._folder = folder
        self._base = base_port
        self._stack = stack
        self._members: dict[int, subprocess.Popen[bytes]] = {}
        self._leader = 0
        self._talking_to: int | None = None

    async def talk_to_the_leader(self) -> None:
        """Finds the leader again. A busy machine can move it, and a follower adds two hops."""
        await self._heal()
        if self._talking_to != self._leader:
            await self._talk_to(self._leader)

    async def talk_to_a_follower(self) -> None:
        await self._heal()
        await self._talk_to((self._leader + 1) % len(_MEMBERS))

    def processes(self) -> Processes:
        return {"members": [member.pid for member in self._members.values()]}

    def put(self) -> Awaitable[bytes]:
        return self._put(_PUT)

    async def put_until_it_works(self) -> None:
        """Writes again and again until one write is answered, as a dead leader answers none.

        Earlier writes stay under way, or a slow machine would never get an answer.
        """
        attempts, has_worked = [], asyncio.Event()

        async def attempt() -> None:
            with suppress(grpc.aio.AioRpcError):
                await self.put()
                has_worked.set()

        try:
            while not has_worked.is_set():
                attempts.append(asyncio.create_task(attempt()))
                with suppress(TimeoutError):
                    await asyncio.wait_for(has_worked.wait(), _AGAIN_SECONDS)
        finally:
            for task in attempts:
                task.cancel()

    async def fsyncs(self) -> Distribution:
        """The fsyncs of the first member's log, which show whether the disk is slow."""
        page = await asyncio.to_thread(self._metrics, 0)
        found = dict(re.findall(r"^etcd_disk_wal_fsync_duration_seconds_(\w+) (\S+)", page, re.M))
        count, seconds = (float(found.get(name, 0)) for name in ("count", "sum"))
        return Distribution(buckets=[round(count)], seconds=seconds)

    async def signal_leader(self, number: signal.Signals) -> None:
        self._members[self._leader].send_signal(number)
        if number == signal.SIGKILL:
            await asyncio.to_thread(self._members[self._leader].wait)
            del self._members[self._leader]

    async def _heal(self) -> None:
        """Starts or wakes every member, and finds the leader."""
        for number in _MEMBERS:
            if number in self._members:
                self._members[number].send_signal(signal.SIGCONT)
            else:
                self._start(number)
        async with within(PATIENCE, "etcd to elect a leader"):
            while True:
                pages = [await asyncio.to_thread(self._metrics, number) for number in _MEMBERS]
                leaders = [n for n in _MEMBERS if "\netcd_server_is_leader 1" in pages[n]]
                if len(leaders) == 1 and all("\netcd_server_has_leader 1" in p for p in pages):
                    self._leader = leaders[0]
                    return
                await asyncio.sleep(0.1)

    async def _talk_to(self, member: int) -> None:
        address = Address("127.0.0.1", self._base + member)
        channel = await self._stack.enter_async_context(rpc.plain_channel(address))
        self._put: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(
            "/etcdserverpb.KV/Put"
        )
        self._talking_to = member
        await self._put(_PUT, timeout=PATIENCE, wait_for_ready=True)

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
        with (self._folder / f"etcd{number}.log").open("ab") as log:
            member = self._members[number] = subprocess.Popen(
                [PROGRAM, *(f"--{flag}={value}" for flag, value in flags.items())],
                # etcd takes settings from its environment too.
                env={k: v for k, v in os.environ.items() if not k.startswith("ETCD_")},
                stdout=log,
                stderr=log,
            )
        self._stack.enter_context(member)
        self._stack.callback(member.kill)

    def _metrics(self, number: int) -> str:
        if self._members[number].poll() is not None:
            log = (self._folder / f"etcd{number}.log").read_text(errors="replace")
            raise SetupError(f"etcd has ended. {log[-300:].strip()}\nMend it, or use --no-etcd.")
        try:
            with _HTTP.open(f"http://127.0.0.1:{self._base + number}/metrics", timeout=2) as page:
                return str(page.read().decode())
        except OSError:
            return ""


@asynccontextmanager
async def running() -> AsyncIterator[Etcd]:
    async with AsyncExitStack() as stack:
        claim, base_port = claim_ports()
        stack.enter_context(claim)
        etcd = Etcd(stack.enter_context(scratch_folder(keep=set())), base_port, stack)
        await etcd.talk_to_the_leader()
        yield etcd
