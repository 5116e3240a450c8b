"""One position: an account's lots of one instrument, date, direction and hedge flag."""

from collections import deque
from typing import NamedTuple

from ydproto.enums import Direction, Offset, PositionDate, PositionDirection
from ydproto.generated.day_pb2 import Instrument

PositionKey = tuple[int, PositionDate, PositionDirection, int]
"""Instrument reference, date, direction and hedge flag."""


def position_key(instrument: Instrument, direction: int, offset: int, hedge: int) -> PositionKey:
    """The position that an order adds to or takes from."""
    opening = offset == Offset.OPEN
    today = instrument.use_today_position and (opening or offset == Offset.CLOSE_TODAY)
    long = opening == (direction == Direction.BUY)
    return (
        instrument.ref,
        PositionDate.TODAY if today else PositionDate.HISTORY,
        PositionDirection.LONG if long else PositionDirection.SHORT,
        hedge,
    )


class _Lots(NamedTuple):
    price: int
    margin_per_lot: int
    volume: int


class Position:
    def __init__(self, key: PositionKey, instrument: Instrument) -> None:
        _, self.date, self.direction, self.hedge = key
        self.instrument = instrument
        self.volume = 0
        self.open_frozen = 0
        self.close_frozen = 0
        self.margin = 0
        self.close_profit = 0
        self.cost = 0
        """The sum of price times volume."""
        self.older = 0
        """Lots that pay the ordinary closing fee. Fees take today's first; profit, the oldest."""
        self._lots: deque[_Lots] = deque()
        self._signed_multiple = instrument.multiple * (
            1 if self.direction == PositionDirection.LONG else -1
        )

    @property
    def closable(self) -> int:
        return self.volume - self.close_frozen

    def profit_at(self, price: int) -> int:
        return (price * self.volume - self.cost) * self._signed_multiple

    def older_among(self, volume: int) -> int:
        """For fees: how many of `volume` lots closed now were opened before today."""
        return max(volume - (self.volume - self.older), 0)

    def open(self, price: int, volume: int, margin_per_lot: int) -> None:
        self.volume += volume
        self.cost += price * volume
        self.margin += margin_per_lot * volume
        if self._lots and self._lots[-1][:2] == (price, margin_per_lot):
            volume += self._lots.pop().volume
        self._lots.append(_Lots(price, margin_per_lot, volume))

    def close(self, price: int, volume: int) -> None:
        assert volume <= self.volume
        self.older -= self.older_among(volume)
        self.volume -= volume
        while volume:
            lots = self._lots.popleft()
            taken = min(volume, lots.volume)
            if taken < lots.volume:
                self._lots.appendleft(lots._replace(volume=lots.volume - taken))
            self.cost -= lots.price * taken
            self.margin -= lots.margin_per_lot * taken
            self.close_profit += (price - lots.price) * taken * self._signed_multiple
            volume -= taken
