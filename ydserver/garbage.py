"""Keeps the garbage collector's pauses shorter than a heartbeat.

A full collection scans every object, which for a large book outlasts the heartbeat timeout. So
whatever has survived one is left out of the next. It is still freed when nothing refers to it; only
cycles have to wait for `collect_all`. A past day's books are most of those, so `free_day` takes
them apart, one account at a time.
"""

import asyncio
import gc

from ydserver.trading.state import Day

_FULL_EVERY = 100_000
"""New objects between full collections. Python 3.11 keeps this pace; 3.14.4 never starts one."""

MAX_POSITIONS_SCANNED = 4000
"""With more positions than this, scanning everything once would take a heartbeat timeout."""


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


def free_day(past: Day, present: Day, account: int = 0) -> None:
    """Frees a past day's books, an account in each turn of the event loop, and then the rest."""
    if not account:
        for contract in past.catalog.contracts.values():
            contract.watchers.clear()
    if account < len(past.traders):
        ledger = past.traders[account].own_ledger
        for position in ledger.listed.values():
            position.pieces.clear()
        for pair in ledger.pairs.values():
            pair.pieces.clear()
        ledger.totals.stale.clear()
        ledger.clear()
        asyncio.get_running_loop().call_soon(free_day, past, present, account + 1)
    elif sum(len(each.own_ledger.listed) for each in present.traders) <= MAX_POSITIONS_SCANNED:
        collect_all()


def collect_all() -> None:
    """Collects everything, in one long pause. Call it after a day opens, before the market does."""
    gc.unfreeze()
    gc.collect()
