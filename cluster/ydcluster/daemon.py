"""What every daemon does at its edges: arguments, logs, signals, its parent, and its exit."""

import argparse
import asyncio
import ctypes
import gc
import logging
import os
import resource
import signal
import socket
import sys
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import uvloop

from ydcluster import config, logs
from ydcluster.config import Address, Config, Host
from ydcluster.consensus.node import Deposed
from ydcluster.consensus.peer import ARBITER_NAME
from ydcluster.consensus.timing import Millis
from ydcluster.monitoring.durations import Durations
from ydproto.clock import now as now
from ydproto.errors import SetupError, cause_of
from ydstorage import folder
from ydstorage.batch import Damaged

logger = logging.getLogger(__name__)

EXIT_FAILED = 1
EXIT_BAD_SETUP = 2
"""Starting again would not help."""
EXIT_DEPOSED = 3

PARENT_VARIABLE = "YD_PARENT_PID"
_PR_SET_PDEATHSIG = 1
_OPEN_FILES = 8192


_CHECK_SECONDS = 0.05


_SYSTEMD_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")
"""A child must not inherit these, or it would vouch for a parent that hangs."""


class LoopMonitor:
    def __init__(self) -> None:
        self.lag = Durations()
        self._due: float | None = None

    @property
    def stall(self) -> Millis:
        """How long the next beat is overdue."""
        return int(self._lateness() * 1000)

    def _lateness(self) -> float:
        return 0.0 if self._due is None else max(0.0, time.monotonic() - self._due)

    async def beat(self, on_beat: Callable[[], None]) -> NoReturn:
        while True:
            self._due = time.monotonic() + _CHECK_SECONDS
            await asyncio.sleep(_CHECK_SECONDS)
            self.lag.add(self._lateness())
            on_beat()


loop_monitor = LoopMonitor()
"""Of the event loop that `run` runs."""


def main(
    program: str, purpose: str, serve: Callable[[Config, Host], Coroutine[Any, Any, None]]
) -> NoReturn:
    parser = argparse.ArgumentParser(program, description=purpose)
    parser.add_argument("-c", "--config", type=Path, required=True, help="the cluster.toml")
    if program == "ydarb":
        parser.set_defaults(node=ARBITER_NAME)
    else:
        parser.add_argument("--node", choices=config.SERVER_NAMES, required=True)
    parser.add_argument(
        "--log-format", choices=logs.FORMATS, help=f"by default ${logs.FORMAT_VARIABLE}, or text"
    )
    arguments = parser.parse_args()
    if arguments.log_format:
        os.environ[logs.FORMAT_VARIABLE] = arguments.log_format  # for a guard's ydServer too

    async def start() -> None:
        cluster = config.load(arguments.config)
        await serve(cluster, cluster.host(arguments.node))

    run(program, start(), arguments.node)


def run(program: str, work: Coroutine[Any, Any, None], node: str | None = None) -> NoReturn:
    """Run until SIGINT, SIGTERM or the first error anywhere, and exit."""
    _die_with_parent()
    allow_many_connections()
    try:
        logs.start(program, node)
    except SetupError as error:
        stop(error)
    # The disk thread needs the interpreter for moments only, and a commit waits for it.
    sys.setswitchinterval(0.0002)
    gc.freeze()

    async def supervise() -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(
            lambda _, context: stop(context.get("exception") or RuntimeError(context["message"]))
        )
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, task.cancel)
        beating = asyncio.create_task(loop_monitor.beat(Watchdog().feed))
        ended, _ = await asyncio.wait([task, beating], return_when=asyncio.FIRST_COMPLETED)
        stop(None if task.cancelled() else ended.pop().exception())

    uvloop.run(supervise())
    raise AssertionError("stop() does not return")


def stop(error: BaseException | None) -> NoReturn:
    """Exit at once. A stop is no different from a crash, and a hung disk cannot delay it."""
    if error is None:
        code = 0
    elif isinstance(error, SetupError):
        logs.tell_operator(str(error))
        code = EXIT_BAD_SETUP
    elif isinstance(error, Deposed):
        logger.info("deposed: %s", error)
        code = EXIT_DEPOSED
    else:
        expected = isinstance(error, OSError | Damaged)
        logger.error("stopping: %s", error, exc_info=None if expected else error)
        code = EXIT_FAILED
    os._exit(code)


def child_environment() -> dict[str, str]:
    """For a daemon that must not outlive this process. Start it from the main thread."""
    inherited = {name: text for name, text in os.environ.items() if name not in _SYSTEMD_VARIABLES}
    return {**inherited, PARENT_VARIABLE: str(os.getpid())}


def allow_many_connections() -> None:
    """The usual limit of 1,024 open files is below ydServer's own limit on connections."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _die_with_parent() -> None:
    if parent := os.environ.pop(PARENT_VARIABLE, None):
        die_with(int(parent))


def die_with(parent: int) -> None:
    if sys.platform == "linux":
        # The kernel does it, so it works on a process that is frozen or hung.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(EXIT_FAILED)


def check_host(host: Host) -> None:
    """Find what would stop this host from starting, before anything has changed."""
    folder.check_identity(host.data, host.identity)
    folder.lock(host.data).close()
    for address in host.addresses:
        listen(address).close()


def listen(address: Address) -> socket.socket:
    try:
        family = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][0]
        return socket.create_server(address, family=family, backlog=1024)
    except (OSError, UnicodeError) as error:
        raise SetupError(
            f"Cannot listen on {address}: {cause_of(error)}.\n"
            "Stop whatever holds that port, or change the address in cluster.toml."
        ) from None


async def every(interval: Millis, action: Callable[[], object]) -> NoReturn:
    while True:
        action()
        await asyncio.sleep(interval / 1000)


def notify_ready() -> None:
    _notify(b"READY=1")


class Watchdog:
    def __init__(self) -> None:
        micros, own = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        is_ours = micros.isdecimal() and os.environ.get("WATCHDOG_PID", own) == own
        self._interval = int(micros) / 1e6 / 4 if is_ours else 0.0
        self._due = 0.0

    def feed(self) -> None:
        """Call it often, from the event loop that it vouches for."""
        if self._interval and time.monotonic() >= self._due:
            self._due = time.monotonic() + self._interval
            _notify(b"WATCHDOG=1")


def _notify(notice: bytes) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        # A notice that cannot be sent is systemd's to miss, and no reason to stop trading.
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(notice, "\0" + path[1:] if path.startswith("@") else path)
