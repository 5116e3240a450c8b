"""Commission. It is rounded to a millionth of a yuan for one lot, and then multiplied."""

from collections.abc import Iterable

from mypy_extensions import mypyc_attr

from ydbooks.contracts import Contract
from ydbooks.terms import Terms, first_given, rows_for
from ydbooks.ticket import SELL
from ydproto.generated.day_pb2 import FeeRate, Rate
from ydproto.units import times


def rates_for(layers: Iterable[Terms], contract: Contract, hedge: int) -> FeeRate:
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
    __slots__ = ("_close", "_close_today", "_opens", "exercise", "per_cancel", "per_order")

    def __init__(self, rates: FeeRate, contract: Contract) -> None:
        def plain(rate: Rate) -> tuple[int, int]:
            return rate.by_money * contract.multiple, rate.by_volume

        self._opens = [plain(rates.open)] * 2
        if contract.rules.sell_open_is_free:
            self._opens[SELL] = 0, 0
        self._close, self._close_today = plain(rates.close), plain(rates.close_today)
        self.exercise = _per_lot(plain(rates.exercise), contract.strike)
        """For one lot."""
        self.per_order, self.per_cancel = rates.per_order, rates.per_cancel

    def to_open(self, direction: int, price: int) -> int:
        """For one lot."""
        return _per_lot(self._opens[direction], price)

    def to_close(self, price: int, today: int, older: int) -> int:
        return today * _per_lot(self._close_today, price) + older * _per_lot(self._close, price)


def _per_lot(rate: tuple[int, int], price: int) -> int:
    return times(price, rate[0]) + rate[1]
