"""The process that `pipe.c` starts for each Api object, with its socket as descriptor 3."""

import asyncio
import importlib
import logging
import os
import socket
import sys
from contextlib import suppress

from ydapi.ctp.abi import Abi
from ydapi.ctp.host import Program

_SOCKET = 3
_SECONDS_TO_FINISH = 2.0


async def _run(version: str, library: str, module: str) -> None:
    serve = importlib.import_module(module).serve
    program = Program(Abi(version, library))
    loop = asyncio.get_running_loop()
    transport, _ = await loop.create_unix_connection(
        lambda: program, sock=socket.socket(fileno=_SOCKET)
    )
    await program.started.wait()
    serving = asyncio.create_task(serve(program))
    serving.add_done_callback(lambda _: transport.close())
    # A fork of the program keeps the socket open, so the socket alone does not show its end.
    while not program.released.is_set() and os.getppid() == program.pid:
        with suppress(TimeoutError):
            await asyncio.wait_for(program.released.wait(), 1.0)
    transport.abort()
    seconds = _SECONDS_TO_FINISH if program.is_connected else 0
    if (await asyncio.wait([serving], timeout=seconds))[0]:
        serving.result()


if __name__ == "__main__":
    # The program's other files and sockets must close when it closes them.
    os.closerange(_SOCKET + 1, os.sysconf("SC_OPEN_MAX"))
    os.set_inheritable(_SOCKET, False)
    logging.basicConfig(format="ydCTP: %(message)s")
    asyncio.run(_run(*sys.argv[1:]))
