"""The client protocol's bytes: YD's raw layouts, under headers whose private parts are ours."""

import struct
from enum import IntEnum
from typing import NamedTuple

from google.protobuf.message import Message

from ydproto.framing import ProtocolError

PROTOCOL = 1
MAX_FRAME = 65535


class Up(IntEnum):
    HEARTBEAT = 0
    ORDER = 1
    CANCEL = 2
    LOGIN = 100
    RESEND = 101


class Down(IntEnum):
    HEARTBEAT = 0
    ORDER = 34
    TRADE = 35
    FAILED_CANCEL = 43
    GREETING = 1000
    LOGIN_REPLY = 1001
    STATIC_DATA = 1002
    PRICES = 1003


HEARTBEAT = struct.pack("<H2xi", 8, 0)

UP_HEADER = struct.Struct("<HHIQ")
"""Length, type, request number, session key."""

DOWN_HEADER = struct.Struct("<HHiIi")
"""Length, the client whose request this answers (or 0), type, notification number, account."""

HEADER_SIZE = 16


class OrderBody(NamedTuple):
    instrument: int
    direction: int
    offset: int
    hedge: int
    seat_selection: int
    price: float
    volume: int
    order_ref: int
    type: int
    flag: int = 0
    seat: int = 0
    group: int = 0
    group_control: int = 0
    trigger_type: int = 0
    attribute: int = 0
    user_ref: int = 0
    trigger_price: float = 0.0


class CancelBody(NamedTuple):
    short_sys_id: int
    exchange_ref: int
    seat_selection: int
    seat: int
    flag: int
    group: int
    sys_id: int


class OrderNotice(NamedTuple):
    instrument: int
    direction: int
    offset: int
    hedge: int
    price: float
    volume: int
    order_ref: int
    type: int
    error_no: int
    exchange_ref: int
    short_sys_id: int
    status: int
    traded: int
    seconds: int
    local_id: int
    user_ref: int
    answers: int
    """The number of the request that this answers, in bytes that YD keeps private."""
    time: int
    sys_id: int


class TradeNotice(NamedTuple):
    instrument: int
    direction: int
    offset: int
    hedge: int
    short_trade_id: int
    short_sys_id: int
    price: float
    volume: int
    seconds: int
    commission: float
    local_id: int
    order_ref: int
    time: int
    sys_id: int
    trade_id: int


class FailedCancelNotice(NamedTuple):
    short_sys_id: int
    exchange_ref: int
    error_no: int
    order_ref: int
    answers: int
    sys_id: int


# Each follows its header. In notices, fields that are always zero here are left as padding.
ORDER = struct.Struct("<ibbbbdiibbb5xBbbbi8xd")
CANCEL = struct.Struct("<ibbbbB7xq")
ORDER_NOTICE = struct.Struct("<ibbbxdiib3xiiiiiii4xiI16xiq")
TRADE_NOTICE = struct.Struct("<ibbbxiidiidii4xiqq")
FAILED_CANCEL_NOTICE = struct.Struct("<ib3xi4xiIq")


def short_id(full: int) -> int:
    """YD's 32-bit form of an exchange's ID."""
    return -1 if full < 0 else full & 0x7FFFFFFF


def up(kind: Up, body: bytes, request: int = 0, key: int = 0) -> bytes:
    return UP_HEADER.pack(HEADER_SIZE + len(body), kind, request, key) + body


def down(kind: Down, message: Message) -> bytes:
    body = message.SerializeToString()
    return DOWN_HEADER.pack(HEADER_SIZE + len(body), 0, kind, 0, 0) + body


def take_frames(buffer: bytearray, most: int = MAX_FRAME) -> list[bytes]:
    """Remove up to `most` whole frames from the front of `buffer`."""
    frames: list[bytes] = []
    start, size = 0, len(buffer)
    while size - start >= 2 and len(frames) < most:
        length = buffer[start] | buffer[start + 1] << 8
        if length < HEADER_SIZE and length != len(HEARTBEAT):
            if frames:
                break  # what came before it still counts
            raise ProtocolError(f"a frame of {length} bytes")
        if start + length > size:
            break
        frames.append(bytes(buffer[start : start + length]))
        start += length
    del buffer[:start]
    return frames
