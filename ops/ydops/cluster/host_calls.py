"""Calls to a host's gRPC service, with the reason in words when one fails."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from ydcluster.config import Address, Config, Host
from ydcluster.transport import rpc
from ydcluster.transport.rpc import grpc
from ydproto.generated.host_pb2 import Actions, ActionsRequest, Inspection, InspectRequest
from ydproto.generated.host_pb2_grpc import HostStub

if TYPE_CHECKING:
    from ydproto.generated.host_pb2_grpc import HostAsyncStub

T = TypeVar("T")

SECONDS = 3.0


class NoAnswer(NamedTuple):
    why: str
    is_refusal: bool


class Inspected(NamedTuple):
    said: Inspection
    round_trip: float
    clock_lead: float
    """Seconds by which the host's clock is ahead of ours, give or take half the round trip."""


async def at(
    config: Config, address: Address, question: Callable[["HostAsyncStub"], Awaitable[T]]
) -> T | NoAnswer:
    """Makes a call at one address."""
    async with rpc.channel(config, address) as channel:
        try:
            return await question(HostStub(channel))
        except grpc.aio.AioRpcError as error:
            if refusal := rpc.refusal(error.code(), error.details()):
                return NoAnswer(f"{address} {refusal}", True)
            if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
                return NoAnswer(f"{address} does not answer", False)
    if await accepts(address):  # gRPC hangs up on a certificate without a word
        return NoAnswer(f"{address} hangs up: it does not trust this certificate", True)
    return NoAnswer(f"{address} cannot be reached", False)


async def on_any_path(
    config: Config, host: Host, question: Callable[["HostAsyncStub"], Awaitable[T]]
) -> T | NoAnswer:
    """Makes a call at each of the host's addresses in turn, until one answers."""
    for address in host.peer:
        if not isinstance(answer := await at(config, address, question), NoAnswer):
            break
    return answer


async def inspect(stub: "HostAsyncStub") -> Inspected:
    """Asks three times and keeps the quickest answer, since the first waits for the handshake."""
    tries = []
    for _ in range(3):
        asked_at = time.time()
        said = await stub.Inspect(InspectRequest(), timeout=SECONDS)
        took = time.time() - asked_at
        tries.append(Inspected(said, took, said.wall_time_us / 1e6 - asked_at - took / 2))
    return min(tries, key=lambda one: one.round_trip)


async def actions(config: Config, host: Host, count: int) -> Actions | NoAnswer:
    request = ActionsRequest(last=count)
    return await on_any_path(config, host, lambda stub: stub.ListActions(request, timeout=SECONDS))


async def accepts(address: Address) -> bool:
    try:
        async with asyncio.timeout(SECONDS):
            _, writer = await asyncio.open_connection(*address)
    except (OSError, UnicodeError):
        return False
    writer.close()
    return True
