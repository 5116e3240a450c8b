"""Length-prefixed messages, as on the guard's socket and the simulated exchange's connections."""

import struct

LENGTH = struct.Struct("<I")

MAX_MESSAGE = 2 * 1024 * 1024


class ProtocolError(Exception):
    """The other end sent something that the protocol does not allow."""


def frame(message: bytes) -> bytes:
    return LENGTH.pack(len(message)) + message


def as_field(number: int, message: bytes) -> bytes:
    """An encoded protobuf message as a field, numbered below 16, of another.

    Joining these is much quicker than building the outer message, which copies each inner one.
    """
    head, length = [number << 3 | 2], len(message)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    head.append(length)
    return bytes(head) + message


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
