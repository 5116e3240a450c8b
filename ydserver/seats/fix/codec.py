"""FIX messages to and from bytes. simplefix does the fields, but checks no frame and no type."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal

import simplefix

from ydproto.units import MAX_PRICE, MAX_VOLUME, SCALE, to_units
from ydserver.seats.fix.tags import HEADER_TAGS, Flaw, Tag

VERSION = "FIX.4.4"
MAX_BODY_BYTES = 64 * 1024

Fields = Sequence[tuple[int, str | int]]

_START = b"8=FIX"
_HEAD = re.compile(rb"8=FIX[.T0-9]{1,8}\x019=([0-9]{1,9})\x01(?=35=)")
_MAX_HEAD_BYTES = 32
_FIELD_BYTES = 150
_TRAILER_BYTES = len(b"10=000\x01")
_NUMBER = re.compile(r"[0-9]{1,18}")
_DECIMAL = re.compile(r"-?(?:[0-9]{1,20}\.?[0-9]{0,30}|\.[0-9]{1,30})")
_TIME = re.compile(r"([0-9]{8})-([0-9]{2}:[0-9]{2}):([0-5][0-9]|60)(\.[0-9]{1,12})?")
_MSG_TYPE = re.compile(r"[0-9A-Za-z]|A[A-Z]|B[A-H]|U.+")
_DAY_MS = 24 * 3600 * 1000
_DAY_START_MS = 9 * 3600 * 1000  # 17:00 in China is 09:00 UTC


class Invalid(Exception):
    """A message that is whole, and breaks a rule."""

    def __init__(self, flaw: Flaw, tag: int) -> None:
        super().__init__(f"{flaw.name.lower().replace('_', ' ')} (tag {tag:d})")
        self.flaw, self.tag = flaw, tag


class Message:
    """Each way of reading a field raises Invalid. Fields that nobody reads may be anything."""

    def __init__(self, fields: Sequence[tuple[int, str]]) -> None:
        self.fields = fields
        self._values: dict[int, str | None] = {}
        for tag, value in fields:
            self._values[tag] = None if tag in self._values else value
        self.type = next((value for tag, value in fields if tag == Tag.MSG_TYPE), "")

    def __contains__(self, tag: int) -> bool:
        return tag in self._values

    @property
    def size(self) -> int:
        """About as many bytes as it takes in memory."""
        return sum(len(value) + _FIELD_BYTES for _, value in self.fields)

    def check_form(self) -> None:
        in_body = False
        for tag, value in self.fields:
            if tag <= 0:
                raise Invalid(Flaw.INVALID_TAG_NUMBER, tag)
            if not value:
                raise Invalid(Flaw.TAG_WITHOUT_A_VALUE, tag)
            if in_body and tag in HEADER_TAGS:
                raise Invalid(Flaw.TAG_OUT_OF_ORDER, tag)
            in_body = in_body or (tag not in HEADER_TAGS and tag < 1000)  # venues add to the header
        if not _MSG_TYPE.fullmatch(self.type):
            raise Invalid(Flaw.INVALID_MSG_TYPE, Tag.MSG_TYPE)

    def text(self, tag: int, default: str | None = None) -> str:
        value = self._values.get(tag, default)
        if value is None:
            raise Invalid(Flaw.TAG_REPEATED if tag in self else Flaw.REQUIRED_TAG_MISSING, tag)
        return value

    def flag(self, tag: int) -> bool:
        return self._values.get(tag) == "Y"

    def choice(self, tag: int, allowed: str) -> str:
        value = self.text(tag)
        if len(value) != 1 or value not in allowed:
            raise Invalid(Flaw.VALUE_OUT_OF_RANGE, tag)
        return value

    def number(self, tag: int, default: int | None = None) -> int:
        if default is not None and tag not in self:
            return default
        return int(self._match(tag, _NUMBER)[0])

    def price(self, tag: int) -> int:
        units = to_units(Decimal(self._match(tag, _DECIMAL)[0]))
        if abs(units) > MAX_PRICE:
            raise Invalid(Flaw.VALUE_OUT_OF_RANGE, tag)
        return units

    def lots(self, tag: int, most: int = MAX_VOLUME) -> int:
        lots = Decimal(self._match(tag, _DECIMAL)[0])
        if lots != int(lots) or not 0 <= lots <= most:
            raise Invalid(Flaw.VALUE_OUT_OF_RANGE, tag)
        return int(lots)

    def time(self, tag: int) -> float:
        """In seconds since 1970."""
        day, minute, second, fraction = self._match(tag, _TIME).groups("")
        try:
            start = datetime.fromisoformat(f"{day[:4]}-{day[4:6]}-{day[6:]}T{minute}Z")
        except ValueError:
            raise Invalid(Flaw.INCORRECT_DATA_FORMAT, tag) from None
        return start.timestamp() + float(second + fraction)

    def time_of_day(self) -> int:
        """Of what it tells, in ms since 17:00."""
        tags = (Tag.TRANSACT_TIME, Tag.ORIG_SENDING_TIME)
        seconds = self.time(next((tag for tag in tags if tag in self), Tag.SENDING_TIME))
        return time_of_day(seconds)

    def group(self, count: int, first: int) -> list["Message"]:
        """The last entry runs to the end of the message."""
        expected = self.number(count)
        start = next(i for i, (tag, _) in enumerate(self.fields) if tag == count) + 1
        if expected and self.fields[start][0] != first:
            raise Invalid(Flaw.GROUP_OUT_OF_ORDER, count)
        starts = [i for i, (tag, _) in enumerate(self.fields) if tag == first]
        if len(starts) != expected:
            raise Invalid(Flaw.WRONG_GROUP_COUNT, count)
        return [
            Message(self.fields[a:b]) for a, b in zip(starts, [*starts[1:], None], strict=False)
        ]

    def says(self, tag: int = Tag.TEXT) -> str:
        """The venue's own words, safe to show."""
        words = self._values.get(tag)
        return repr(words[:200]) if words else "no reason given"

    def _match(self, tag: int, form: re.Pattern[str]) -> re.Match[str]:
        if not (match := form.fullmatch(self.text(tag))):
            raise Invalid(Flaw.INCORRECT_DATA_FORMAT, tag)
        return match


