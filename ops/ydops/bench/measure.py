"""The three measurements, for anything that answers requests."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from hdrh.histogram import HdrHistogram

Request = Callable[[], Awaitable[object]]

RATE = 200
IN_FLIGHT = 256

_AROUND_A_FAULT = 0.3


async def latency_ms(request: Request, seconds: float) -> tuple[float, float]:
    """Median and 99th percentile at a fixed rate. A slow answer does not delay the next request."""
    microseconds = HdrHistogram(1, 60_000_000, 3)

    async def one(sent_at: float) -> None:
        await request()
        microseconds.record_value(round((time.monotonic() - sent_at) * 1e6))

    start = time.monotonic()
    async with asyncio.TaskGroup() as tasks:
        for number in range(round(seconds * RATE)):
            due = start + number / RATE
            await asyncio.sleep(due - time.monotonic())
            # Timers are good to a millisecond. Any lateness beyond that counts as latency.
            tasks.create_task(one(min(time.monotonic(), due + 0.001)))
    median, p99 = (microseconds.get_value_at_percentile(p) / 1000 for p in (50, 99))
    return median, p99


async def per_second(request: Request, total: int) -> float:
    numbers = iter(range(total))

    async def lane() -> None:
        for _ in numbers:
            await request()

    start = time.monotonic()
    await asyncio.gather(*(lane() for _ in range(IN_FLIGHT)))
    return round(total / (time.monotonic() - start))


async def gap_ms(request: Request, fault: Callable[[], Awaitable[object]]) -> float:
    """The longest wait between two answers across `fault`, with one request at a time."""

    async def inject() -> None:
        await asyncio.sleep(_AROUND_A_FAULT)
        await fault()

    injection = asyncio.create_task(inject())
    longest, last, answers_since = 0.0, time.monotonic(), 0
    while answers_since < 20:
        await request()
        longest, last = max(longest, time.monotonic() - last), time.monotonic()
        answers_since += injection.done()
        await asyncio.sleep(0.002)
    await injection
    return round(longest * 1000, 1)
