"""Dialling a peer that is down, or that will not have us, takes no memory."""

import asyncio
import ctypes
import gc
import sys

import pytest

from tests.system.steps import until
from ydcluster import config
from ydcluster.monitoring import poller
from ydcluster.transport import rpc
from ydcluster.transport.peers import PeerNetwork
from ydops.backoffice.tables.loading import Inputs, made_up_accounts
from ydops.backoffice.tables.samples import sample_instruments
from ydops.cluster import init
from ydops.lab.scratch import claim_ports
from ydproto.generated.cluster_pb2 import HostReport
from ydproto.generated.cluster_pb2_grpc import ControlServicer

LIBC = ctypes.CDLL(None)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not hasattr(LIBC, "mallinfo2"), reason="needs glibc's mallinfo2"),
]


class MallocInfo(ctypes.Structure):
    _fields_ = (
        ("before", ctypes.c_size_t * 7),
        ("in_use", ctypes.c_size_t),
        ("after", ctypes.c_size_t * 2),
    )


def bytes_in_use():
    """By malloc, and by Python's own allocator, whose blocks have at least 16 bytes."""
    gc.collect()
    LIBC.mallinfo2.restype = MallocInfo
    return LIBC.mallinfo2().in_use + 16 * sys.getallocatedblocks()


@pytest.fixture
def cluster(tmp_path):
    claim, base_port = claim_ports()
    with claim:
        path = init.create(
            tmp_path, Inputs(sample_instruments(), made_up_accounts(1)), base_port
        ).path
        text = path.read_text()
        path.write_text(text.replace("heartbeat_interval = 0.05", "heartbeat_interval = 0.01"))
        yield config.load(path)


async def leak_per_channel(work, monkeypatch):
    opened, channel = 0, rpc.channel

    def counted(*arguments):
        nonlocal opened
        opened += 1
        return channel(*arguments)

    async def least_in_use(channels):
        """Dials that are under way hold memory too."""
        end, samples = opened + channels, []
        while opened < end:
            seen = opened
            await until(lambda seen=seen: opened > seen + 20)
            samples.append(bytes_in_use())
        return min(samples)

    monkeypatch.setattr(rpc, "channel", counted)
    task = asyncio.create_task(work)
    try:
        await least_in_use(200)
        start, before = opened, await least_in_use(300)
        await until(lambda: opened > start + 2000)
        end, after = opened, await least_in_use(300)
    finally:
        task.cancel()
        await asyncio.wait([task])
    return (after - before) / (end - start)


def network_of(cluster, name):
    return PeerNetwork(cluster, cluster.hosts[name], lambda message: None, lambda peer: None)


async def test_redialling_a_peer_that_is_down_leaks_nothing(cluster, monkeypatch):
    assert await leak_per_channel(network_of(cluster, "a").run(), monkeypatch) < 200


async def test_polling_hosts_that_are_down_leaks_nothing(cluster, monkeypatch):
    monkeypatch.setattr(poller, "EVERY_SECONDS", 0.005)
    assert await leak_per_channel(poller.StatusPoller(cluster, {}).run(), monkeypatch) < 200


async def test_no_stream_is_opened_to_a_peer_of_another_cluster(cluster, caplog, monkeypatch):
    """That is what the old hosts meet after force-primary, and each stream would leak."""
    other, calls = (
        config.parse(
            cluster.path, cluster.path.read_text().replace(cluster.cluster, "0123456789ab")
        ),
        [],
    )

    class Survivor(PeerNetwork, ControlServicer):
        async def Describe(self, request, context):
            calls.append("describe")
            return HostReport(cluster=other.cluster, node="b")

        async def _admit(self, context):
            calls.append("stream")
            return await super()._admit(context)

    survivor = Survivor(other, other.hosts["b"], None, None)
    server = await rpc.serve(other, other.hosts["b"], survivor, survivor)
    monkeypatch.setitem(rpc._serving, cluster.cluster, "a")
    dialling = asyncio.create_task(network_of(cluster, "a").run())
    await until(lambda: len(calls) >= 10)
    dialling.cancel()
    await asyncio.wait([dialling])
    await server.stop(None)
    assert set(calls) == {"describe"}
    assert f"is node 'b' of cluster '{other.cluster}'" in caplog.text
