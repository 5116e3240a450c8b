"""gRPC set-up, with the defaults that bite turned off."""

import os

# Read when gRPC loads. Its own log lines repeat ours, and children are spawned, never forked.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import grpc as grpc  # others take it from here, so that it loads after those lines

from ydcluster.config import Address, Config, Host
from ydproto.generated.cluster_pb2_grpc import (
    ControlServicer,
    PeerServicer,
    add_ControlServicer_to_server,
    add_PeerServicer_to_server,
)

PROTOCOL = "1"


def channel(config: Config, address: Address) -> grpc.aio.Channel:
    return plain_channel(address)


def plain_channel(address: Address) -> grpc.aio.Channel:
    return grpc.aio.insecure_channel(
        str(address),
        options=[
            ("grpc.enable_http_proxy", 0),
            # Its own connection, and no backoff inherited from an earlier channel.
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_retries", 0),
        ],
    )


async def serve(
    config: Config, host: Host, peer: PeerServicer, control: ControlServicer
) -> grpc.aio.Server:
    """It serves for as long as the caller keeps it."""
    server = grpc.aio.server(options=[("grpc.so_reuseport", 0)])
    for address in host.peer:
        server.add_insecure_port(str(address))
    add_PeerServicer_to_server(peer, server)
    add_ControlServicer_to_server(control, server)
    await server.start()
    return server
