"""An account's positions while they are being settled. The ledger itself is never changed."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from ydbooks import lots as opened_lots
from ydbooks.ledger import Ledger
from ydbooks.lots import Close, Lots, take
from ydbooks.money.settled import Cause, ClosedLots, Exercise
from ydbooks.order import HEDGES, LONG, OPEN
from ydbooks.positions import Position
from ydbooks.reference.contracts import Contract
from ydbooks.reference.parameters import LAST
from ydproto.generated.day_pb2 import Delivery


@dataclass(eq=False)
class Row:
    """One position, with the lots that it still has and what has become of the others."""

    position: Position
    lots: deque[Lots]
    volume: int
    """The lots at the close, and those that exercise has given."""
    paid: int
    """The sum of their open prices."""
    left: int
    """How many are in `lots`."""
    gained_profit: int = 0
    """The profit at the settlement price of the lots that exercise has given."""
    exercised: int = 0
    exercise_profit: int = 0
    exercise_fee: int = 0

    def remove(self, volume: int, newest: bool = False) -> list[Lots]:
        """Removes up to `volume` lots, and returns them."""
        if newest:
            self.lots.reverse()
        taken = take(self.lots, volume)
        if newest:
            self.lots.reverse()
        self.left -= opened_lots.volume_of(taken)
        return taken


@dataclass
class SharesMoved:
    """What today's exercises and assignments of one security's options move tomorrow."""

    shares: int = 0
    amount: int = 0
    assigned: list[tuple[Position, int]] = field(default_factory=list)


class Worksheet:
    """The rows and prices of one settlement, and what its steps have found."""

    def __init__(self, ledger: Ledger, prices: Mapping[int, int]) -> None:
        self.ledger = ledger
        self.prices: dict[int, int] = {}
        self.closed: list[ClosedLots] = []
        self.exercises: list[Exercise] = []
        self.deliveries: list[Delivery] = []
        self.shares: dict[int, SharesMoved] = {}
        self.assumptions: list[str] = []
        self.delivery_fee = 0
        self._given = prices
        self._rows: dict[Position, Row] = {}
        self._sides: dict[tuple[int, int, int], list[Row]] = {}
        for _, position in sorted(ledger.positions.items()):
            for close, lots in opened_lots.closed(position):
                self.note_closed(position, close, lots, "trade")
            if position.volume:
                self._add_row(position)

    def _add_row(self, position: Position) -> Row:
        contract, lots = position.contract, deque(opened_lots.held(position))
        paid = sum(each.volume * each.open_price for each in lots)
        row = self._rows[position] = Row(position, lots, position.volume, paid, position.volume)
        rows = self._sides.setdefault((contract.ref, position.side, position.hedge), [])
        rows.append(row)
        rows.sort(key=lambda row: -row.position.date)
        if contract.underlying:
            self.price(contract.underlying)
        if self.price(contract) is None and position.volume:
            self.prices[contract.ref] = position.cost // position.volume
        return row

    def price(self, contract: Contract) -> int | None:
        """The settlement price, or else the last price, or else the previous settlement."""
        if contract.ref not in self.prices:
            price = self._given.get(contract.ref, contract.price(LAST))
            if price is None:
                return None
            self.prices[contract.ref] = price
        return self.prices[contract.ref]

    @property
    def rows(self) -> list[Row]:
        return sorted(self._rows.values(), key=lambda row: row.position.key)

    def contracts(self) -> list[Contract]:
        return list({row.position.contract: None for row in self.rows})

    def sides(self) -> list[list[Row]]:
        """The rows that the next day has as one position, the older lots first in each."""
        return [rows for _, rows in sorted(self._sides.items())]

    def side(self, contract: Contract, side: int, hedge: int) -> list[Row]:
        return self._sides.get((contract.ref, side, hedge), [])

    def under_any_hedge(self, contract: Contract, side: int, first: int = 0) -> Iterator[Row]:
        """An instrument's rows on one side, starting with those of the hedge flag `first`."""
        for hedge in sorted(HEDGES, key=lambda hedge: (hedge != first, hedge)):
            yield from self.side(contract, side, hedge)

    def open(self, future: Contract, side: int, hedge: int, price: int, volume: int) -> Row:
        """Adds lots as if they had been opened today."""
        position = self.ledger.position_for(future, side, OPEN, hedge)
        row = self._rows.get(position) or self._add_row(position)
        row.lots.append(Lots(volume, price, price, position.catalog.trading_day, 0, False))
        row.gained_profit += position.gain(price, self.prices[future.ref]) * volume
        row.volume += volume
        row.left += volume
        row.paid += volume * price
        return row

    def close(
        self, rows: Iterable[Row], volume: int, price: int, cause: Cause, newest: bool = False
    ) -> int:
        """Closes up to `volume` lots of these rows, and says how many there were."""
        left = volume
        for row in rows:
            taken = row.remove(left, newest)
            close = Close(opened_lots.volume_of(taken), price, 0)
            self.note_closed(row.position, close, taken, cause)
            left -= close.volume
        return volume - left

    def note_closed(self, position: Position, close: Close, lots: list[Lots], cause: Cause) -> None:
        contract, price = position.contract, close.price
        # An offset's two premiums cancel out.
        has_premium = contract.is_option and cause == "trade"
        premiums = apportion(contract, price * position.signed_multiple if has_premium else 0, lots)
        for each, premium in zip(lots, premiums, strict=True):
            self.closed.append(
                ClosedLots(
                    *(contract.ref, int(position.direction), position.hedge, each.volume),
                    *(each.open_date, each.open_price, each.trade_id),
                    pre_settlement=pre_settlement(contract, each),
                    price=price,
                    trade_id=close.trade_id,
                    cause=cause,
                    close_profit=days_profit(position, each, price),
                    accumulated_profit=accumulated_profit(position, each, price),
                    premium=premium,
                )
            )


def left_in(rows: Iterable[Row]) -> int:
    return sum(row.left for row in rows)


def apportion(contract: Contract, per_lot: int, lots: Iterable[Lots]) -> Iterator[int]:
    """Each one's part of an amount that is rounded for all the lots together."""
    volume = before = 0
    for each in lots:
        volume += each.volume
        total = contract.round(volume * per_lot)
        yield total - before
        before = total


def pre_settlement(contract: Contract, lots: Lots) -> int:
    return lots.price if lots.older else contract.pre_settlement or 0


def days_profit(position: Position, lots: Lots, price: int) -> int:
    """The profit that moves money today. An option has none, as its premium has moved it."""
    return 0 if position.contract.is_option else position.gain(lots.price, price) * lots.volume


def accumulated_profit(position: Position, lots: Lots, price: int) -> int:
    if position.contract.is_option:
        gain = (price - lots.open_price) * lots.volume * position.signed_multiple
        return position.contract.round(gain)
    return position.gain(lots.open_price, price) * lots.volume


def lots_in_words(volume: int, position: Position) -> str:
    side = "long" if position.side == LONG else "short"
    return f"{volume:,} {side} lot{'' if volume == 1 else 's'} of {position.contract.id}"
