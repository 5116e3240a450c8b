"""What an operator tells a running cluster: switch over, pause, resume."""

import asyncio

from ydcluster import rpc
from ydcluster.config import Address, Config
from ydcluster.rpc import grpc
from ydops import status
from ydproto.errors import SetupError
from ydproto.generated.cluster_pb2 import DOWN, Command, Nothing
from ydproto.generated.cluster_pb2_grpc import ControlStub

_SECONDS = 10.0


async def switch_over(config: Config) -> status.Status:
    """Returns once the other host is the primary. It works while failover is paused, too."""
    before = await status.read(config)
    if before.primary is None or any(n.role != n.should_be for n in before.nodes.values()):
        raise SetupError(f"No switchover was made. {before.why}")
    answer = await status.ask(config, config.hosts[before.primary])
    command = Command(switchover=Nothing())
    if refusal := answer if isinstance(answer, str) else await _tell(config, answer[0], command):
        raise SetupError(f"No switchover was made: {refusal}.\nSee ydctl status.")
    try:
        return await status.wait_for(
            config, lambda now: now.primary not in (None, before.primary), _SECONDS
        )
    except SetupError as error:
        raise SetupError(f"The standby has not taken over. {error}\nRead its log.") from None


async def set_paused(config: Config, paused: bool) -> None:
    """Returns once two hosts have it on disk. Any promotion involves one of them."""
    if len(config.hosts) == 1:
        raise SetupError("A cluster of one has no failover to pause or resume.")
    counts = await _pause_counts(config)
    if len(counts) < 2:
        raise SetupError(
            "Nothing was changed: fewer than two hosts are running.\nSee ydctl status."
        )
    count = max(counts.values())
    count += count % 2 != paused
    deadline = asyncio.get_running_loop().time() + _SECONDS
    await asyncio.gather(*(_tell(config, address, Command(pauses=count)) for address in counts))
    while sum(seen >= count for seen in (await _pause_counts(config)).values()) < 2:
        if asyncio.get_running_loop().time() > deadline:
            raise SetupError("Two hosts have not confirmed it.\nSee ydctl status, and try again.")
        await asyncio.sleep(0.02)


async def _pause_counts(config: Config) -> dict[Address, int]:
    answers = await asyncio.gather(*(status.ask(config, host) for host in config.hosts.values()))
    reached = (answer for answer in answers if not isinstance(answer, str))
    return {where: said.stance.pauses for where, said in reached if said.stance.role != DOWN}


async def _tell(config: Config, address: Address, command: Command) -> str:
    """The refusal, if any. With no answer it may have been obeyed, so callers look for that."""
    async with rpc.channel(config, address) as channel:
        try:
            return (await ControlStub(channel).Obey(command, timeout=2)).refusal
        except grpc.aio.AioRpcError:
            return ""
