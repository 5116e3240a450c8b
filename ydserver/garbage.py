"""Keeps the garbage collector's pauses shorter than a heartbeat.

A full collection scans every object, which for a large book outlasts the heartbeat timeout. So
whatever has survived one is left out of the next. It is still freed when nothing refers to it; only
cycles, such as a past day's positions, have to wait for `collect_all`.
"""

import asyncio
import gc

_FULL_EVERY = 100_000
"""New objects between full collections. Python 3.11 keeps this pace; 3.14.4 never starts one."""


def keep_pauses_short() -> None:
    """Freezes the survivors of each full collection. Call it on the running event loop."""
    loop, new = asyncio.get_running_loop(), 0

    def after_collection(phase: str, info: dict[str, int]) -> None:
        nonlocal new
        if phase != "stop":
            return
        new += gc.get_threshold()[0]
        if info["generation"] == 2:
            new = 0
            gc.freeze()
        elif new >= _FULL_EVERY:
            new = 0
            loop.call_soon_threadsafe(gc.collect)  # inside a collection it would do nothing

    gc.freeze()
    gc.callbacks.append(after_collection)


def collect_all() -> None:
    """Collects everything, in one long pause. Call it after a day opens, before the market does."""
    gc.unfreeze()
    gc.collect()
