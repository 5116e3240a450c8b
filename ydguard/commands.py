"""Operators' commands on their way to ydServer, each matched to its reply by a ticket."""

import asyncio
from itertools import count

from ydcluster.transport.link import Link
from ydproto.framing import MAX_MESSAGE
from ydproto.generated.cluster_pb2 import Command, CommandReply, GuardMessage

MAX_UNDER_WAY = 64


class Commands:
    """The commands that wait for a reply."""

    def __init__(self) -> None:
        self._tickets = count(1)
        self._waiting: dict[int, asyncio.Future[CommandReply]] = {}

    async def carry(self, command: Command, link: Link) -> CommandReply:
        """Sends a command and waits for its reply. gRPC cancels this if the caller gives up."""
        if len(self._waiting) >= MAX_UNDER_WAY:
            return CommandReply(refusal=f"{MAX_UNDER_WAY} other commands are under way")
        message = GuardMessage(command=command)
        ticket = message.command.ticket = next(self._tickets)
        if message.ByteSize() > MAX_MESSAGE:
            return CommandReply(refusal=f"the command is over {MAX_MESSAGE} bytes")
        if not link.send(message):
            return CommandReply(refusal="ydServer is not reading")
        self._waiting[ticket] = asyncio.get_running_loop().create_future()
        try:
            return await self._waiting[ticket]
        finally:
            del self._waiting[ticket]

    def answer(self, reply: CommandReply) -> None:
        waiting = self._waiting.get(reply.ticket)
        if waiting and not waiting.done():
            waiting.set_result(reply)

    def fail_all(self, cause: str) -> None:
        for ticket in self._waiting:
            refusal = f"{cause}, so the command may or may not have been carried out"
            self.answer(CommandReply(refusal=refusal, ticket=ticket))