class Decoder:
    def __init__(self) -> None:
        self._buffer = b""

    def feed(self, data: bytes) -> Iterator[Message | None]:
        """None stands for something garbled."""
        self._buffer += data
        while (start := self._buffer.find(_START)) >= 0:
            if start:
                self._buffer = self._buffer[start:]
                yield None
            head = _HEAD.match(self._buffer)
            fits = head and int(head[1]) <= MAX_BODY_BYTES
            size = head.end() + int(head[1]) + _TRAILER_BYTES if head and fits else _MAX_HEAD_BYTES
            if len(self._buffer) < size:
                return
            message = _parse(self._buffer[:size]) if fits else None
            self._buffer = self._buffer[size if message else 1 :]
            if message:
                yield message
        if len(self._buffer) >= len(_START):
            self._buffer = self._buffer[1 - len(_START) :]
            yield None


def _parse(frame: bytes) -> Message | None:
    if not frame.endswith(b"\x0110=%03d\x01" % (sum(frame[:-_TRAILER_BYTES]) % 256)):
        return None
    parser = simplefix.FixParser(allow_empty_values=True)
    parser.append_buffer(frame)
    with suppress(simplefix.errors.ParsingError, ValueError):
        if (parsed := parser.get_message()) and not parser.get_buffer():
            return Message([(int(t), v.decode(errors="surrogateescape")) for t, v in parsed.pairs])
    return None


def encode(kind: str, fields: Fields) -> bytes:
    message = simplefix.FixMessage()
    for tag, value in ((Tag.BEGIN_STRING, VERSION), (Tag.MSG_TYPE, kind), *fields):
        data = str(value).encode(errors="surrogateescape")
        if not data or b"\x01" in data:
            raise ValueError(f"{value!r} cannot be the value of tag {tag:d}")
        message.append_pair(b"%d" % tag, data)
    return bytes(message.encode())


def is_text(value: str) -> bool:
    """Whether a field can hold it, and nothing but it."""
    return bool(value) and value.isprintable()


def price_text(units: int) -> str:
    return f"{Decimal(units) / SCALE:f}"


def time_text(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y%m%d-%H:%M:%S.%f}"[:-3]


def time_of_day(seconds: float) -> int:
    return (round(seconds * 1000) - _DAY_START_MS) % _DAY_MS
