"""The seat for the simulated exchange."""

import asyncio
from collections import deque
from collections.abc import Sequence

from google.protobuf.message import DecodeError

from ydcluster.config import SeatConfig
from ydproto.errors import SetupError
from ydproto.framing import ProtocolError, Unframer, frame
from ydproto.generated.exchange_pb2 import FromExchange, SeatLogon, ToExchange
from ydproto.generated.seat_pb2 import SeatOrder, SeatRequest
from ydserver.seats.seat import Logon, SeatNews

# A second of silence, waited in parts so that a stall of our own does not count as silence.
_PATIENCE = (0.2,) * 5


class SimulatedKind:
    wants_orders = False
    busts_trades = False
    echoes_tags = True

    def __init__(self, config: SeatConfig) -> None:
        if config.options:
            raise SetupError(
                f"seats.{config.name}.options is set, but a simulated seat has none.\nRemove it."
            )
        self._config = config

    def refusal(self, order: SeatOrder) -> int:
        return 0

    async def connect(self) -> "SimulatedSeat":
        async with asyncio.timeout(sum(_PATIENCE)):
            reader, writer = await asyncio.open_connection(*self._config.address)
        return SimulatedSeat(self._config.name, reader, writer)


def logon_message(seat: str, logon: Logon) -> ToExchange:
    message = SeatLogon(seat=seat, node=logon.node, epoch=logon.epoch)
    message.after_report = logon.after_report
    if logon.after_tick is not None:
        message.after_tick = logon.after_tick
    return ToExchange(logon=message)


def news_of(it: FromExchange) -> SeatNews:
    return SeatNews(it.logged_on, it.ticks, it.reports, it.replayed, it.segments, it.quote_requests)


class SimulatedSeat:
    def __init__(
        self, name: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._name = name
        self._reader = reader
        self._writer = writer
        self._unframer = Unframer()
        self._messages: deque[bytes] = deque()

    def log_on(self, logon: Logon) -> None:
        self._write(logon_message(self._name, logon))

    def committed(self, report: int) -> None:
        """It keeps nothing in the flow."""

    def send(self, requests: Sequence[SeatRequest]) -> None:
        message = ToExchange()
        message.requests.requests.extend(requests)
        self._write(message)

    async def receive(self) -> SeatNews:
        try:
            while not self._messages:
                self._messages.extend(self._unframer.feed(await self._read()))
            message = FromExchange.FromString(self._messages.popleft())
        except (ProtocolError, DecodeError) as error:
            raise ConnectionError(f"this is not the exchange's protocol: {error}") from None
        if message.closing:
            raise ConnectionError(f"the exchange says {message.closing!r}")
        return news_of(message)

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
