"""The one comparison of our books with another party's, for `ydctl verify` and `ydctl reconcile`.

Each caller brings both sides into the plain forms here. `where` names the other side, in words that
end a sentence, such as "at the exchange".
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec

from ydproto.display import money, word, yuan
from ydproto.enums import Direction, Hedge, Offset
from ydserver.past.replay import Position, ReplayedDay
from ydserver.trading.live import Order

AT_THE_EXCHANGE = "at the exchange"


class Difference(msgspec.Struct, frozen=True):
    subject: str
    ours: str
    theirs: str
    where: str
    account: str = ""

    def __str__(self) -> str:
        return f"{self.subject} is {self.ours} here and {self.theirs} {self.where}"


class Fill(NamedTuple):
    """One side of a trade. What the other party does not tell is None, and is not compared."""

    account: str
    instrument: str
    buys: bool
    price: int
    volume: int
    id: str | None = None
    order: str | None = None
    opens: bool | None = None
    hedge: int | None = None
    fee: int | None = None

    def __str__(self) -> str:
        terms = f"{_VERBS[self.buys]} {self.volume} {self.instrument} at {yuan(self.price):f}"
        return f"trade {f'{self.id} ' if self.id else ''}({self.account} {terms})"


_VERBS = "sells", "buys"
_WHOSE = "account", "instrument", "buys"
_SHOWN = {
    "price": lambda price: f"{yuan(price):f}",
    "volume": str,
    "order": str,
    "opens": lambda opens: "open" if opens else "close",
    "hedge": lambda hedge: word(Hedge, hedge),
    "fee": money,  # so fees are compared to the fen
}
_NOUNS = {"opens": "offset", "hedge": "hedge flag"}


def differences(
    what: str, ours: Mapping[Any, object], theirs: Mapping[Any, object], where: str, absent: object
) -> Iterator[Difference]:
    """The keys whose values differ. `absent` stands for the value of a key that one side lacks."""
    for key in sorted(ours.keys() | theirs.keys()):
        here, there = ours.get(key, absent), theirs.get(key, absent)
        if here != there:
            account = getattr(key, "account", "")
            yield Difference(f"{what} {key}", str(here), str(there), where, account)


def position_differences(
    ours: Mapping[Position, int], theirs: Mapping[Position, int], where: str
) -> Iterator[Difference]:
    """The lots that differ. Hedge flags count only if all of `theirs` have one."""
    if not all(position.hedge for position in theirs):
        ours, theirs = without_hedge(ours), without_hedge(theirs)
    return differences("the position", ours, theirs, where, 0)


def without_hedge(lots: Mapping[Position, int]) -> Counter[Position]:
    merged: Counter[Position] = Counter()
    for position, volume in lots.items():
        merged[position._replace(hedge=0)] += volume
    return merged


def trade_differences(
    ours: Sequence[Fill], theirs: Sequence[Fill], where: str, same_ids: bool
) -> Iterator[Difference]:
    """The trades that one side lacks, and those whose terms differ.

    Without `same_ids` the other party may number trades in its own way, so equal terms are enough.
    """
    told = [name for name in _SHOWN if all(getattr(it, name) is not None for it in theirs)]
    by_id, by_terms = [(*told, "id"), ("id",)], [told, ("price", "volume")]
    passes = by_id if same_ids else [by_id[0], by_terms[0], by_id[1], by_terms[1]]
    for names in passes:
        pairs, ours, theirs = _paired(ours, theirs, names)
        for here, there in pairs:
            for name, show in _SHOWN.items():
                values = getattr(here, name), getattr(there, name)
                if None not in values and show(values[0]) != show(values[1]):
                    subject = f"the {_NOUNS.get(name, name)} of {here}"
                    yield Difference(subject, show(values[0]), show(values[1]), where, here.account)
    yield from (Difference(str(it), "booked", "missing", where, it.account) for it in ours)
    yield from (Difference(str(it), "missing", "listed", where, it.account) for it in theirs)


def _paired(
    ours: Sequence[Fill], theirs: Sequence[Fill], names: Iterable[str]
) -> tuple[list[tuple[Fill, Fill]], list[Fill], list[Fill]]:
    """Pairs the trades that agree in these fields, and returns the rest of each side too."""
    places = [Fill._fields.index(name) for name in (*_WHOSE, *names) if name != "fee"]
    has_fee = "fee" in names

    def key(fill: Fill) -> tuple[object, ...]:
        return *(fill[place] for place in places), has_fee and money(fill.fee or 0)

    waiting = defaultdict(list)
    for number in reversed(range(len(ours))):
        waiting[key(ours[number])].append(number)
    pairs, unpaired = {}, []
    for fill in theirs:
        if same := waiting.get(key(fill)):
            pairs[same.pop()] = fill
        else:
            unpaired.append(fill)
    rest = [fill for number, fill in enumerate(ours) if number not in pairs]
    return [(ours[number], fill) for number, fill in pairs.items()], rest, unpaired


def booked_fills(replayed: ReplayedDay, seats: Collection[str]) -> Iterator[tuple[Order, Fill]]:
    """The trades that came through these seats, each with its order, from a `Keep.BOOKED` day."""
    day = replayed.day
    for trade in replayed.trades:
        if (order := replayed.orders[trade.local_id]).seat in seats:
            trader = day.traders[order.account]
            ref = trade.leg if trade.HasField("leg") else order.instrument
            direction, offset = trader.ledger.leg(order, ref)
            terms = day.catalog.instruments[ref].id, direction == Direction.BUY, trade.price
            fill = Fill(trader.name, *terms, trade.volume, str(trade.trade_id))
            yield order, fill._replace(opens=offset == Offset.OPEN)
