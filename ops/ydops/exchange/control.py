"""Steering a running exchange."""

import asyncio

from google.protobuf.message import DecodeError

from ydproto.errors import SetupError
from ydproto.framing import ProtocolError, Unframer, frame
from ydproto.generated.exchange_pb2 import FromExchange, SetPhase, ToExchange

SILENCE_S = 5.0


async def set_phase(host: str, port: int, phase: SetPhase.Phase.ValueType) -> None:
    """Returns once the phase has changed, and any auction that it ended has been matched."""
    try:
        async with asyncio.timeout(SILENCE_S):
            reader, writer = await asyncio.open_connection(host, port)
        try:
            writer.write(frame(ToExchange(set_phase=SetPhase(phase=phase)).SerializeToString()))
            await _confirmation(reader)
        finally:
            writer.close()
    except (OSError, ProtocolError, DecodeError) as error:
        cause = str(error) or f"no answer for {SILENCE_S:g} s"
        raise SetupError(
            f"The exchange at {host}:{port} did not confirm the phase: {cause}.\n"
            "Check that it is running at that address."
        ) from None


async def _confirmation(reader: asyncio.StreamReader) -> None:
    unframer = Unframer()
    while True:
        async with asyncio.timeout(SILENCE_S):
            data = await reader.read(4096)
        if not data:
            raise ProtocolError("it closed the connection")
        for message in map(FromExchange.FromString, unframer.feed(data)):
            if message.phase_set:
                return
            if message.closing:
                raise ProtocolError(message.closing)
