"""Keeps the garbage collector out of the heartbeat's way.

A full collection walks every object, which for a large book outlasts the heartbeat timeout.
So whatever has survived one is left out of the next. It is still freed when nothing refers to it;
only cycles, such as a past day's positions, have to wait for `collect_all`.
"""

import gc


def keep_pauses_short() -> None:
    gc.freeze()
    gc.callbacks.append(_exempt_survivors)


def collect_all() -> None:
    """The one long pause. It is for when a day has opened, and the market has not."""
    gc.unfreeze()
    gc.collect()


def _exempt_survivors(phase: str, info: dict[str, int]) -> None:
    if phase == "stop" and info["generation"] == 2:
        gc.freeze()
