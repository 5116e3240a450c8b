"""Follows each node by itself, so that one that is frozen does not hide the others."""

import asyncio
import time
from itertools import cycle
from typing import NoReturn, Self

import msgspec

from ydcluster.config import Config, Host
from ydcluster.transport import rpc
from ydcluster.transport.rpc import grpc
from ydops.cluster import status
from ydproto.generated.cluster_pb2 import HostReport, Nothing
from ydproto.generated.cluster_pb2_grpc import ControlStub

_EVERY_SECONDS = 0.04
_ASK_SECONDS = 0.5


class Change(msgspec.Struct):
    at: float
    node: str
    role: str
    epoch: int | None
    why: str


class Watch:
    def __init__(self, config: Config) -> None:
        self.changes: list[Change] = []
        self.epoch = 0
        """The highest that any node has reported."""
        self._config = config
        self._answers: dict[str, tuple[float, HostReport | str]] = {}
        self._roles: dict[str, tuple[str, int | None]] = {}
        self._tasks = [asyncio.create_task(self._follow(host)) for host in config.hosts.values()]

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    def status(self, since: float = 0.0) -> status.Status:
        """From the questions put after `since` only."""
        return status.assess(self._config, {n: self.answer(n, since) for n in self._config.hosts})

    def answer(self, name: str, since: float = 0.0) -> HostReport | str:
        asked_at, answer = self._answers.get(name, (-1.0, ""))
        return answer if asked_at >= since else "it has not answered yet"

    async def _follow(self, host: Host) -> NoReturn:
        addresses = cycle(host.peer)
        while True:
            address = next(addresses)
            async with rpc.channel(self._config, address) as channel:
                stub, answer = ControlStub(channel), HostReport()
                while True:
                    asked_at = time.monotonic()
                    try:
                        answer = await stub.Describe(Nothing(), timeout=_ASK_SECONDS)
                    except grpc.aio.AioRpcError:
                        break
                    if (answer.cluster, answer.node) != (self._config.cluster, host.name):
                        break
                    self._note(host.name, asked_at, answer)
                    await asyncio.sleep(_EVERY_SECONDS)
            self._note(host.name, asked_at, f"{address} does not answer")
            await asyncio.sleep(_EVERY_SECONDS)

    def _note(self, name: str, asked_at: float, answer: HostReport | str) -> None:
        self._answers[name] = asked_at, answer
        node = self.status().nodes[name]
        self.epoch = max(self.epoch, node.epoch or 0)
        if self._roles.get(name) != (node.role, node.epoch):
            self._roles[name] = node.role, node.epoch
            self.changes.append(Change(time.monotonic(), name, node.role, node.epoch, node.why))
