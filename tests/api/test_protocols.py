"""UDP, XTCP and raw senders, against a real server."""

import asyncio
import random
import socket

import pytest

import ydapi
from tests.api.venue import changes_until, error_of, next_event
from tests.system.steps import buy, until
from ydapi import AccountFlag, Connection, OrderStatus, PacketType
from ydproto import layouts


class LossyProxy(asyncio.DatagramProtocol):
    """Loses, repeats and holds back a share of the datagrams each."""

    def __init__(self, server, share):
        self.server, self.share, self.dice = tuple(server), share, random.Random(1)
        self.seen, self.held = 0, []

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, _):
        self.seen += 1
        lost, repeated, late = (self.dice.random() < self.share for _ in range(3))
        if lost:
            return
        if late:
            self.held.append(data)
            return
        for each in [data] * (1 + repeated) + self.held:
            self.transport.sendto(each, self.server)
        self.held.clear()


@pytest.mark.parametrize("share", [0.2, pytest.param(1, marks=pytest.mark.slow)])
async def test_with_datagrams_lost_repeated_and_reordered_each_order_is_placed_once(venue, share):
    lossy = LossyProxy(venue.cluster.config.hosts["a"].udp, share)
    loop = asyncio.get_running_loop()
    proxy, _ = await loop.create_datagram_endpoint(lambda: lossy, ("127.0.0.1", 0))
    port = proxy.get_extra_info("sockname")[1]
    client = await venue.trader(f"TradingProtocol=UDP\nUDPTradingServerPort={port}")
    prices = list(range(3000, 3150))
    orders = await asyncio.gather(*(buy(client, price) for price in prices[:100]))
    orders += [await buy(client, price) for price in prices[100:110]]
    calls = [buy(client, price) for price in prices[110:]]
    *_, outcome = await asyncio.gather(client.cancel_order(orders[0]), *calls, client.cancel_all())
    proxy.close()
    assert lossy.seen >= 110
    assert venue.placed(client) == [order.price for order in client.orders] == prices
    assert (outcome.left, {order.status for order in client.orders}) == (0, {OrderStatus.CANCELED})


async def test_udp_alone_carries_an_order_and_a_closed_port_costs_none(venue, monkeypatch):
    client = await venue.trader("TradingProtocol=UDP")
    with monkeypatch.context() as patch:
        patch.setattr("ydapi.protocol.requests.RESEND_MS", 10**9)
        assert (await buy(client)).status == OrderStatus.QUEUING
    with socket.socket(type=socket.SOCK_DGRAM) as closed:
        closed.bind(("127.0.0.1", 0))
        closed.connect(closed.getsockname())  # so any other sender is told "port unreachable"
        lines = f"TradingProtocol=UDP\nUDPTradingServerPort={closed.getsockname()[1]}"
        async with venue.connect(client.account.id, lines) as deaf:
            assert [(await buy(deaf)).status for _ in range(3)] == [OrderStatus.QUEUING] * 3


async def test_xtcp_carries_orders_and_tcp_takes_over_those_that_it_drops(venue, monkeypatch):
    monkeypatch.setattr("ydapi.protocol.requests.RESEND_MS", 10**9)
    cut = asyncio.Event()

    async def relay(reader, writer):
        _, onward = await asyncio.open_connection(*venue.cluster.config.hosts["a"].xtcp)
        while (data := await reader.read(4096)) and not cut.is_set():
            onward.write(data)
        proxy.close()
        writer.close()
        onward.close()

    proxy = await asyncio.start_server(relay, "127.0.0.1", 0)
    port = proxy.sockets[0].getsockname()[1]
    client = await venue.trader(f"TradingProtocol=XTCP\nXTCPTradingServerPort={port}")
    await changes_until(client, Connection.XTCP_CONNECTED)
    await buy(client, 3001)
    cut.set()
    await buy(client, 3002)
    await buy(client, 3003)
    assert Connection.DISCONNECTED not in await changes_until(client, Connection.XTCP_DISCONNECTED)
    assert venue.placed(client) == [3001, 3002, 3003]


@pytest.mark.slow
@pytest.mark.parametrize(("version", "way"), [(1, "udp"), (2, "xtcp"), (3, "udp"), (0, "xtcp")])
async def test_a_raw_sender_reuses_its_headers_in_any_version(venue, version, way):
    client = await venue.trader(flags=AccountFlag.RAW_PROTOCOL)
    rebar = client.instruments["rb2505"]

    def send(packet_type, body):
        header = client.packet_header(packet_type, version)
        raw.sendall((header + body)[: int.from_bytes(header[:2], "little")])

    with socket.socket(type=socket.SOCK_DGRAM if way == "udp" else socket.SOCK_STREAM) as raw:
        raw.connect(client.udp_address if way == "udp" else client.xtcp_address)
        for ref in (5, 5):
            order = layouts.OrderBody(rebar.ref, 0, 0, 1, 0, 3100, 1, ref, 0, group=1)
            send(PacketType.INSERT_ORDER, layouts.ORDER.pack(*order))
        await until(lambda: len(client.orders) == 2)
        first, repeat = client.orders
        # Version 1 has no groups, and so no defence against a repeat.
        assert (first.error_no, repeat.error_no) == (0, 0 if version == 1 else 83)
        cancel = layouts.CancelBody(first.sys_id, rebar.exchange_ref)
        send(PacketType.CANCEL_NORMAL_ORDER, layouts.CANCEL.pack(*cancel))
        await until(lambda: first.status == OrderStatus.CANCELED)

        quote = layouts.QuoteBody(rebar.ref, 0, 1, 0, 1, 3150, 3250, 1, 1, 6)
        send(PacketType.INSERT_QUOTE, layouts.QUOTE.pack(*quote))
        quote = (await next_event(client, ydapi.QuoteEvent)).quote
        cancel = layouts.CancelQuoteBody(quote.sys_id, rebar.exchange_ref)
        send(PacketType.CANCEL_QUOTE, layouts.CANCEL_QUOTE.pack(*cancel))
        await until(lambda: quote.finished)
    assert (quote.error_no, quote.ask_order.status) == (0, OrderStatus.CANCELED)


async def test_a_header_needs_the_accounts_flag(venue):
    async def header():
        return (await venue.admin()).packet_header(PacketType.INSERT_ORDER)

    assert await error_of(header()) == ydapi.ErrorNo.NO_TRADING_RIGHT


async def test_a_datagram_leaves_during_the_call(venue):
    with socket.socket(type=socket.SOCK_DGRAM) as tap:
        tap.bind(("127.0.0.1", 0))
        tap.settimeout(10)
        client = await venue.trader(
            f"TradingProtocol=UDP\nUDPTradingServerPort={tap.getsockname()[1]}"
        )
        call = buy(client)
        assert tap.recv(200)  # which blocks the loop
        await call
