"""The HTTP and name servers against callers that are slow, many or wrong."""

import asyncio
import gc
import socket
import ssl
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from http import HTTPStatus
from itertools import product
from struct import pack

import pytest
import uvloop

from tests.system.monitoring import eventually, fetch
from ydarb import names
from ydcluster import daemon
from ydcluster.config import Address, tls
from ydcluster.monitoring import web

BIG = 32 * 2**20
ROUTES = {
    "/healthz": lambda: web.say(HTTPStatus.OK, "well"),
    "/big": lambda: web.Reply(HTTPStatus.OK, bytes(BIG)),
    "/broken": lambda: 1 / 0,
}


@asynccontextmanager
async def listening(serve, host="127.0.0.1"):
    with daemon.listen(Address(host, 0)) as listener:
        task = asyncio.create_task(serve(listener))
        yield Address(host, listener.getsockname()[1])
        assert not task.done()
        task.cancel()
        await asyncio.wait([task])


def http(most=web.MAX_CONNECTIONS, context=None):
    return lambda listener: web.accept(listener, context, most, partial(web.answer, ROUTES))


async def send(address, request, **options):
    reader, writer = await asyncio.open_connection(*address, **options)
    writer.write(request)
    try:
        return await reader.read()
    finally:
        writer.close()


@pytest.mark.parametrize(
    ("asked", "status", "ending"),
    [
        (b"GET /healthz?x=1 HTTP/1.0\r\n\r\n", 200, b"\r\n\r\nwell\n"),
        (b"OPTIONS /healthz HTTP/1.0\r\n\r\n", 200, b"well\n"),
        (b"HEAD /healthz HTTP/1.1\r\nHost: a\r\n\r\n", 200, b"\r\n\r\n"),
        (b"POST /healthz HTTP/1.1\r\n\r\n", 405, b"read-only.\n"),
        (b"GET /../cluster.toml HTTP/1.1\r\n\r\n", 404, b"/big, /broken.\n"),
        (b"GET /broken HTTP/1.1\r\n\r\n", 500, b"log.\n"),
        (b"\xff\x00\r\n\r\n", 400, b"bytes.\n"),
        pytest.param(b"GET /" + b"x" * 9000, 400, b"8192 bytes.\n", id="too long"),
    ],
)
async def test_each_request_gets_its_answer(asked, status, ending):
    async with listening(http()) as address:
        reply = await send(address, asked)
    assert reply.startswith(b"HTTP/1.1 %d " % status) and reply.endswith(ending)


async def test_it_serves_on_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    async with listening(http(), "::1") as address:
        assert await fetch(address, "/healthz") == (200, "well\n")


async def test_idle_callers_give_way_to_a_health_check(monkeypatch):
    monkeypatch.setattr(web, "DEADLINE_SECONDS", 600)
    async with listening(http(most=3)) as address:
        idle = [await asyncio.open_connection(*address) for _ in range(3)]
        assert await fetch(address, "/healthz") == (200, "well\n")
        assert await idle[0][0].read() == b""
        idle[1][1].write(b"GET /healthz HTTP/1.1\r\n\r\n")
        assert (await idle[1][0].read()).endswith(b"well\n")


async def test_a_caller_that_stops_writing_or_reading_is_dropped(monkeypatch):
    monkeypatch.setattr(web, "DEADLINE_SECONDS", 0.2)
    async with listening(http()) as address:
        reader, writer = await asyncio.open_connection(*address)
        writer.write(b"GET /big HTTP/1.1\r\n\r\n")
        assert await send(address, b"GET /healthz HT") == b""
        assert await send(address, b"") == b""
        assert len(await reader.read()) < BIG


async def test_under_tls_it_answers_https_and_outlives_plain_http(make_cluster):
    config = make_cluster(single=True).config
    config = replace(config, tls=replace(config.tls, metrics=True))
    trust = ssl.create_default_context(cafile=config.tls.folder / tls.CA_FILE)
    request = b"GET /healthz HTTP/1.1\r\n\r\n"
    async with listening(http(context=tls.for_metrics(config, config.hosts["a"]))) as address:
        assert b"well" not in await send(address, request)
        assert (await send(address, request, ssl=trust)).endswith(b"well\n")


async def test_the_name_server_drops_a_client_that_does_not_read(make_cluster, monkeypatch):
    monkeypatch.setattr(names, "_HEARTBEAT_SECONDS", 0)
    monkeypatch.setattr(names.wire, "HEARTBEAT", bytes(1024))  # hours' worth, in a moment
    server, loop = names.NameServer(make_cluster().config), asyncio.get_running_loop()
    async with listening(lambda listener: server.serve(listener, None)) as address:
        with socket.socket() as deaf:
            deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            deaf.setblocking(False)
            idle = len(asyncio.all_tasks())
            await loop.sock_connect(deaf, address)
            await loop.sock_recv(deaf, 1)
            await eventually(lambda: len(asyncio.all_tasks()) == idle)


@pytest.mark.parametrize("secure", [False, True])
def test_no_client_of_the_name_server_can_stop_the_arbiter(secure, make_cluster, monkeypatch):
    """On the arbiter's own kind of loop, where any error that nobody catches ends the process."""
    monkeypatch.setattr(names, "MAX_CONNECTIONS", 3)
    config = make_cluster().config
    config = replace(config, tls=replace(config.tls, clients=secure))
    trust = ssl.create_default_context(cafile=config.tls.folder / tls.CA_FILE) if secure else None
    context, uncaught = tls.for_clients(config, config.hosts["arb"]), []

    async def story():
        asyncio.get_running_loop().set_exception_handler(lambda _, why: uncaught.append(why))
        server = names.NameServer(config)
        async with listening(lambda listener: server.serve(listener, context)) as address:
            idle = [socket.create_connection(address) for _ in range(6)]
            for says, resets in product((b"", b"\x16\x03\x01", b"junk" * 100), (0, 1)):
                with socket.create_connection(address) as rude:
                    rude.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, pack("ii", resets, 0))
                    rude.send(says)
            for primary in ("a", "b") * 3:
                reader, writer = await asyncio.open_connection(*address, ssl=trust)
                server.announce(primary)
                await reader.readuntil(str(config.hosts[primary].clients).encode())
                writer.transport.abort()
            for connection in idle:
                with connection:
                    while connection.recv(4096):  # to its end, for it has been displaced
                        pass
        gc.collect()

    uvloop.run(story())
    assert uncaught == []
