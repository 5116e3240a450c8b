"""The seat for the simulated exchange."""

import asyncio
from collections import deque
from collections.abc import Sequence
from typing import Self

from google.protobuf.message import DecodeError

from ydcluster.config import Address
from ydproto.framing import ProtocolError, Unframer, frame
from ydproto.generated.exchange_pb2 import FromExchange, SeatLogon, SeatRequests, ToExchange
from ydproto.generated.seat_pb2 import SeatRequest
from ydserver.seats.seat import SeatNews

SEAT_NAME = "oms"

# A second of silence, waited in parts so that a stall of our own does not count as silence.
_PATIENCE = (0.2,) * 5


class SimulatedSeat:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._unframer = Unframer()
        self._messages: deque[bytes] = deque()

    @classmethod
    async def connect(cls, address: Address) -> Self:
        async with asyncio.timeout(sum(_PATIENCE)):
            return cls(*await asyncio.open_connection(*address))

    def log_on(self, after_report: int, node: str, epoch: int) -> None:
        logon = SeatLogon(seat=SEAT_NAME, after_report=after_report, node=node, epoch=epoch)
        self._write(ToExchange(logon=logon))

    def send(self, requests: Sequence[SeatRequest]) -> None:
        self._write(ToExchange(requests=SeatRequests(requests=requests)))

    async def receive(self) -> SeatNews:
        try:
            while not self._messages:
                self._messages.extend(self._unframer.feed(await self._read()))
            message = FromExchange.FromString(self._messages.popleft())
        except (ProtocolError, DecodeError) as error:
            raise ConnectionError(f"this is not the exchange's protocol: {error}") from None
        if message.closing:
            raise ConnectionError(f"the exchange says {message.closing!r}")
        return SeatNews(message.logged_on, message.ticks, message.reports, message.replayed)

    def close(self) -> None:
        self._writer.transport.abort()

    def _write(self, message: ToExchange) -> None:
        if not self._writer.is_closing():
            self._writer.write(frame(message.SerializeToString()))

    async def _read(self) -> bytes:
        for seconds in _PATIENCE:
            try:
                async with asyncio.timeout(seconds):
                    data = await self._reader.read(64 * 1024)
            except TimeoutError:
                continue
            if not data:
                raise ConnectionError("the connection closed")
            return data
        raise ConnectionError("the exchange has gone silent")
