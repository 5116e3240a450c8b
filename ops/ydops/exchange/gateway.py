"""The asyncio shell round the venue: sockets, the clock and the audit file."""

import asyncio
import logging
import time
from io import FileIO
from typing import cast

from ydops.exchange import audit
from ydops.exchange.connection import Connection
from ydops.exchange.venue import Venue
from ydops.tables.ticks import TickRow
from ydproto.enums import TradingStatus
from ydproto.errors import SetupError
from ydproto.framing import ProtocolError, Unframer, frame
from ydproto.generated.exchange_pb2 import FromExchange

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 256
MAX_WRITE = 512 * 1024
"""A connection's share of one turn, give or take a message: more than a turn's ticks."""

LINGER_S = 2.0

_HEARTBEAT = frame(b"")
_DAY_MS = 24 * 3600 * 1000
_DAY_START_MS = 9 * 3600 * 1000  # 17:00 in China is 09:00 UTC


class Gateway:
    def __init__(self, venue: Venue, audit_file: FileIO) -> None:
        self.venue = venue
        self.links: dict[Link, None] = {}
        self._loop = asyncio.get_running_loop()
        self._audit_file = audit_file
        self._turn_due = False
        self.failure: asyncio.Future[None] = self._loop.create_future()

    def wake(self) -> None:
        if not self._turn_due:
            self._turn_due = True
            self._loop.call_soon(self._turn)

    def follow(self, row: TickRow) -> None:
        self.venue.follow(row)
        self.wake()

    def beat(self) -> None:
        for link in self.links:
            link.beat()

    def close(self) -> None:
        self.failure.cancel()
        for link in list(self.links):
            link.abort()

    def _turn(self) -> None:
        self._turn_due = False
        if self.failure.done():
            return
        try:
            now = (time.time_ns() // 1_000_000 - _DAY_START_MS) % _DAY_MS
            if events := self.venue.work(now):
                self._record(events)
            for link in list(self.links):
                link.flush()
        except Exception as error:
            # The books may now be ahead of the audit log, so nothing more may be answered.
            self.failure.set_exception(error)
        if self.venue.busy:
            self.wake()

    def _record(self, events: list[audit.Event]) -> None:
        data = audit.encode(events)
        try:
            while data:
                data = data[self._audit_file.write(data) :]
        except OSError as error:
            raise SetupError(
                f"Cannot append to {self._audit_file.name}: {error.strerror}.\n"
                "Make room on that disk, and start the exchange again."
            ) from None
        for event in events:
            if type(event) is audit.Logon:
                log.info(
                    "seat %s logged on from node %s, epoch %d; it has read %d of %d reports",
                    *(event.seat, event.node, event.epoch, event.after_report, event.reports),
                )
            elif type(event) is audit.Phase:
                scope = event.exchange or event.product or event.instrument or "everything"
                name = TradingStatus(event.phase).name
                log.info("%s is now %s; the change made %d trades", scope, name, event.trades)
            elif type(event) is audit.Day:
                count = len(event.instruments)
                log.info("trading day %d is open, with %d instruments", event.trading_day, count)


class Link(asyncio.Protocol):
    """One TCP connection."""

    _transport: asyncio.Transport

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._venue = gateway.venue
        self._connection = Connection()
        self._unframer = Unframer()
        self._reading = True
        self._writable = True
        self._linger: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self._gateway.failure.done():
            self.abort()
        elif len(self._gateway.links) >= MAX_CONNECTIONS:
            reason = f"the exchange already has {MAX_CONNECTIONS} connections"
            log.warning("refusing a connection: %s", reason)
            self._transport.write(frame(FromExchange(closing=reason).SerializeToString()))
            self._transport.close()
        else:
            self._gateway.links[self] = None
            self.beat()

    def connection_lost(self, exc: Exception | None) -> None:
        self._gateway.links.pop(self, None)
        if self._linger:
            self._linger.cancel()
        if (seat := self._connection.seat) and not self._connection.closed:
            log.info("seat %s has lost its connection", seat.name)

    def data_received(self, data: bytes) -> None:
        if self._connection.closing:
            return
        if self._connection.unread and self._reading:
            self._reading = False
            self._transport.pause_reading()
        try:
            for message in self._unframer.feed(data):
                self._venue.receive(self._connection, message)
        except ProtocolError as error:
            self._venue.dismiss(self._connection, str(error))
        self._gateway.wake()

    def pause_writing(self) -> None:
        self._writable = False

    def resume_writing(self) -> None:
        self._writable = True
        self._gateway.wake()

    def beat(self) -> None:
        if self._writable and not self._connection.closed and not self._transport.is_closing():
            self._transport.write(_HEARTBEAT)

    def abort(self) -> None:
        self._transport.abort()

    def flush(self) -> None:
        connection = self._connection
        if self._transport.is_closing():
            return
        if not self._reading and not connection.unread:
            self._reading = True
            self._transport.resume_reading()
        if not self._writable and not connection.closing:
            return
        data = b""
        while len(data) < MAX_WRITE and (message := self._venue.outgoing(connection)):
            data += frame(message)
        if data:
            self._transport.write(data)
            if connection.closed:
                self._hang_up()
            elif len(data) >= MAX_WRITE:
                self._gateway.wake()

    def _hang_up(self) -> None:
        peer = self._transport.get_extra_info("peername")
        log.info("closing the connection from %s: %s", peer, self._connection.closing)
        # Closing a socket with unread input resets it, which could cost the peer the reason.
        try:
            self._transport.write_eof()
        except OSError:
            self.abort()
        else:
            self._linger = asyncio.get_running_loop().call_later(LINGER_S, self.abort)
