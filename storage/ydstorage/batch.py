"""The batch: the unit of storage, transfer and truncation, with the same bytes in every copy."""

import struct
import zlib
from typing import NamedTuple

_CHECKSUM = struct.Struct("<I")
_FIELDS = struct.Struct("<QQI")  # epoch, first sequence number, number of records
_HEADER = _CHECKSUM.size + _FIELDS.size

MAX_PAYLOAD = 1024 * 1024


class Damaged(Exception):
    """Stored or received bytes fail their checksum, or do not fit together."""


class Point(NamedTuple):
    """A place in the flow. Of two logs, the later is the one whose last point is greater."""

    epoch: int
    seq: int


class Batch(NamedTuple):
    """Records `first` to `last`. `data` is the checksum, the header and the payload."""

    epoch: int
    first: int
    last: int
    data: bytes

    @property
    def payload(self) -> bytes:
        return self.data[_HEADER:]

    @classmethod
    def of(cls, epoch: int, first: int, records: int, payload: bytes) -> "Batch":
        assert records > 0 and len(payload) <= MAX_PAYLOAD
        data = seal(_FIELDS.pack(epoch, first, records) + payload)
        return cls(epoch, first, first + records - 1, data)

    @classmethod
    def parse(cls, data: bytes) -> "Batch":
        if len(data) < _HEADER or not _is_whole(data):
            raise Damaged("a batch fails its checksum")
        epoch, first, records = _FIELDS.unpack_from(data, _CHECKSUM.size)
        return cls(epoch, first, first + records - 1, data)


def seal(body: bytes) -> bytes:
    """Puts a checksum in front of a value, since LMDB's pages have none."""
    return _CHECKSUM.pack(zlib.crc32(body)) + body


def unseal(data: bytes | None, what: str) -> bytes:
    if data is None or not _is_whole(data):
        raise Damaged(f"{what} is missing or fails its checksum")
    return data[_CHECKSUM.size :]


def _is_whole(data: bytes) -> bool:
    return data[: _CHECKSUM.size] == _CHECKSUM.pack(zlib.crc32(memoryview(data)[_CHECKSUM.size :]))
