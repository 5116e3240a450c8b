"""gRPC set-up, with the defaults that bite turned off."""

import os

# Read when gRPC loads. Its own log lines repeat ours, and children are spawned, never forked.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import grpc as grpc  # others take it from here, so that it loads after those lines

from ydcluster.config import Address, Host

PROTOCOL = "1"


def channel(address: Address) -> grpc.aio.Channel:
    return grpc.aio.insecure_channel(
        str(address),
        options=[
            ("grpc.enable_http_proxy", 0),
            # Its own connection, and no backoff inherited from an earlier channel.
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_retries", 0),
        ],
    )


def server(host: Host) -> grpc.aio.Server:
    grpc_server = grpc.aio.server(options=[("grpc.so_reuseport", 0)])
    for address in host.peer:
        grpc_server.add_insecure_port(str(address))
    return grpc_server
