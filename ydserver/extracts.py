"""Answers clients' queries for settled days, from extracts that a child process makes.

An extract is a temporary file with one day's statements, orders and trades, for every account. All
that is slow happens in the child or in a thread.
"""

import asyncio
import logging
import os
import subprocess
import sys
import tempfile
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, NoReturn

import msgspec

from ydproto.errors import ErrorNo
from ydproto.generated.past_pb2 import PastPage
from ydserver.clients.past_queries import Edition, PastQueries, Wanted
from ydserver.past import extract

logger = logging.getLogger(__name__)

PAGE_BYTES = 32 * 1024
MAX_EXTRACTS = 8
"""How many days' extracts are kept. The one that was read longest ago is dropped first."""

MAX_SECONDS = 1200
"""When a child is killed, since it blocks the next one."""

_POLL_SECONDS = 0.05
_ASK_AGAIN = "the server could not read that day; try again later, or ask the broker"


class _Extract(NamedTuple):
    file: BinaryIO
    parts: extract.Index


class Extracts:
    """The latest extracts. One child at a time makes the next, for the query that is oldest."""

    def __init__(self, folder: Path, queries: PastQueries) -> None:
        self._folder = folder
        self._queries = queries
        self._kept: OrderedDict[Edition, _Extract] = OrderedDict()
        self._making: tuple[Edition, asyncio.Future[_Extract]] | None = None
        self._threads = ThreadPoolExecutor(2, "extracts")
        self._asked = asyncio.Event()
        queries.on_query.append(self._asked.set)

    async def serve(self) -> NoReturn:
        while True:
            self._asked.clear()
            if self._making and self._making[1].done():
                self._keep(*self._making)
                self._making = None
            for wanted in self._queries.due():
                if wanted.edition in self._kept:
                    await self._answer(wanted)
                elif self._making is None:
                    self._begin(wanted.edition)
            is_idle = not (self._queries.waiting or self._making)
            with suppress(TimeoutError):
                async with asyncio.timeout(None if is_idle else _POLL_SECONDS):
                    await self._asked.wait()

    def _begin(self, edition: Edition) -> None:
        terms = self._folder, edition.trading_day, self._queries.readable
        made = asyncio.get_running_loop().run_in_executor(self._threads, _make, *terms)
        self._making = edition, made

    def _keep(self, edition: Edition, made: "asyncio.Future[_Extract]") -> None:
        try:
            self._kept[edition] = made.result()
        except (OSError, msgspec.DecodeError) as error:
            logger.warning("day %d could not be read for a client: %s", edition.trading_day, error)
            for wanted in self._queries.due():
                if wanted.edition == edition:
                    self._queries.refuse(wanted, ErrorNo.SYSTEM_NOT_READY, _ASK_AGAIN)
        if len(self._kept) > MAX_EXTRACTS:
            self._threads.submit(self._kept.popitem(last=False)[1].file.close)

    async def _answer(self, wanted: Wanted) -> None:
        self._kept.move_to_end(wanted.edition)
        kept, queries = self._kept[wanted.edition], self._queries
        if wanted.account not in kept.parts:
            why = "the account did not exist then" if kept.parts else "the cluster has no such day"
            return queries.refuse(wanted, ErrorNo.DAY_NOT_KEPT, why)
        span = kept.parts[wanted.account][wanted.query.part]
        offset = min(wanted.query.offset, span.size)
        place = kept.file.fileno(), min(span.size - offset, PAGE_BYTES), span.start + offset
        try:
            data = await asyncio.get_running_loop().run_in_executor(self._threads, os.pread, *place)
        except OSError as error:
            logger.warning("an extract of day %d is unreadable: %s", wanted.edition[0], error)
            return queries.refuse(wanted, ErrorNo.SYSTEM_NOT_READY, _ASK_AGAIN)
        return queries.answer(wanted, PastPage(data=data, size=span.size, checksum=span.checksum))


def _make(folder: Path, trading_day: int, through: int) -> _Extract:
    """Runs the child, and waits for it. Raises OSError if it fails."""
    with ExitStack() as undo:
        # Not in the data folder, where it could take the room that commits need.
        file = undo.enter_context(tempfile.TemporaryFile())
        terms = folder, trading_day, through, file.fileno(), os.getpid()
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-m", extract.__name__, *map(str, terms)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                pass_fds=[file.fileno()],
                timeout=MAX_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise OSError(f"its replay took over {MAX_SECONDS} s") from None
        if child.returncode:
            last_words = " ".join(child.stderr.decode(errors="replace").splitlines()[-2:])
            raise OSError(f"its replay ended with status {child.returncode}. {last_words}")
        parts = msgspec.json.decode(child.stdout, type=extract.Index)
        undo.pop_all()
    return _Extract(file, parts)
