"""Commission. It is rounded to a millionth of a yuan for one lot, and then multiplied."""

from collections.abc import Iterable

from mypy_extensions import mypyc_attr

from ydbooks.money.margin import Linear
from ydbooks.reference.contracts import Contract
from ydbooks.reference.terms import Terms, first_given, rows_for
from ydproto.generated.day_pb2 import FeeRate, Rate


def rates_for(layers: Iterable[Terms], contract: Contract, hedge: int) -> FeeRate:
    """An account's fee rates for an instrument: its most specific, or else the instrument's."""
    rows = rows_for(layers, "fee_rate", contract.scopes, hedge)
    instrument = contract.instrument
    return FeeRate(
        open=first_given(rows, "open", instrument.open_fee),
        close=first_given(rows, "close", instrument.close_fee),
        close_today=first_given(rows, "close_today", instrument.close_today_fee),
        exercise=first_given(rows, "exercise", Rate()),
        per_order=next((row.per_order for row in rows if row.per_order), 0),
        per_cancel=next((row.per_cancel for row in rows if row.per_cancel), 0),
    )


@mypyc_attr(serializable=True)
class Fees:
    """An account's commission on one instrument, under one hedge flag."""

    __slots__ = ("_close", "_close_today", "exercise", "opens", "per_cancel", "per_order")

    def __init__(self, rates: FeeRate, contract: Contract) -> None:
        multiple = contract.multiple
        to_open = Linear(rates.open, multiple)
        self.opens = [to_open, Linear(Rate(), 0) if contract.rules.sell_open_is_free else to_open]
        """The fee for opening, by direction."""
        self._close = Linear(rates.close, multiple)
        self._close_today = Linear(rates.close_today, multiple)
        self.exercise = Linear(rates.exercise, multiple).per_lot(contract.strike)
        """The fee for exercising one lot."""
        self.per_order, self.per_cancel = rates.per_order, rates.per_cancel

    def to_close(self, price: int, today: int, older: int) -> int:
        """The fee for closing so many of today's lots and so many older ones."""
        return today * self._close_today.per_lot(price) + older * self._close.per_lot(price)
