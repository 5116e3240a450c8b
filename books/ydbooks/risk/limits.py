"""An account's limits: on lots, cancels, order size and option cost; price bands; self-trades.

Each limit on lots or cancels is tested against the worst case.
"""

import heapq
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mypy_extensions import mypyc_attr

from ydbooks.order import BUY
from ydbooks.reference.contracts import Contract, ScopeKey
from ydbooks.reference.parameters import LAST
from ydbooks.reference.terms import Terms, first_given, rows_for, rules_for
from ydproto.errors import ErrorNo
from ydproto.units import MAX_VOLUME, SCALE

_NO_LIMIT = 1 << 200

OPTION_COST, EXCHANGE_OPTION_COST = 1, 15
_EXCHANGE_VOLUME, _PRODUCT_VOLUME, _INSTRUMENT_VOLUME = 12, 13, 14
_BANDS = range(4, 12)
_ON_LAST_PRICE, _IN_TICKS = (8, 9, 10, 11), (6, 7, 10, 11)

Band = tuple[int, int]
"""A price band: its rule's type, and its ratio in millionths or its distance as a price."""


@mypyc_attr(serializable=True)
class Tally:
    """An account's counts of lots and orders today in some instruments. The lists are by side."""

    __slots__ = (
        "cancels",
        "finished",
        "opened",
        "opening",
        "position",
        "resting",
        "traded",
        "unfilled",
        "working",
    )

    def __init__(self) -> None:
        self.position, self.opened, self.opening = [0, 0], [0, 0], [0, 0]
        self.traded = self.unfilled = 0
        # The rest count orders. `resting` are the working ones that could yet be cancelled.
        self.working = self.resting = self.finished = self.cancels = 0

    def add(self, other: "Tally") -> None:
        for side in (0, 1):
            self.position[side] += other.position[side]
            self.opened[side] += other.opened[side]
            self.opening[side] += other.opening[side]
        self.traded += other.traded
        self.unfilled += other.unfilled
        self.working += other.working
        self.resting += other.resting
        self.finished += other.finished
        self.cancels += other.cancels


class Caps(NamedTuple):
    """The limits on a Tally."""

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
    """The error number for new orders, or 0. Of their `lots`, `opens` open on each side."""
    if any(opens):
        for counted, in_all, by_side, error in (
            (tally.opened, caps.open, (caps.buy_open, caps.sell_open), ErrorNo.OPEN_LIMIT_EXCEEDED),
            (
                tally.position,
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


def max_volume(layers: Sequence[Terms], contract: Contract) -> int:
    """The most lots that the risk rules allow in one order."""
    instrument = contract.instrument
    rules = rules_for(
        layers,
        (_INSTRUMENT_VOLUME, instrument.id),
        (_PRODUCT_VOLUME, instrument.product),
        (_EXCHANGE_VOLUME, instrument.exchange),
    )
    return next((rule.int1 for rule in rules), MAX_VOLUME)


def cost_cap(layers: Sequence[Terms], kind: int, exchange: str = "") -> int | None:
    """The limit on the cost of long options, if there is one."""
    return next((rule.value for rule in rules_for(layers, (kind, exchange))), None)


def bands_for(everybodys: Terms, contract: Contract) -> tuple[Band, ...]:
    """The price bands that apply to an instrument."""
    if contract.legs or not everybodys.rules:
        return ()
    instrument = contract.instrument
    found = (next(rules_for([everybodys], (kind, instrument.product)), None) for kind in _BANDS)
    return tuple(
        (rule.type, rule.int1 * instrument.tick if rule.type in _IN_TICKS else rule.value)
        for rule in found
        if rule is not None
    )


def is_outside(bands: Sequence[Band], contract: Contract, price: int) -> bool:
    """True if the price is beyond any of the bands."""
    for kind, width in bands:
        middle = contract.price(LAST) if kind in _ON_LAST_PRICE else _dynamic_base(contract)
        if middle is not None:
            distance = middle - price if kind % 2 else price - middle
            if distance * SCALE > width * (SCALE if kind in _IN_TICKS else middle):
                return True
    return False


def _dynamic_base(contract: Contract) -> int | None:
    if contract.dynamic_base is not None:
        return contract.dynamic_base
    if contract.has_traded and not contract.is_stock:
        return contract.price(LAST)
    return contract.pre_settlement


@mypyc_attr(serializable=True)
class Ladder:
    """The prices of the working limit orders in one direction of one instrument."""

    __slots__ = ("_counts", "_empty", "_sign", "heap")

    def __init__(self, direction: int) -> None:
        self._sign = -1 if direction == BUY else 1
        self._counts: dict[int, int] = {}
        # The best price is on top. One without orders stays until it gets there, or a rebuild.
        self.heap: list[int] = []
        self._empty = 0

    def is_crossed_by(self, price: int) -> bool:
        return bool(self.heap) and self.heap[0] <= price * self._sign

    def add(self, price: int) -> None:
        key = price * self._sign
        count = self._counts.get(key)
        if count is None:
            heapq.heappush(self.heap, key)
        elif not count:
            self._empty -= 1
        self._counts[key] = (count or 0) + 1

    def remove(self, price: int) -> None:
        key, counts, heap = price * self._sign, self._counts, self.heap
        counts[key] -= 1
        if counts[key]:
            return
        self._empty += 1
        while heap and not counts[heap[0]]:
            del counts[heapq.heappop(heap)]
            self._empty -= 1
        if 2 * self._empty > len(heap) + 64:
            self._counts = {key: count for key, count in counts.items() if count}
            self.heap, self._empty = sorted(self._counts), 0
