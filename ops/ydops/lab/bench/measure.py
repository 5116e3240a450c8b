"""Latency, throughput, gaps and processor time, measured alike for whatever answers requests."""

import asyncio
import ctypes
import gc
import os
import struct
import time
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import asynccontextmanager, contextmanager
from typing import Any, NamedTuple

from hdrh.histogram import HdrHistogram

from ydops.lab.bench.results import TOTAL, Spread
from ydops.lab.scratch import cpu_seconds
from ydproto.errors import SetupError

Request = Callable[[], Awaitable[Any]]
Processes = Mapping[str, Sequence[int]]
"""Process IDs by role."""

RATE = 200
IN_FLIGHT = 256
PATIENCE = 60.0
"""Seconds for which anything is awaited that should take a moment."""

_HOUR_US = 3_600_000_000
_TIMER_ABSOLUTE = 1
_BEFORE_A_FAULT = 0.2
_ANSWERS_AFTER_A_FAULT = 20


class Sample(NamedTuple):
    """One request's times, on the monotonic clock that all processes of a machine share."""

    due: float
    called: float
    returned: float
    answered: float
    answer: Any


@asynccontextmanager
async def within(seconds: float, what: str) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise SetupError(f"Gave up waiting for {what} after {seconds:g} s.") from None


def spread(seconds: Iterable[float]) -> Spread:
    microseconds = HdrHistogram(1, _HOUR_US, 3)
    for each in seconds:
        microseconds.record_value(max(round(each * 1e6), 0))
    median, p99, most = (microseconds.get_value_at_percentile(p) / 1000 for p in (50, 99, 100))
    mean = round(microseconds.get_mean_value() / 1000, 3)
    return Spread(microseconds.get_total_count(), median, p99, most, mean)


def latency_of(samples: Iterable[Sample]) -> Spread:
    return spread(sample.answered - sample.due for sample in samples)


async def paced(request: Request, rate: int, seconds: float) -> list[Sample]:
    """Sends at a fixed rate. A slow answer delays no request, and a late one counts as slow."""
    gc.freeze()  # or this process would stop to walk all that it has measured so far
    loop, interval, total = asyncio.get_running_loop(), 1 / rate, max(round(seconds * rate), 1)
    # Waking takes time too. So wake early, and spend the rest of the wait awake.
    start, early = time.monotonic() + 0.01, interval / 20
    calls: list[asyncio.Task[Sample]] = []
    all_sent = loop.create_future()

    async def finish(call: Awaitable[Any], due: float, called: float, returned: float) -> Sample:
        answer = await call
        return Sample(due, called, returned, time.monotonic(), answer)

    def send_what_is_due() -> None:
        while not all_sent.done():
            due = start + len(calls) * interval
            if due - early > time.monotonic() + 1e-6:
                return
            while (called := time.monotonic()) < due:
                pass
            try:
                call = request()
            except Exception as error:
                all_sent.set_exception(error)
                return
            calls.append(loop.create_task(finish(call, due, called, time.monotonic())))
            if len(calls) == total:
                all_sent.set_result(None)

    try:
        async with within(seconds + PATIENCE, f"the answers at {rate:,} requests a second"):
            with _ticking(start - early, interval, send_what_is_due):
                await all_sent
            # Not `gather`, whose work on every call would delay the last answers.
            return [await call for call in calls]
    finally:
        for call in calls:
            call.cancel()


@contextmanager
def _ticking(first: float, interval: float, tick: Callable[[], None]) -> Iterator[None]:
    """Calls `tick` from a timerfd, as the event loop's timers are only good to a millisecond."""
    libc, loop = ctypes.CDLL(None), asyncio.get_running_loop()
    timer = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC | os.O_NONBLOCK)
    times = (part for each in (interval, first) for part in divmod(round(each * 1e9), 10**9))
    if libc.timerfd_settime(timer, _TIMER_ABSOLUTE, struct.pack("4l", *times), None):
        raise SetupError("The kernel gives no timerfd.\nRaise the limit on open files.")

    def expired() -> None:
        os.read(timer, 8)
        tick()

    loop.add_reader(timer, expired)
    try:
        yield
    finally:
        loop.remove_reader(timer)
        os.close(timer)


async def in_flight(request: Request, seconds: float) -> tuple[int, float]:
    """Keeps IN_FLIGHT requests under way. Returns the count of answers, and their seconds."""
    gc.freeze()
    start = time.monotonic()

    async def lane() -> int:
        answered = 0
        while time.monotonic() - start < seconds:
            await request()
            answered += 1
        return answered

    async with within(seconds + PATIENCE, f"the answers to {IN_FLIGHT} requests in flight"):
        counts = await asyncio.gather(*(lane() for _ in range(IN_FLIGHT)))
    return sum(counts), time.monotonic() - start


@contextmanager
def adding_cpu(processes: Processes, seconds: dict[str, float]) -> Iterator[None]:
    """Adds to `seconds`, role by role, the processor time that is spent meanwhile."""
    before = {role: sum(map(cpu_seconds, pids)) for role, pids in processes.items()}
    yield
    for role, pids in processes.items():
        seconds[role] = seconds.get(role, 0) + sum(map(cpu_seconds, pids)) - before[role]


def scaled(seconds: Mapping[str, float], factor: float) -> dict[str, float]:
    """Each role's processor time in another unit, and their sum."""
    with_total = {**seconds, TOTAL: sum(seconds.values())}
    return {role: round(each * factor, 2) for role, each in with_total.items()}


async def idle_percent(processes: Processes, seconds: float) -> dict[str, float]:
    """The share of one core that each role takes while nothing is asked of it."""
    await asyncio.sleep(seconds / 4)  # for what is left of the start
    spent, start = dict[str, float](), time.monotonic()
    with adding_cpu(processes, spent):
        await asyncio.sleep(seconds)
    return scaled(spent, 100 / (time.monotonic() - start))


async def gap_ms(request: Request, fault: Callable[[], Awaitable[object]]) -> float:
    """The longest wait between two answers across `fault`, with one request at a time."""
    gc.freeze()

    async def inject() -> None:
        await asyncio.sleep(_BEFORE_A_FAULT)
        await fault()

    injection = asyncio.create_task(inject())
    longest, last, answers_since = 0.0, time.monotonic(), 0
    try:
        async with within(PATIENCE, "answers after a fault"):
            while answers_since < _ANSWERS_AFTER_A_FAULT:
                await request()
                longest, last = max(longest, time.monotonic() - last), time.monotonic()
                answers_since += injection.done()
                await asyncio.sleep(0.001)
        await injection
    finally:
        injection.cancel()
    return round(longest * 1000, 1)
