"""Starts the exchange and keeps it running."""

import asyncio
import gc
import logging
import math
import socket
from collections.abc import Sequence
from io import FileIO
from pathlib import Path

from ydcluster import systemd
from ydops.exchange import playback, recovery
from ydops.exchange.folder import AUDIT, locked, read_listings
from ydops.exchange.gateway import Gateway, Link
from ydops.exchange.market import Market
from ydops.exchange.venue import Venue
from ydops.tables.ticks import TickRow
from ydproto.errors import SetupError

log = logging.getLogger(__name__)

HEARTBEAT_S = 0.04
"""Leaves room for a busy turn within the protocol's 100 ms."""


async def serve(
    folder: Path, host: str, port: int, ticks: Sequence[Path] = (), tick_speed: float = 1.0
) -> None:
    """Runs until it is cancelled."""
    if not 0 < tick_speed < math.inf:
        raise SetupError(f"The tick speed is {tick_speed}.\nGive a number above 0, such as 1.")
    market = Market(read_listings(folder))
    first_day = set(market.books)
    with locked(folder):
        length = await _recover(folder / AUDIT, market)
        recordings = [playback.load(path, first_day | market.books.keys()) for path in ticks]
        with _listen(host, port) as listener, _open_audit(folder / AUDIT, length) as audit_file:
            gateway = Gateway(Venue(market), audit_file)
            gc.collect()
            gc.freeze()
            log.info(
                "listening on %s:%d with %d instruments; %d orders and %d trades so far",
                *(
                    host,
                    port,
                    len(market.books),
                    market.register.last_sys_id,
                    market.register.trades,
                ),
            )
            systemd.ready()
            await _run(gateway, listener, recordings, tick_speed)


async def _run(
    gateway: Gateway, listener: socket.socket, recordings: list[list[TickRow]], speed: float
) -> None:
    server = await asyncio.get_running_loop().create_server(lambda: Link(gateway), sock=listener)
    tasks = [asyncio.create_task(_play(gateway, rows, speed)) for rows in recordings]
    tasks.append(asyncio.create_task(_beat(gateway)))
    try:
        await asyncio.gather(gateway.failure, *tasks)
    finally:
        for task in tasks:
            task.cancel()
        server.close()
        gateway.close()


async def _recover(path: Path, market: Market) -> int:
    """The length of the log without its torn tail."""
    length = 0
    for count, end in enumerate(recovery.replay(path, market), 1):
        length = end
        if count % 1000 == 0:
            await asyncio.sleep(0)  # a long recovery can be cancelled
    return length


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        raise SetupError(
            f"The exchange cannot listen on {host}:{port}: {error}.\n"
            "Stop whatever holds that port, or give the exchange another address."
        ) from None
    # Connections inherit this. asyncio would not set it on those of a socket made here.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _open_audit(path: Path, length: int) -> FileIO:
    try:
        file = FileIO(path, "ab")
    except OSError as error:
        raise SetupError(f"Cannot append to {path}: {error.strerror}.\nMake it writable.") from None
    if torn := file.tell() - length:
        log.warning("cutting the last %d bytes of %s: half written, never answered", torn, path)
        file.truncate(length)
    return file


async def _beat(gateway: Gateway) -> None:
    while True:
        await asyncio.sleep(HEARTBEAT_S)
        gateway.beat()


async def _play(gateway: Gateway, rows: Sequence[TickRow], speed: float) -> None:
    loop = asyncio.get_running_loop()
    due = loop.time()
    for row, pause in playback.paced(rows, speed):
        gateway.follow(row)
        # After a stall, catch up on one second at most.
        due = max(due + pause, loop.time() - 1)
        await asyncio.sleep(due - loop.time())
