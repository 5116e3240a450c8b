"""One connection to a CTP front, through the vendor's library in a child process.

The library can crash, cannot be released safely and writes files, so each connection has a process
and a folder of its own, and is ended by a signal.
"""

import asyncio
import importlib.util
import marshal
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Literal, Self, cast

from ydproto.errors import SetupError
from ydproto.framing import Unframer, frame
from ydserver.seats.ctp.options import Settings
from ydserver.seats.ctp.records import Callback, Fields

Resume = Literal["restart", "quick"]

_CHILD = Path(__file__).with_name("child.py")
_FOLDER = "yd-ctp-child-of-"
_MAX_UNREAD = 1024
"""The unread callbacks at which reading pauses, and with it the library."""
_AT_ONCE = 32
"""The most callbacks in one turn of the event loop, in which every seat may read a replay."""
_MOST_STARTING, _STARTING_SECONDS = 2, 10

_starting: dict["Library", float] = {}
"""The children that have not yet reached their front, each with the time of its start."""


def may_start() -> bool:
    """False while other children are starting. Fifty at once would starve the heartbeats."""
    now = time.monotonic()
    return sum(now - at < _STARTING_SECONDS for at in _starting.values()) < _MOST_STARTING


def require_binding() -> None:
    """Raises SetupError unless the extra [ctp] is installed. It does not load the library."""
    if importlib.util.find_spec("ctp") is None:
        raise SetupError(
            "A CTP seat needs the package ctp-python, which is not installed.\n"
            "Run: pip install 'yd-oms[ctp]'"
        )


@cache
def remove_stale_folders() -> None:
    """Removes, once, the folders that the children of a killed process have left."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_FOLDER}*"):
        try:
            os.kill(int(folder.name.removeprefix(_FOLDER).partition("-")[0]), 0)
        except ProcessLookupError:
            shutil.rmtree(folder, ignore_errors=True)
        except (OSError, ValueError, OverflowError):
            pass  # another user's


class Library(asyncio.Protocol):
    """A child process with the trading or the market data library.

    The library dials until the front answers. But once a call has been made, a disconnection ends
    the process, so that the library's own redial never carries a request.
    """

    def __init__(self, wake: asyncio.Event) -> None:
        self.wake = wake
        """Set whenever there is something new."""
        self.is_connected = False
        self._lost = ""
        self._has_called = False
        self._unread: deque[Callback] = deque()
        self._unframer = Unframer()
        self._transport: asyncio.Transport | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._folder = tempfile.mkdtemp(prefix=f"{_FOLDER}{os.getpid()}-")

    @classmethod
    async def start(
        cls,
        settings: Settings,
        wake: asyncio.Event,
        resume: Resume = "restart",
        is_market_data: bool = False,
    ) -> Self:
        """Starts the process, and does not wait for the front. Raises OSError."""
        library, (ours, theirs) = cls(wake), socket.socketpair()
        try:
            with theirs:
                library._spawn(settings, theirs.fileno())
            await asyncio.get_running_loop().create_unix_connection(lambda: library, sock=ours)
        except BaseException:
            library.close()
            ours.close()
            raise
        address = settings.market_data if is_market_data else settings.address
        setup = {"front": f"tcp://{address}", "production": settings.options.production}
        library._write(setup | {"resume": resume, "is_market_data": is_market_data})
        return library

    def _spawn(self, settings: Settings, descriptor: int) -> None:
        options = settings.options
        environment = os.environ | options.environment
        if options.library is not None:
            folders = (settings.folder / options.library).resolve(), os.getenv("LD_LIBRARY_PATH")
            environment["LD_LIBRARY_PATH"] = os.pathsep.join(str(it) for it in folders if it)
        _starting[self] = time.monotonic()
        # Not from a thread: the kernel kills the child when the thread that started it ends.
        self._process = subprocess.Popen(
            [sys.executable, "-P", _CHILD, str(descriptor), str(os.getpid())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,  # the library prints at each redial
            cwd=self._folder,
            env=environment,
            pass_fds=[descriptor],
            process_group=0,  # so that whatever the library starts is killed with it
        )

    @property
    def pid(self) -> int:
        return self._process.pid if self._process else 0

    @property
    def trouble(self) -> str:
        """Why the connection ended, once all that it brought has been read; otherwise empty."""
        return "" if self._unread else self._lost

    @property
    def unread(self) -> int:
        return len(self._unread)

    def call(self, name: str, fields: Fields, request: int = 0) -> None:
        """Makes a call of the library, by its name. Its answers come as callbacks."""
        self._has_called = True
        self._write((name, fields, request))

    def read(self) -> list[Callback]:
        """The next few callbacks, if there are any."""
        callbacks = [self._unread.popleft() for _ in range(min(len(self._unread), _AT_ONCE))]
        if self._unread:
            self.wake.set()
        elif callbacks and self._transport and not self._transport.is_closing():
            self._transport.resume_reading()
        return callbacks

    def close(self, reason: str = "the connection is closed") -> None:
        self._lost, self.is_connected = self._lost or reason, False
        _starting.pop(self, None)
        if process := self._process:
            self._process = None
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            # A process takes some milliseconds to die, which the event loop must not wait for.
            asyncio.get_running_loop().run_in_executor(None, _clear_up, process, self._folder)
        else:
            shutil.rmtree(self._folder, ignore_errors=True)
        if self._transport:
            self._transport.abort()
        self.wake.set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        for message in self._unframer.feed(data):
            if not self._lost:
                self._take(Callback(*marshal.loads(message)))
        if len(self._unread) > _MAX_UNREAD and self._transport and not self._lost:
            self._transport.pause_reading()
        self.wake.set()

    def connection_lost(self, error: Exception | None) -> None:
        if not self._lost:
            self.close("the process with CTP's library has died")

    def _take(self, callback: Callback) -> None:
        if callback.name == "OnFrontConnected":
            _starting.pop(self, None)
            self.is_connected = True
        elif callback.name == "OnFrontDisconnected":
            self.is_connected = False
            if self._has_called:
                self.close(f"the front has disconnected (reason {callback.data['Number']})")
        elif callback.name == "Failed":
            self.close(f"CTP's library has failed: {callback.message}")
        else:
            self._unread.append(callback)

    def _write(self, message: Fields | tuple[str, Fields, int]) -> None:
        if self._transport and not self._lost:
            self._transport.write(frame(marshal.dumps(message)))


def _clear_up(process: subprocess.Popen[bytes], folder: str) -> None:
    process.wait()
    shutil.rmtree(folder, ignore_errors=True)
