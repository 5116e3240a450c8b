"""A login that keeps the bytes that it is sent. It runs under any release."""

import asyncio
from contextlib import closing

from ydproto import wire
from ydproto.generated.client_pb2 import Greeting, LoginReply


async def log_in(address, login, has=0):
    """The reply to a serialised Login, and the day's notifications after the first `has`."""
    reader, writer = await asyncio.open_connection(*address)
    reply, told = None, []
    with closing(writer):
        while reply is None or has + len(told) < reply.notifications:
            head = await reader.readexactly(2)
            frame = head + await reader.readexactly(int.from_bytes(head, "little") - 2)
            if len(frame) < wire.HEADER_SIZE:
                continue
            _, _, kind, number, _ = wire.DOWN_HEADER.unpack_from(frame)
            body = frame[wire.HEADER_SIZE :]
            if number:
                told.append(frame)
            elif kind == wire.Down.GREETING and Greeting.FromString(body).open:
                writer.write(wire.up(wire.Up.LOGIN, login))
            elif kind == wire.Down.LOGIN_REPLY:
                reply = LoginReply.FromString(body)
                assert not (reply.error_no or reply.history_lost), reply
    return reply, told
