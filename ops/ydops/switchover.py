"""`ydctl switchover`: the primary asks the standby to take over, and steps down when it does."""

from ydcluster import rpc
from ydcluster.config import Config
from ydcluster.rpc import grpc
from ydops import status
from ydproto.errors import SetupError
from ydproto.generated.cluster_pb2 import Nothing
from ydproto.generated.cluster_pb2_grpc import ControlStub

_SECONDS = 10.0


async def switch_over(config: Config) -> status.Status:
    """Returns once the other host is the primary."""
    before = await status.read(config)
    if before.primary is None or not before.can_fail_over:
        raise SetupError(f"No switchover was made. {before.why}")
    answer = await status.ask(config, config.hosts[before.primary])
    if isinstance(answer, str):
        raise SetupError(f"No switchover was made: {answer}.")
    async with rpc.channel(answer[0]) as channel:
        try:
            refusal = (await ControlStub(channel).Switchover(Nothing(), timeout=2)).refusal
        except grpc.aio.AioRpcError:
            refusal = ""  # it may have been done all the same
    if refusal:
        raise SetupError(f"No switchover was made: {refusal}.\nSee ydctl status.")
    return await status.wait_for(
        config, lambda now: now.primary not in (None, before.primary), _SECONDS
    )
