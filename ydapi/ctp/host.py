"""The Python end of `pipe.c`: a CTP program's calls and callbacks, by name and with dicts."""

import asyncio
import enum
import os
import struct
from collections import deque
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any, Final, NamedTuple, cast

from ydapi.ctp.abi import Abi, Fields, Function, text_of
from ydapi.log import logger

RspInfo = tuple[int, str]
"""CTP's ErrorID and ErrorMsg."""

MAX_WAITING_CALLS: Final = 100_000
"""With so many calls unserved, the program's next ones block."""
MAX_BACKLOG: Final = 256 << 20
"""With so many bytes of callbacks not taken, the program is disconnected."""
READ_FAILED: Final = 0x1001

_CALL: Final = struct.Struct("4i")
_MESSAGE: Final = struct.Struct("6i")
_INT: Final = struct.Struct("i")
_FLOW_PATH: Final = -1
_START: Final = -2
_RESUME_FROM_SEQ_NO: Final = 4
_BLANK_STRUCT: Final = bytes(8192)
"""Stands for a struct whose layout we lack. None of CTP's is longer."""
_ANSWERS: Final = {
    "SubscribeMarketData": "OnRspSubMarketData",
    "UnSubscribeMarketData": "OnRspUnSubMarketData",
    "SubscribeForQuoteRsp": "OnRspSubForQuoteRsp",
    "UnSubscribeForQuoteRsp": "OnRspUnSubForQuoteRsp",
    "ReqUserLoginWithCaptcha": "OnRspUserLogin",
    "ReqUserLoginWithText": "OnRspUserLogin",
    "ReqUserLoginWithOTP": "OnRspUserLogin",
}
"""The calls that are not answered by their own name with OnRsp in place of Req."""


class _Action(enum.IntEnum):
    CONNECTED = 0
    DISCONNECTED = 1
    CALL_NUMBER = 2
    CALL_STRUCTS = 3
    CALL_ERROR = 4
    SET_TRADING_DAY = 5
    SET_FRONT_INFO = 6
    LIMIT_QUERIES = 7
    END_QUERY = 8


class Call(NamedTuple):
    """A request of the program. A subscription has one field, the list `InstrumentIDs`."""

    name: str
    fields: Fields
    request_id: int = 0

    @property
    def answer(self) -> str:
        """The name of the callback that answers it."""
        return _ANSWERS.get(self.name) or "OnRsp" + self.name.removeprefix("Req")


