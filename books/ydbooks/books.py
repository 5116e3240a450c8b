"""One account's money and positions."""

from collections.abc import Mapping

import msgspec

from ydbooks.positions import Position, PositionKey, position_key
from ydproto.enums import FINAL_STATUSES, Offset, PositionDate, PositionDirection
from ydproto.generated.day_pb2 import Instrument, PrePosition


# Kept from the garbage collector, whose pauses would otherwise grow with the working orders.
class Reservation(msgspec.Struct, gc=False):
    """What one order holds: money if it opens, lots if it closes."""

    position: Position
    opening: bool
    margin_per_lot: int
    fee_per_lot: int
    lots: int = 0
    filled: int = 0
    """By trade reports, which come apart from order reports, and in either order."""


class Books:
    def __init__(self, balance: int) -> None:
        self.balance = balance
        # As in YD, these two include what working orders have reserved.
        self.margin = 0
        self.commission = 0
        self.close_profit = 0
        self.positions: dict[PositionKey, Position] = {}

    @property
    def available(self) -> int:
        return self.balance + self.close_profit - self.commission - self.margin

    def usable(self, position_profit: int) -> int:
        return self.available + min(position_profit, 0)

    def position_profit(self, last_prices: Mapping[int, int]) -> int:
        """An instrument with no last price is valued at cost."""
        profit = 0
        for key, position in self.positions.items():
            if position.volume and key[0] in last_prices:
                profit += position.profit_at(last_prices[key[0]])
        return profit

    def carry_over(self, instrument: Instrument, lots: PrePosition) -> None:
        key = (instrument.ref, PositionDate.HISTORY, PositionDirection(lots.direction), lots.hedge)
        position = self._position(key, instrument)
        position.open(lots.price, lots.volume, lots.margin_per_lot)
        position.older += lots.volume
        self.margin += lots.margin_per_lot * lots.volume

    def reservation(
        self,
        instrument: Instrument,
        direction: int,
        offset: int,
        hedge: int,
        margin_per_lot: int,
        fee_per_lot: int,
    ) -> Reservation:
        """It holds nothing until `update` is called."""
        position = self._position(position_key(instrument, direction, offset, hedge), instrument)
        return Reservation(position, offset == Offset.OPEN, margin_per_lot, fee_per_lot)

    def update(self, held: Reservation, status: int, volume: int, traded: int) -> None:
        """Follow an order report. Filled lots stay reserved until their trade is booked."""
        may_fill = traded if status in FINAL_STATUSES else volume
        self._hold(held, max(may_fill - held.filled, 0))

    def fill(
        self, held: Reservation, price: int, volume: int, commission: int, margin_per_lot: int
    ) -> None:
        held.filled += volume
        self._hold(held, max(held.lots - volume, 0))
        position = held.position
        margin, close_profit = position.margin, position.close_profit
        if held.opening:
            position.open(price, volume, margin_per_lot)
        else:
            position.close(price, volume)
        self.margin += position.margin - margin
        self.close_profit += position.close_profit - close_profit
        self.commission += commission

    def _hold(self, held: Reservation, lots: int) -> None:
        change, held.lots = lots - held.lots, lots
        if held.opening:
            held.position.open_frozen += change
            self.margin += change * held.margin_per_lot
            self.commission += change * held.fee_per_lot
        else:
            held.position.close_frozen += change

    def _position(self, key: PositionKey, instrument: Instrument) -> Position:
        if key not in self.positions:
            self.positions[key] = Position(key, instrument)
        return self.positions[key]
