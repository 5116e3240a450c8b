"""A network for those without root: every link goes through a loopback port of this process."""

import asyncio
from collections.abc import Set
from contextlib import suppress
from copy import deepcopy

from ydops.lab.chaos.network import BACKUP, Link, Plan

_Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class Proxy:
    name = "proxy"

    def __init__(self) -> None:
        self._open: dict[Link, asyncio.Event] = {}
        self._servers: list[asyncio.Server] = []
        self._relays: set[asyncio.Task[None]] = set()

    def move(self, plan: Plan) -> None:
        pass

    async def view_from(self, host: str, plan: Plan) -> Plan:
        plan = deepcopy(plan)
        for venue in (plan["exchange"], *plan.get("seats", {}).values()):
            venue["address"] = await self._front(Link(host, "exchange", BACKUP), venue["address"])
        for other, node in plan["nodes"].items():
            if other != host:
                node["peer"] = [
                    await self._front(Link(host, other, path), address)
                    for path, address in enumerate(node["peer"])
                ]
        return plan

    def enter(self, host: str) -> list[str]:
        return []

    async def cut(self, links: Set[Link]) -> None:
        for link, is_open in self._open.items():
            is_open.clear() if link in links else is_open.set()

    async def clear(self) -> None:
        for server in self._servers:
            server.close()
        for relay in self._relays:
            relay.cancel()
        await asyncio.gather(*self._relays, return_exceptions=True)
        self._open, self._servers = {}, []

    async def _front(self, link: Link, address: str) -> str:
        is_open = self._open.setdefault(link, asyncio.Event())
        is_open.set()

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            relay = asyncio.create_task(_relay((reader, writer), address, is_open))
            self._relays.add(relay)
            relay.add_done_callback(self._relays.discard)

        self._servers.append(await asyncio.start_server(accept, "127.0.0.1", 0))
        return f"127.0.0.1:{self._servers[-1].sockets[0].getsockname()[1]}"


async def _relay(near: _Stream, address: str, is_open: asyncio.Event) -> None:
    host, _, port = address.rpartition(":")
    try:
        await is_open.wait()
        with suppress(OSError):
            far = await asyncio.open_connection(host, int(port))
            await asyncio.gather(_pump(near[0], far[1], is_open), _pump(far[0], near[1], is_open))
    finally:
        near[1].close()


async def _pump(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, is_open: asyncio.Event
) -> None:
    try:
        with suppress(OSError):
            while data := await reader.read(64 * 1024):
                await is_open.wait()
                if writer.is_closing():
                    break
                writer.write(data)
                await writer.drain()
        await is_open.wait()  # a cut link does not carry the news of a close either
    finally:
        writer.close()
