"""A position's lots as they were opened, each with its date, price and trade ID.

A close takes the oldest lots, so those that are held are the last of those that were opened.
ydServer and clients list only the carried lots, and take today's from the position's details. A
replay, whose catalog has `keeps_trades`, lists every trade too, and so knows the closed lots.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from ydproto.generated.day_pb2 import PrePosition

if TYPE_CHECKING:
    from ydbooks.positions import Position


class Lots(NamedTuple):
    """Lots that were opened together."""

    volume: int
    price: int
    """The price from which today's profit counts: the previous settlement, or the open price."""
    open_price: int
    open_date: int
    """The trading day, or 0 if it is not known."""
    trade_id: int
    """0 if it is not known, or the lots came from an exercise."""
    older: bool
    """True if the lots were carried over from the previous day."""

    def less(self, volume: int) -> Lots:
        return Lots(self.volume - volume, *self[1:])


class Close(NamedTuple):
    """A trade that closed lots."""

    volume: int
    price: int
    trade_id: int


def note_carried(position: Position, given: PrePosition) -> None:
    """Lists a start-of-day fact's lots. Those that no fact details have the average open price."""
    opened = position.opened
    if given.volume > 0:
        opened.append(Lots(given.volume, given.price, given.open_price or given.price, 0, 0, True))
    for it in given.lots if opened else ():
        rest = opened.pop()
        volume = max(min(it.volume, rest.volume), 0)
        known = Lots(volume, rest.price, it.open_price, it.open_date, it.trade_id, True)
        opened += (lots for lots in (known, rest.less(volume)) if lots.volume)


def volume_of(lots: Iterable[Lots]) -> int:
    return sum(each.volume for each in lots)


def take(lots: deque[Lots], volume: int) -> list[Lots]:
    """Removes the first `volume` lots, or all if there are fewer, and returns them."""
    taken = []
    while volume > 0 and lots:
        first = lots.popleft()
        if first.volume > volume:
            lots.appendleft(first.less(volume))
            first = first._replace(volume=volume)
        taken.append(first)
        volume -= first.volume
    return taken


def held(position: Position) -> list[Lots]:
    """The lots that the position holds, the oldest first."""
    _, listed = _gone_and_held(position)
    if position.catalog.keeps_trades:
        return list(listed)
    details = deque(
        Lots(it.volume, it.price, it.price, 0, 0, True)
        if it.older
        else Lots(it.volume, it.price, it.price, position.catalog.trading_day, it.trade_id, False)
        for it in position.details
    )
    take(details, volume_of(listed))
    return [*listed, *details]


def closed(position: Position) -> Iterator[tuple[Close, list[Lots]]]:
    """Each of the day's closing trades, with the lots that it took. Only a replay knows them."""
    left = deque(position.opened)
    for close in position.closes:
        yield close, take(left, close.volume)


def _gone_and_held(position: Position) -> tuple[list[Lots], deque[Lots]]:
    """The listed lots that have been closed, and the rest."""
    volume = position.volume
    if not position.catalog.keeps_trades:
        volume = sum(detail.volume for detail in position.details if detail.older)
    lots = deque(position.opened)
    return take(lots, volume_of(lots) - volume), lots


def note_open(position: Position, price: int, volume: int, trade_id: int) -> None:
    if volume > 0:
        today = position.catalog.trading_day
        position.opened.append(Lots(volume, price, price, today, trade_id, False))


def forget_open(position: Position, price: int, volume: int, trade_id: int) -> None:
    """Unlists lots of a busted open. If a conversion has moved them, the newest go instead."""
    opened = position.opened

    def likelihood(at: int) -> tuple[bool, int]:
        lots = opened[at]
        return (lots.trade_id, lots.price, lots.older) == (trade_id, price, False), at

    for at in sorted(range(len(opened)), key=likelihood, reverse=True):
        if not volume:
            break
        part = min(volume, opened[at].volume)
        opened[at] = opened[at].less(part)
        volume -= part
    position.opened = [lots for lots in opened if lots.volume]


def forget_close(position: Position, price: int, volume: int, trade_id: int) -> None:
    """Unlists a busted close. Lots that it closed beyond the position come back as opened."""
    closes = position.closes
    for at in reversed(range(len(closes))):
        if (closes[at].trade_id, closes[at].price) == (trade_id, price):
            part = min(volume, closes[at].volume)
            closes[at] = closes[at]._replace(volume=closes[at].volume - part)
            volume -= part
            break
    note_open(position, price, volume, trade_id)


def convert(source: Position, target: Position, volume: int) -> None:
    """Lists the oldest lots under another hedge flag. Call it before the positions change."""
    gone, kept = _gone_and_held(source)
    moved = take(kept, volume)
    source.opened = [*gone, *kept]
    gone, kept = _gone_and_held(target)
    target.opened = gone + sorted([*kept, *moved], key=lambda it: (not it.older, it.open_date))
