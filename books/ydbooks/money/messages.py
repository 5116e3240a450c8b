"""The count of an account's messages on one instrument, and the fee for them."""

from collections.abc import Iterable, Sequence

from mypy_extensions import mypyc_attr

from ydbooks.order import NORMAL, QUOTE_SIDE
from ydbooks.reference.contracts import Contract
from ydbooks.reference.terms import Terms, first_given, rows_for
from ydproto.enums import OrderFlag
from ydproto.generated.day_pb2 import MessageRate
from ydproto.units import RATE_SCALE, round_to

WORST_CASE = {NORMAL: 2, QUOTE_SIDE: 2, int(OrderFlag.REQUEST_FOR_QUOTE): 1}
"""The most messages that one request can count for, by order flag."""

_FLAGS = max(WORST_CASE) + 1


@mypyc_attr(serializable=True)
class Messages:
    """An account's message counts on one instrument, with their limit and their fee.

    They are kept by order flag, so that the result is the same whenever an exemption comes.
    """

    __slots__ = ("_unit", "bands", "exempt_above", "fee", "filled", "finished", "most", "working")

    def __init__(self, rates: Sequence[MessageRate], unit: int) -> None:
        self._unit = unit
        self.bands: dict[int, list[tuple[int, int]]] = {}
        """The fee's bands by rising order-to-trade ratio: start and fee, the highest first."""
        for rate in sorted(rates, key=lambda rate: (rate.order_trade_ratio, -rate.messages)):
            self.bands.setdefault(rate.order_trade_ratio, []).append((rate.messages, rate.fee))
        self.working = [0] * _FLAGS
        """The number of working orders, by flag."""
        self.finished = [0] * _FLAGS
        """The messages of finished orders, by flag."""
        self.filled = [0] * _FLAGS
        """The number of orders with at least one fill, by flag."""
        self.fee = self.most = 0
        self.exempt_above = _FLAGS

    def read_limits(self, layers: Iterable[Terms], contract: Contract) -> None:
        rows = rows_for(layers, "message_limit", contract.scopes)
        self.most = first_given(rows, "max_messages", 0)
        self.exempt_above = first_given(rows, "exempt_above_flag", _FLAGS)

    def worst_case(self, flag: int) -> int:
        return WORST_CASE[flag] if flag <= self.exempt_above else 0

    def totals(self) -> tuple[int, int]:
        """The most messages that the orders so far can count for, and the filled orders."""
        count = filled = 0
        for flag, worst in WORST_CASE.items():
            if flag <= self.exempt_above:
                count += self.finished[flag] + worst * self.working[flag]
                filled += self.filled[flag]
        return count, filled

    def would_pass_limit(self, more: int) -> bool:
        return bool(more and self.most and self.totals()[0] + more > self.most)

    def fee_with(self, more: int) -> int:
        """The day's fee if there were `more` messages."""
        count, filled = self.totals()
        count += more
        chosen: list[tuple[int, int]] = []
        for ratio, bands in self.bands.items():
            if not chosen or ratio_exceeds(count, filled, ratio):
                chosen = bands
        fee = 0
        for start, each in chosen:
            if count > start:
                fee += (count - start) * each
                count = start
        return round_to(fee, self._unit)

    def recharge(self) -> int:
        """Recomputes the fee, and returns the change."""
        before, self.fee = self.fee, self.fee_with(0)
        return self.fee - before


def ratio_exceeds(messages: int, filled: int, ratio: int) -> bool:
    """True if the order-to-trade ratio, messages over filled orders less one, exceeds `ratio`."""
    messages, filled = max(messages, 1), max(filled, 1)
    return (messages - filled) * RATE_SCALE > ratio * filled
