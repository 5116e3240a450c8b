"""Limits on lots opened, held and traded, and on cancels. Each tests the worst case."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mypy_extensions import mypyc_attr

from ydbooks.contracts import ScopeKey
from ydbooks.terms import Terms, first_given, rows_for
from ydproto.errors import ErrorNo

_NO_LIMIT = 1 << 200


@mypyc_attr(serializable=True)
class Tally:
    """An account's day in some instruments. The lists are by side."""

    __slots__ = (
        "cancels",
        "finished",
        "held",
        "opened",
        "opening",
        "resting",
        "traded",
        "unfilled",
        "working",
    )

    def __init__(self) -> None:
        self.held, self.opened, self.opening = [0, 0], [0, 0], [0, 0]
        self.traded = self.unfilled = 0
        # The rest count orders. `resting` are the working ones that could yet be cancelled.
        self.working = self.resting = self.finished = self.cancels = 0


class Caps(NamedTuple):
    open: int
    buy_open: int
    sell_open: int
    position: int
    long_position: int
    short_position: int
    trade_volume: int
    cancels: int


def caps_for(layers: Iterable[Terms], scopes: Sequence[ScopeKey], hedge: int) -> Caps | None:
    rows = rows_for(layers, "limit", scopes, hedge)
    return Caps(*(first_given(rows, name, _NO_LIMIT) for name in Caps._fields)) if rows else None


def check(caps: Caps, tally: Tally, opens: Sequence[int], lots: int, resting: int) -> int:
    """For new orders of `lots` in all, of which `opens` open on each side."""
    if any(opens):
        for counted, in_all, by_side, error in (
            (tally.opened, caps.open, (caps.buy_open, caps.sell_open), ErrorNo.OPEN_LIMIT_EXCEEDED),
            (
                tally.held,
                caps.position,
                (caps.long_position, caps.short_position),
                ErrorNo.POSITION_LIMIT_EXCEEDED,
            ),
        ):
            worst = [counted[side] + tally.opening[side] + opens[side] for side in (0, 1)]
            if sum(worst) > in_all or any(opens[s] and worst[s] > by_side[s] for s in (0, 1)):
                return error
    if tally.traded + tally.unfilled + lots > caps.trade_volume:
        return ErrorNo.TRADE_VOLUME_EXCEEDED
    if resting and tally.cancels + tally.resting + resting > caps.cancels:
        return ErrorNo.CANCEL_LIMIT_EXCEEDED
    return 0
