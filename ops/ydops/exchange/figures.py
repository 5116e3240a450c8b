"""An instrument's figures for the day: those of a recorded market, plus what is matched here."""

from ydops.exchange.listing import Listing
from ydops.tables.ticks import TickRow
from ydproto.generated.seat_pb2 import Tick
from ydproto.units import to_float


class Figures:
    def __init__(self, listing: Listing) -> None:
        self.last: int | None = None
        self._listing = listing
        self._volume = 0
        self._value = 0  # price x volume
        self._opened = 0
        self._high: int | None = None
        self._low: int | None = None
        self._recorded: TickRow | None = None

    @property
    def reference(self) -> int | None:
        return self.last if self.last is not None else self._listing.pre_settlement

    def count(self, price: int, volume: int, opened: int) -> None:
        self._volume += volume
        self._value += price * volume
        self._opened += opened

    def mark(self, price: int) -> None:
        self.last = price
        if self._high is None or price > self._high:
            self._high = price
        if self._low is None or price < self._low:
            self._low = price

    def follow(self, row: TickRow) -> None:
        self._recorded = row
        if row.last is not None:
            self.last = row.last

    def write(self, tick: Tick) -> None:
        """Brings the instrument's previous tick up to date."""
        if self.last is not None:
            tick.last = self.last
        tick.volume = self._volume
        tick.turnover = to_float(self._value * self._listing.multiple)
        if self._volume:
            tick.average = self._value // self._volume
        if self._high is not None and self._low is not None:
            tick.high, tick.low = self._high, self._low
        interest = self._listing.pre_open_interest
        if row := self._recorded:
            self._add_recorded(tick, row)
            interest = interest if row.open_interest is None else row.open_interest
        interest += self._opened
        tick.open_interest = interest if 0 < interest < 2**63 else 0

    def _add_recorded(self, tick: Tick, row: TickRow) -> None:
        tick.volume += row.volume
        tick.turnover += to_float(row.turnover or 0)
        if row.high is not None:
            tick.high = row.high if self._high is None else max(row.high, self._high)
        if row.low is not None:
            tick.low = row.low if self._low is None else min(row.low, self._low)
        if row.average:
            # CTP records the average times the multiple, except at CZCE.
            readings = row.average, row.average // self._listing.multiple
            near = self.last or row.average
            tick.average = min(readings, key=lambda price: abs(price - near))
