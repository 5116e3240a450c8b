"""Carries peer messages between the hosts over gRPC. It may drop any: the rules send again."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable
from typing import Any, NoReturn

from ydcluster import daemon
from ydcluster.config import Address, Config, Host
from ydcluster.consensus.timing import AwakeClock, Millis
from ydcluster.transport import rpc
from ydcluster.transport.rpc import grpc
from ydproto.generated import cluster_pb2_grpc
from ydproto.generated.cluster_pb2 import Nothing, PathAge, PeerMessage

logger = logging.getLogger(__name__)

FLOW_QUEUE = 8
"""Messages that may wait for one path; more are dropped."""

PATH_NAMES = ("arbitration", "backup")

_Context = grpc.aio.ServicerContext[PeerMessage, Nothing]
_Call = grpc.aio.StreamStreamCall[PeerMessage, Nothing]


class _Path:
    """The two outgoing streams to one address of one peer."""

    def __init__(self, config: Config, address: Address, metadata: dict[str, str]) -> None:
        self._config = config
        self._peer = metadata["to"]
        self._address = address
        self._metadata = tuple(metadata.items())
        self._timing = timing = config.timing
        self._awake = AwakeClock(daemon.now(), 2 * timing.heartbeat)
        self._unanswered_since: Millis | None = None
        self._connected = asyncio.Event()
        self._refusal = ""
        self._beat: asyncio.Queue[PeerMessage] = asyncio.Queue(1)
        self._flow: asyncio.Queue[PeerMessage] = asyncio.Queue(FLOW_QUEUE)

    @property
    def delay(self) -> Millis:
        """How long its latest heartbeat has gone unanswered."""
        since = self._unanswered_since
        return 0 if since is None else self._awake.elapsed - since

    @property
    def is_prompt(self) -> bool:
        return self._connected.is_set() and self.delay <= self._timing.heartbeat

    def send_heartbeat(self, message: PeerMessage) -> None:
        if self._beat.full():
            self._beat.get_nowait()
        self._beat.put_nowait(message)

    def send_flow(self, message: PeerMessage) -> None:
        if self._flow.full():
            self._flow.get_nowait()
        self._flow.put_nowait(message)

    async def run(self) -> NoReturn:
        while True:
            async with (
                rpc.channel(self._config, self._address) as first,
                rpc.channel(self._config, self._address) as second,
            ):
                second.get_state(try_to_connect=True)  # so that the two handshakes overlap
                if await self._reaches_peer(first):
                    await self._stream(first, second)
            await asyncio.sleep(self._timing.heartbeat / 1000)

    async def _reaches_peer(self, channel: grpc.aio.Channel) -> bool:
        """Whether the right peer answers a unary call.

        grpcio leaks about 600 bytes for each stream, even one that fails, and none for this call.
        """
        stub = cluster_pb2_grpc.ControlStub(channel)
        try:
            report = await stub.Describe(Nothing(), timeout=2 * self._timing.timeout / 1000)
        except grpc.aio.AioRpcError as error:
            self._log_refusal(rpc.refusal(error.code(), error.details()))
            return False
        mismatch = rpc.wrong_host(self._config, self._peer, report)
        self._log_refusal(mismatch)
        return not mismatch

    async def _stream(self, first: grpc.aio.Channel, second: grpc.aio.Channel) -> None:
        """Until either call ends, or the path seems dead."""
        beats = cluster_pb2_grpc.PeerStub(first).Heartbeats(metadata=self._metadata)
        flow = cluster_pb2_grpc.PeerStub(second).Flow(metadata=self._metadata)
        jobs = (self._write_beats(beats), self._write_flow(flow), flow.code(), self._watch())
        tasks: list[asyncio.Task[Any]] = [asyncio.create_task(job) for job in jobs]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._connected.clear()
            self._unanswered_since = None
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        if beats.done():
            self._log_refusal(rpc.refusal(await beats.code(), await beats.details()))

    async def _write_beats(self, call: _Call) -> None:
        while True:
            message = await self._beat.get()
            self._unanswered_since = self._awake.advance(daemon.now())
            await call.write(message)
            if not isinstance(await call.read(), Nothing):
                return
            self._connected.set()
            self._unanswered_since = None

    async def _write_flow(self, call: _Call) -> NoReturn:
        await self._connected.wait()  # or each failed dial would use up a message
        while True:
            await call.write(await self._flow.get())

    async def _watch(self) -> None:
        # Once a cut link is mended, TCP may wait minutes to try again; a new connection does not.
        while self.delay < 2 * self._timing.timeout:
            await asyncio.sleep(self._timing.heartbeat / 1000)
            self._awake.advance(daemon.now())

    def _log_refusal(self, refusal: str) -> None:
        if refusal and refusal != self._refusal:
            logger.warning("%s %s", self._address, refusal)
            self._refusal = refusal


class PeerNetwork(cluster_pb2_grpc.PeerServicer):
    def __init__(
        self,
        config: Config,
        host: Host,
        deliver: Callable[[PeerMessage], None],
        lose: Callable[[str], None],
    ) -> None:
        self._own = {"cluster": config.cluster, "to": host.name, "protocol": rpc.PROTOCOL}
        self._deliver = deliver
        self._lose = lose
        self._incoming: Counter[str] = Counter()
        sender = {**self._own, "sender": host.name}
        self._paths = {
            peer.name: [
                _Path(config, address, {**sender, "to": peer.name, "path": path})
                for address, path in zip(peer.peer, PATH_NAMES, strict=False)
            ]
            for peer in config.hosts.values()
            if peer is not host
        }
        self._timeout = config.timing.timeout
        self._open: Counter[tuple[str, str]] = Counter()
        self._heard_at = {
            (peer, path): daemon.now()
            for peer in self._paths
            for path in PATH_NAMES[: len(host.peer)]
        }

    def ages(self) -> list[PathAge]:
        """Of the heartbeats that come in, on each of this host's addresses."""
        ages = []
        for (peer, path), heard_at in self._heard_at.items():
            age = daemon.now() - heard_at
            is_up = self._open[peer, path] > 0 and age < self._timeout
            ages.append(PathAge(peer=peer, path=path, age_ms=age, up=is_up))
        return ages

    async def run(self) -> None:
        await asyncio.gather(*(path.run() for paths in self._paths.values() for path in paths))

    def send(self, message: PeerMessage) -> None:
        paths = self._paths[message.to]
        if message.HasField("heartbeat"):
            for path in paths:
                path.send_heartbeat(message)
        else:
            next((path for path in paths if path.is_prompt), paths[0]).send_flow(message)

    async def Heartbeats(  # type: ignore[override]  # the stubs lack the read-and-write style
        self, request_iterator: AsyncIterator[PeerMessage], context: _Context
    ) -> None:
        sender = await self._admit(context)
        way = sender, str(dict(tuple(context.invocation_metadata() or ())).get("path"))
        if way not in self._heard_at:
            way = sender, PATH_NAMES[0]
        self._incoming[sender] += 1
        self._open[way] += 1
        try:
            while await self._take(context, sender):
                self._heard_at[way] = daemon.now()
                await context.write(Nothing())
        finally:
            self._open[way] -= 1
            self._incoming[sender] -= 1
            if not self._incoming[sender]:
                self._lose(sender)

    async def Flow(  # type: ignore[override]
        self, request_iterator: AsyncIterator[PeerMessage], context: _Context
    ) -> None:
        sender = await self._admit(context)
        while await self._take(context, sender):
            pass

    async def _take(self, context: _Context, sender: str) -> bool:
        message = await context.read()
        if not isinstance(message, PeerMessage) or message.sender != sender:
            return False
        try:
            self._deliver(message)
        except Exception as error:
            daemon.stop(error)  # gRPC would swallow it
        return True

    async def _admit(self, context: _Context) -> str:
        given = dict(tuple(context.invocation_metadata() or ()))
        for key, value in self._own.items():
            if given.get(key) != value:
                refusal = f"{key} is {given.get(key)!r}, and must be {value!r} here"
                await context.abort(grpc.StatusCode.PERMISSION_DENIED, refusal)
        sender = str(given.get("sender"))
        if sender not in self._paths:
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, f"{sender!r} is not a peer")
        return sender
