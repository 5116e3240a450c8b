"""Steering a running exchange. Each call returns once it has taken effect and is audited."""

import asyncio
from collections.abc import Sequence

from google.protobuf.message import DecodeError

from ydproto.errors import SetupError, describe
from ydproto.framing import ProtocolError, Unframer, frame
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.exchange_pb2 import (
    FromExchange,
    MarketAnswer,
    MarketControl,
    MarketDay,
    ToExchange,
)
from ydproto.generated.seat_pb2 import SeatOrder, Segment

SILENCE_S = 5.0
_INSTRUMENTS_PER_MESSAGE = 1000

Address = tuple[str, int]


async def set_status(
    address: Address, status: int, *, exchange: str = "", product: str = "", instrument: str = ""
) -> None:
    """Sets the TradingStatus of everything, or of the one exchange, product or instrument."""
    segment = Segment(exchange=exchange, product=product, instrument=instrument, status=status)
    await _ask(address, "the status", MarketControl(status=segment))


async def set_phase(host: str, port: int, phase: int) -> None:
    await set_status((host, port), phase)


async def open_day(address: Address, trading_day: int, instruments: Sequence[Instrument]) -> None:
    """Closes the old day and trades these instruments. Does nothing if the day is already open."""
    parts = _parts(trading_day, instruments)
    await _ask(address, "the new day", *(MarketControl(open_day=part) for part in parts))


async def relist(address: Address, trading_day: int, instruments: Sequence[Instrument]) -> None:
    """Takes the open day's instruments again, and lists those that are new or have changed."""
    parts = _parts(trading_day, instruments)
    await _ask(address, "the instruments", *(MarketControl(relist=part) for part in parts))


def _parts(trading_day: int, instruments: Sequence[Instrument]) -> list[MarketDay]:
    size = _INSTRUMENTS_PER_MESSAGE
    parts = [
        MarketDay(trading_day=trading_day, instruments=instruments[start : start + size], more=True)
        for start in range(0, len(instruments), size)
    ]
    return [*parts, MarketDay(trading_day=trading_day)]


async def place_external(address: Address, seat: str, order: SeatOrder) -> int:
    """Places an order as another system would, with copies to `seat`. Returns its sys_id."""
    return (await _ask(address, "the order", MarketControl(seat=seat, place=order))).sys_id


async def cancel_external(address: Address, seat: str, sys_id: int) -> None:
    """Cancels, as another system would, any order that `seat` is told of."""
    await _ask(address, "the cancel", MarketControl(seat=seat, cancel=sys_id))


async def swallow(address: Address, seat: str, count: int = 1) -> None:
    """The seat's next orders or quotes get no answer until `release`."""
    await _ask(address, "to swallow orders", MarketControl(seat=seat, swallow=count))


async def release(address: Address, seat: str, *, process: bool) -> None:
    """Stops swallowing, and either processes or forgets what was swallowed."""
    await _ask(address, "to release orders", MarketControl(seat=seat, release=process))


async def _ask(address: Address, what: str, *controls: MarketControl) -> MarketAnswer:
    host, port = address
    try:
        async with asyncio.timeout(SILENCE_S):
            reader, writer = await asyncio.open_connection(host, port)
        try:
            for control in controls:
                writer.write(frame(ToExchange(control=control).SerializeToString()))
            answer = await _answer(reader)
        finally:
            writer.close()
    except (OSError, ProtocolError, DecodeError) as error:
        cause = str(error) or f"no answer for {SILENCE_S:g} s"
        raise SetupError(
            f"The exchange at {host}:{port} did not answer: {cause}.\n"
            "Check that it is running at that address."
        ) from None
    if answer.closing or answer.done.error_no:
        raise SetupError(
            f"The exchange at {host}:{port} refused {what}: "
            f"{answer.closing or describe(answer.done.error_no)}.\nCorrect that, and try again."
        )
    return answer.done


async def _answer(reader: asyncio.StreamReader) -> FromExchange:
    unframer = Unframer()
    while True:
        async with asyncio.timeout(SILENCE_S):
            data = await reader.read(4096)
        if not data:
            raise ProtocolError("it closed the connection")
        for message in map(FromExchange.FromString, unframer.feed(data)):
            if message.closing or message.HasField("done"):
                return message
