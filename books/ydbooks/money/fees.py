"""Commission. It is rounded to the fen for each trade; before rules 3, to a millionth a lot."""

from collections.abc import Iterable

from mypy_extensions import mypyc_attr

from ydbooks.money.margin import Linear
from ydbooks.reference.contracts import Contract
from ydbooks.reference.terms import Terms, first_given, rows_for
from ydproto.generated.day_pb2 import FeeRate, Rate
from ydproto.units import round_to


def rates_for(layers: Iterable[Terms], contract: Contract, hedge: int) -> FeeRate:
    """An account's fee rates for an instrument: its most specific, or else the instrument's."""
    rows = rows_for(layers, "fee_rate", contract.scopes, hedge)
    instrument = contract.instrument
    return FeeRate(
        open=first_given(rows, "open", instrument.open_fee),
        close=first_given(rows, "close", instrument.close_fee),
        close_today=first_given(rows, "close_today", instrument.close_today_fee),
        exercise=first_given(rows, "exercise", Rate()),
        delivery=first_given(rows, "delivery"),
        per_order=next((row.per_order for row in rows if row.per_order), 0),
        per_cancel=next((row.per_cancel for row in rows if row.per_cancel), 0),
    )


@mypyc_attr(serializable=True)
class Fees:
    """An account's commission on one instrument, under one hedge flag."""

    __slots__ = (
        "_close", "_close_today", "_delivery", "_exercise", "_strike", "_unit", "exercise", "opens",
        "per_cancel", "per_order",
    )  # fmt: skip

    def __init__(self, rates: FeeRate, contract: Contract) -> None:
        multiple = contract.multiple
        self._unit, self._strike = contract.unit, contract.strike
        to_open = Linear(rates.open, multiple)
        self.opens = [to_open, Linear(Rate(), 0) if contract.rules.sell_open_is_free else to_open]
        """The fee for opening, by direction."""
        self._close = Linear(rates.close, multiple)
        self._close_today = Linear(rates.close_today, multiple)
        self._delivery = Linear(rates.delivery, multiple) if rates.HasField("delivery") else None
        self._exercise = Linear(rates.exercise, multiple)
        self.exercise = self._exercise.per_lot(contract.strike)
        """The fee for exercising one lot, before it is rounded."""
        self.per_order = contract.round(rates.per_order)
        self.per_cancel = contract.round(rates.per_cancel)

    def to_open(self, direction: int, price: int, lots: int) -> int:
        return round_to(self._unrounded(self.opens[direction], price, lots), self._unit)

    def to_close(self, price: int, today: int, older: int) -> int:
        """The fee for closing so many of today's lots and so many older ones."""
        fee = self._unrounded(self._close_today, price, today)
        return round_to(fee + self._unrounded(self._close, price, older), self._unit)

    def to_exercise(self, lots: int) -> int:
        return round_to(self._unrounded(self._exercise, self._strike, lots), self._unit)

    def to_deliver(self, price: int, lots: int) -> int | None:
        """The fee for a future that ends in cash, or None if no rate is known."""
        if self._delivery is None:
            return None
        return round_to(self._unrounded(self._delivery, price, lots), self._unit)

    def _unrounded(self, rate: Linear, price: int, lots: int) -> int:
        return lots * rate.per_lot(price) if self._unit == 1 else rate.rounded_down(price, lots)
