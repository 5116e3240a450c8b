"""Drives the arbiter's node with a real disk, network and clock."""

import asyncio
import os
import secrets

from ydcluster import daemon, metrics, rpc
from ydcluster.config import Config, Host
from ydcluster.disk import Disk
from ydcluster.mesh import Mesh
from ydcluster.rules.node import Node
from ydproto.generated import cluster_pb2_grpc
from ydproto.generated.cluster_pb2 import Command, CommandReply, HostReport, Nothing, PeerMessage


class Arbiter(cluster_pb2_grpc.ControlServicer):
    def __init__(self, config: Config, host: Host) -> None:
        self._config = config
        self._disk = Disk(host, config.timing, self.step)
        self._node = Node(
            host.name,
            list(config.hosts),
            self._disk.log,
            config.timing,
            secrets.randbits(64),
            daemon.now(),
        )
        self.mesh = Mesh(config, host, self._receive, self._lose)

    def _receive(self, message: PeerMessage) -> None:
        self._node.receive(message, daemon.now())
        self.step()

    def _lose(self, peer: str) -> None:
        self._node.lose(peer, daemon.now())
        self.step()

    def step(self) -> None:
        now = daemon.now()
        messages = self._node.step(now)
        self._disk.flush(now)
        for message in messages:
            self.mesh.send(message)
        if self._disk.wait > self._config.timing.hang_timeout:
            daemon.stop(OSError(f"the disk has not finished a write in {self._disk.wait} ms"))

    def report(self) -> HostReport:
        return HostReport(
            cluster=self._config.cluster,
            node=self._node.name,
            stance=self._node.stance(),
            testing=self._config.testing,
            pid=os.getpid(),
            disk_wait_ms=self._disk.wait,
        )

    async def Describe(self, request: Nothing, context: object) -> HostReport:
        return self.report()

    async def Obey(self, request: Command, context: object) -> CommandReply:
        if request.HasField("administer"):
            return CommandReply(refusal="the arbiter keeps no books; ask the primary")
        return self._node.obey(request, daemon.now())


async def serve(config: Config, host: Host) -> None:
    daemon.check_host(host)
    arbiter = Arbiter(config, host)
    metrics.serve(host.metrics, arbiter.report)
    _server = await rpc.serve(config, host, arbiter.mesh, arbiter)
    await asyncio.gather(
        arbiter.mesh.run(), daemon.every(config.timing.heartbeat // 2, arbiter.step)
    )
