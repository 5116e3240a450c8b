"""Joins our drop-in CTP library to the simulated exchange's front.

With it the library behaves as the vendor's does: it passes each call on, allows one query at a
time, and dials again for ever. It is the library's Python process, so it imports little.
"""

import asyncio
from contextlib import suppress
from urllib.parse import urlsplit

import msgspec

from ydapi.ctp.host import Program
from ydops.exchange.ctp.wire import MAX_LINE, Call, Callback, line_of

REDIAL_S = 1.0
HEARTBEAT_S = 0.1
"""Far shorter than the vendor's 15 s, so that the front can be set to notice silence quickly."""

_DECODER = msgspec.json.Decoder(Callback)


class _Relay:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._writer: asyncio.StreamWriter | None = None
        self._is_connected = False

    def send(self, call: Call) -> None:
        if self._writer and not self._writer.is_closing():
            self._writer.write(line_of(call))

    async def beat(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            self.send(Call())

    async def dial(self) -> None:
        while True:
            for front in map(urlsplit, self._program.fronts):
                with suppress(OSError):
                    await self._converse(front.hostname, front.port)
                if self._is_connected:
                    self._is_connected = False
                    self._program.disconnected()
            await asyncio.sleep(REDIAL_S)

    async def _converse(self, host: str | None, port: int | None) -> None:
        program = self._program
        reader, self._writer = await asyncio.open_connection(host, port, limit=MAX_LINE)
        topics = {"Private": program.private_topic or 0, "Public": program.public_topic or 0}
        self.send(
            Call("Init", {"Library": program.library, "SeqNo": program.private_seq_no, **topics})
        )
        try:
            while (line := await reader.readline()).endswith(b"\n"):
                self._pass_on(_DECODER.decode(line))
                await program.drain()
        finally:
            self._writer.close()

    def _pass_on(self, message: Callback) -> None:
        program, name, data = self._program, message.callback, message.data
        if name == "OnFrontConnected":
            self._is_connected = True
            program.connected()
        elif name == "FrontInfo":
            program.set_front_info(data or {})
        elif name == "OnRtnPrivateSeqNo" and data:
            program.callback(name, data["SeqNo"])
        else:
            error = (message.error["ErrorID"], message.error["ErrorMsg"]) if message.error else None
            program.callback(name, data, error=error, request_id=message.id, last=message.last)


async def serve(program: Program) -> None:
    relay = _Relay(program)
    program.limit_queries()
    async with asyncio.TaskGroup() as group:
        tasks = group.create_task(relay.dial()), group.create_task(relay.beat())
        async for call in program:
            fields = {name: value for name, value in call.fields.items() if value}
            relay.send(Call(call.name, fields, call.request_id))
        for task in tasks:
            task.cancel()
