"""The certificate that a host shows to clients."""

import asyncio
import ssl
import time

import pytest

from tests.ops.cluster.steps import edit, made
from ydcluster import private
from ydcluster.config import tls
from ydops.cluster.authority import Authority
from ydproto.errors import SetupError

DAY = 86400


async def days_left(cluster, port, name):
    context = ssl.create_default_context(cafile=cluster.tls.folder / "ca.pem")
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    _, writer = await asyncio.open_connection("127.0.0.1", port, ssl=context, server_hostname=name)
    ends = ssl.cert_time_to_seconds(writer.get_extra_info("peercert")["notAfter"])
    writer.close()
    return round((ends - time.time()) / DAY)


async def test_a_listener_takes_up_a_renewed_certificate_and_ignores_a_broken_one(tmp_path):
    cluster = made(tmp_path)
    assert tls.for_clients(cluster, cluster.hosts["a"]) is None
    cluster = edit(cluster, {"tls.clients": True, "nodes.a.aliases": ["oms.example"]})
    host, path = cluster.hosts["a"], tls.file_of(cluster, "a")
    context = tls.for_clients(cluster, host)
    async with await asyncio.start_server(
        lambda _, writer: writer.close(), "127.0.0.1", 0, ssl=context
    ) as server:
        port = server.sockets[0].getsockname()[1]
        assert await days_left(cluster, port, "127.0.0.1") == 730
        with pytest.raises(ssl.SSLCertVerificationError):
            await days_left(cluster, port, "oms.example")

        renewed = Authority.load(cluster).for_node(host, days=9)
        path.write_bytes(renewed[:-100])
        assert await days_left(cluster, port, "127.0.0.1") == 730
        private.write(path, renewed)
        assert await days_left(cluster, port, "127.0.0.1") == 9
        assert await days_left(cluster, port, "oms.example") == 9
    left = {
        name: round((at - time.time()) / DAY) for name, at in tls.expiries(cluster, host).items()
    }
    assert left == {"node": 9, "ca": 3650}


def test_a_certificate_that_the_cluster_would_refuse_is_named_with_its_fault(tmp_path):
    cluster, other = made(tmp_path / "one"), made(tmp_path / "other")
    path = tls.file_of(cluster, "a")
    for content, cause in [
        (tls.file_of(other, "a").read_bytes(), "not signed by an authority"),
        (tls.file_of(cluster, "b").read_bytes(), "certificate of node b"),
        (tls.file_of(cluster, "operator").read_bytes(), "certificate of operator admin"),
        (Authority.load(cluster).for_node(cluster.hosts["a"], days=-0.5), "it expired on"),
        (path.read_bytes().partition(b"-----BEGIN PRIVATE")[0], "its key is missing"),
        (b"", "no whole certificate"),
    ]:
        path.write_bytes(content)
        with pytest.raises(SetupError, match=f"a.pem: .*{cause}"):
            tls.load(path)