class Program(asyncio.Protocol):
    """One Api object of a CTP program. Iterating gives its calls, until it is released."""

    def __init__(self, abi: Abi) -> None:
        self.abi, self.library = abi, abi.library
        self.flow_path = ""
        self.fronts: list[str] = []
        self.private_topic: int | None = None
        """0 restart, 1 resume, 2 quick, 3 none, 4 from `private_seq_no`; None if it did not say."""
        self.public_topic: int | None = None
        """0 restart, 1 resume, 2 quick, 3 none; None if it did not say."""
        self.private_seq_no = 1
        self.restarts = 0
        """How many Python processes have served this Api object before."""
        self.pid = 0
        self.started = asyncio.Event()
        """Set once all that the program said before `Init` is known."""
        self.released = asyncio.Event()
        self._transport: asyncio.Transport
        self._received = bytearray()
        self._calls: deque[tuple[int, Call]] = deque()
        self._has_news = asyncio.Event()
        self._has_room = asyncio.Event()
        self._connection = 0
        self.is_connected = False
        self._limits_queries = False
        self._query_id: int | None = None

    async def __aiter__(self) -> AsyncIterator[Call]:
        while self._calls or not self.released.is_set():
            if not self._calls:
                self._transport.resume_reading()
                self._has_news.clear()
                await self._has_news.wait()
                continue
            connection, call = self._calls.popleft()
            # As in CTP, a request that crosses a disconnection is lost with that connection.
            if self.is_connected and connection == self._connection:
                if call.name.startswith("ReqQry"):
                    self._query_id = call.request_id
                yield call

    def connected(self) -> None:
        """Calls OnFrontConnected. Until then, the program's requests return -1."""
        self._connection += 1
        self.is_connected = True
        self._send(_Action.CONNECTED)

    def disconnected(self, reason: int = READ_FAILED) -> None:
        self.is_connected = False
        self._send(_Action.DISCONNECTED, number=reason)

    def callback(
        self,
        name: str,
        fields: Mapping[str, Any] | int | None = None,
        *,
        error: RspInfo | None = None,
        request_id: int = 0,
        last: bool = True,
    ) -> None:
        """Makes a callback, unless the program's version lacks it. None is a null struct."""
        function = self.abi.callbacks.get(name)
        if function is None:
            if name not in self.abi.callbacks_of_any_version:
                raise KeyError(f"no version of CTP has the callback {name}")
        elif isinstance(fields, int):
            self._send(_Action.CALL_NUMBER, function.slot, fields)
        else:
            info = b""
            if name.startswith(("OnRsp", "OnErrRtn")):
                number, text = error or (0, "正确")
                info = self.abi.layouts["RspInfo"].pack({"ErrorID": number, "ErrorMsg": text})
                self._before_answer(name, fields, request_id, last)
            action = _Action.CALL_ERROR if name == "OnRspError" else _Action.CALL_STRUCTS
            self._send(action, function.slot, request_id, last, _pack(function, fields), info)

    def reply(
        self, call: Call, rows: Iterable[Mapping[str, Any]] = (), error: RspInfo | None = None
    ) -> None:
        """Answers with a callback for each row, or with one null struct if there are none."""
        structs: list[Mapping[str, Any] | None] = [*rows] or [None]
        for count, row in enumerate(structs, 1):
            last = count == len(structs)
            self.callback(call.answer, row, error=error, request_id=call.request_id, last=last)

    def refuse(self, call: Call, error: RspInfo) -> None:
        """Answers any call with an error. Only a query gets a null struct, as from CTP."""
        function = self.abi.callbacks.get(call.answer)
        if function is None:
            self.callback("OnRspError", error=error, request_id=call.request_id)
        elif call.name.startswith("ReqQry"):
            self.reply(call, error=error)
        elif "InstrumentIDs" in call.fields:
            self.reply(call, [{"InstrumentID": it} for it in call.fields["InstrumentIDs"]], error)
        else:
            names = function.layout.types if function.layout else {}
            self.reply(call, [{it: call.fields[it] for it in call.fields if it in names}], error)

    def set_front_info(self, fields: Mapping[str, Any]) -> None:
        """Sets what GetFrontInfo gives."""
        if layout := self.abi.layouts.get("FrontInfo"):
            self._send(_Action.SET_FRONT_INFO, data=layout.pack(fields))

    def limit_queries(self) -> None:
        """Makes a query return -2 while another is unanswered, as in the vendor's library."""
        self._limits_queries = True
        self._send(_Action.LIMIT_QUERIES)

    async def drain(self) -> None:
        """Waits until the program has taken nearly all the callbacks made so far."""
        await self._has_room.wait()

    def _before_answer(
        self, name: str, fields: Mapping[str, Any] | None, request_id: int, last: bool
    ) -> None:
        """Updates what the library knows, so that it holds already inside the callback."""
        if name == "OnRspUserLogin" and fields and fields.get("TradingDay"):
            self._send(
                _Action.SET_TRADING_DAY, data=struct.pack("9s", fields["TradingDay"].encode())
            )
        elif self._limits_queries and last:
            is_query_refused = name == "OnRspError" and request_id == self._query_id
            if is_query_refused or name.startswith("OnRspQry"):
                self._send(_Action.END_QUERY)

    def _send(
        self,
        action: _Action,
        slot: int = 0,
        number: int = 0,
        last: bool = True,
        data: bytes = b"",
        info: bytes = b"",
    ) -> None:
        if self.released.is_set() or self._transport.is_closing():
            return
        header = _MESSAGE.pack(action, slot, number, last, len(data), len(info))
        self._transport.write(header + data + info)
        if self._transport.get_write_buffer_size() > MAX_BACKLOG:
            logger.error(
                "the program is %d MiB of callbacks behind, and is disconnected. "
                "Its callbacks must return sooner.",
                MAX_BACKLOG >> 20,
            )
            self._transport.abort()

    # What follows is called by asyncio.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._has_room.set()

    def connection_lost(self, exc: Exception | None) -> None:
        for event in (self.released, self.started, self._has_news, self._has_room):
            event.set()

    def eof_received(self) -> None:
        self._transport.abort()

    def pause_writing(self) -> None:
        self._has_room.clear()

    def resume_writing(self) -> None:
        self._has_room.set()

    def data_received(self, data: bytes) -> None:
        received = self._received
        received += data
        while len(received) >= _CALL.size:
            slot, number, connection, size = _CALL.unpack_from(received)
            if len(received) < (end := _CALL.size + size):
                break
            self._take(slot, number, connection, bytes(received[_CALL.size : end]))
            del received[:end]
        if len(self._calls) >= MAX_WAITING_CALLS:
            self._transport.pause_reading()

    def _take(self, slot: int, number: int, connection: int, body: bytes) -> None:
        if slot == _FLOW_PATH:
            self.flow_path = os.fsdecode(body)
        elif slot == _START:
            self.restarts, self.pid = number, _INT.unpack(body)[0]
            self.started.set()
        elif (function := self.abi.calls[slot]).name == "RegisterFront":
            self.fronts.append(text_of(body))
        elif function.name == "SubscribePrivateTopic":
            self.private_topic = number
            if number == _RESUME_FROM_SEQ_NO:
                self.private_seq_no = _INT.unpack(body)[0]
        elif function.name == "SubscribePublicTopic":
            self.public_topic = number
        else:
            self._calls.append((connection, Call(function.name, _unpack(function, body), number)))
            self._has_news.set()


def _pack(function: Function, fields: Mapping[str, Any] | None) -> bytes:
    if fields is None:
        return b""
    if function.layout:
        return function.layout.pack(fields)
    if fields:
        raise KeyError(f"structs.txt lacks the struct of {function.name}")
    return _BLANK_STRUCT


def _unpack(function: Function, body: bytes) -> Fields:
    if not function.name.startswith("Req"):
        return {"InstrumentIDs": [text_of(it) for it in body.split(b"\0")[:-1]]}
    return function.layout.unpack(body) if function.layout else {}
