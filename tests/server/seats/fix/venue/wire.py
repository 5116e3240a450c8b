"""A relay between seat and venue that loses, repeats, garbles and reorders whole messages."""

import asyncio
import re
from contextlib import asynccontextmanager, suppress

_MESSAGE = re.compile(rb"8=FIX.*?\x0110=\d{3}\x01", re.DOTALL)


def lose(message):
    return []


def repeat(message):
    return [message, message]


def garble(message):
    return [message.replace(b"\x0152=2", b"\x0152=3")]


def cut_short(message):
    return [message[:-30]]


class Wire:
    def __init__(self, port):
        self.down = self.up = lambda message: [message]
        """What becomes of each message from the venue, and of each to it."""
        self._port = port
        self._writers = []
        self.stalled = []
        """What connections that were stalled have not delivered yet."""
        self._slow, self._released = [], asyncio.Event()

    def stall(self):
        """The open connections deliver nothing to the venue, not even their end, until released."""
        self._slow = self._writers[1::2]

    def release(self):
        self._released.set()

    def once(self, direction, mark, harm):
        """Harms the next message that has `mark` in it."""

        def tamper(message):
            if mark not in message:
                return [message]
            setattr(self, direction, lambda message: [message])
            return harm(message)

        setattr(self, direction, tamper)

    def delay(self, message):
        """A harm: it comes after the next one from the venue."""
        self.once("down", b"", lambda later: [later, message])
        return []

    @asynccontextmanager
    async def listening(self, tls=None):
        server = await asyncio.start_server(self._relay, "127.0.0.1", 0, ssl=tls)
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
            self.release()
            for writer in self._writers:
                writer.transport.abort()

    async def _relay(self, seat_reader, seat):
        with suppress(OSError):
            venue_reader, venue = await asyncio.open_connection("127.0.0.1", self._port)
            self._writers += [seat, venue]
            await asyncio.gather(
                self._carry(seat_reader, venue, "up"), self._carry(venue_reader, seat, "down")
            )
        seat.close()

    async def _carry(self, reader, writer, direction):
        buffer = b""
        with suppress(OSError):
            while data := await reader.read(65536):
                if writer in self._slow:
                    self.stalled.append(data)
                    await self._released.wait()
                buffer += data
                while match := _MESSAGE.match(buffer):
                    buffer = buffer[match.end() :]
                    if not writer.is_closing():
                        writer.write(b"".join(getattr(self, direction)(match[0])))
        writer.close()
