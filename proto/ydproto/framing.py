"""Length-prefixed messages, as on the guard's socket and the simulated exchange's connections."""

import struct
from typing import Final

LENGTH = struct.Struct("<I")

MAX_MESSAGE = 2 * 1024 * 1024

_SHORT_HEADS: Final = [[bytes((n << 3 | 2, length)) for length in range(128)] for n in range(16)]
"""The two bytes before a short field, by its number and its length."""


class ProtocolError(Exception):
    """The other end sent something that the protocol does not allow."""


def frame(message: bytes) -> bytes:
    return LENGTH.pack(len(message)) + message


def as_field(number: int, message: bytes) -> bytes:
    """An encoded protobuf message as a field, numbered below 16, of another.

    Joining these is much quicker than building the outer message, which copies each inner one.
    """
    length = len(message)
    if length < 128:
        return _SHORT_HEADS[number][length] + message
    head = [number << 3 | 2]
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    head.append(length)
    return bytes(head) + message


def as_fields(number: int, messages: list[bytes]) -> bytes:
    """The same for a repeated field."""
    heads = _SHORT_HEADS[number]
    return b"".join(
        [heads[len(it)] + it if len(it) < 128 else as_field(number, it) for it in messages]
    )


class Unframer:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[bytes]:
        """The messages that `data` completes."""
        buffer = self._buffer
        buffer += data
        messages = []
        start = 0
        while len(buffer) - start >= LENGTH.size:
            (length,) = LENGTH.unpack_from(buffer, start)
            if length > MAX_MESSAGE:
                raise ProtocolError(f"a message of {length} bytes; the limit is {MAX_MESSAGE}")
            end = start + LENGTH.size + length
            if end > len(buffer):
                break
            messages.append(bytes(buffer[start + LENGTH.size : end]))
            start = end
        del buffer[:start]
        return messages
