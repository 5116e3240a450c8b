"""The count of an account's messages on one instrument, and the fee for them."""

from collections.abc import Iterable, Sequence

from mypy_extensions import mypyc_attr

from ydbooks.order import NORMAL, QUOTE_SIDE
from ydbooks.reference.contracts import Contract
from ydbooks.reference.terms import Terms, first_given, rows_for
from ydproto.enums import OrderFlag
from ydproto.generated.day_pb2 import MessageRate
from ydproto.units import RATE_SCALE

WORST_CASE = {NORMAL: 2, QUOTE_SIDE: 2, int(OrderFlag.REQUEST_FOR_QUOTE): 1}
"""The messages that something with this flag can come to."""

_FLAGS = max(WORST_CASE) + 1


@mypyc_attr(serializable=True)
class Messages:
    """Counted by order flag, so that the result is the same whenever an exemption comes."""

    __slots__ = ("bands", "exempt_above", "fee", "filled", "finished", "most", "working")

    def __init__(self, rates: Sequence[MessageRate]) -> None:
        self.bands: dict[int, list[tuple[int, int]]] = {}
        """By order-to-trade ratio, rising: each band's start and fee, from the highest band."""
        for rate in sorted(rates, key=lambda rate: (rate.order_trade_ratio, -rate.messages)):
            self.bands.setdefault(rate.order_trade_ratio, []).append((rate.messages, rate.fee))
        self.working = [0] * _FLAGS
        """Orders."""
        self.finished = [0] * _FLAGS
        """Messages."""
        self.filled = [0] * _FLAGS
        """Orders with at least one fill."""
        self.fee = self.most = 0
        self.exempt_above = _FLAGS

    def read_limits(self, layers: Iterable[Terms], contract: Contract) -> None:
        rows = rows_for(layers, "message_limit", contract.scopes)
        self.most = first_given(rows, "max_messages", 0)
        self.exempt_above = first_given(rows, "exempt_above_flag", _FLAGS)

    def worst_case(self, flag: int) -> int:
        return WORST_CASE[flag] if flag <= self.exempt_above else 0

    def totals(self) -> tuple[int, int]:
        """Messages at the worst, and filled orders."""
        count = filled = 0
        for flag, worst in WORST_CASE.items():
            if flag <= self.exempt_above:
                count += self.finished[flag] + worst * self.working[flag]
                filled += self.filled[flag]
        return count, filled

    def would_pass_limit(self, more: int) -> bool:
        return bool(more and self.most and self.totals()[0] + more > self.most)

    def fee_with(self, more: int) -> int:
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
        return fee

    def recharge(self) -> int:
        """Gives the change in the fee."""
        before, self.fee = self.fee, self.fee_with(0)
        return self.fee - before


def ratio_exceeds(messages: int, filled: int, ratio: int) -> bool:
    """The order-to-trade ratio is messages over filled orders, less one."""
    messages, filled = max(messages, 1), max(filled, 1)
    return (messages - filled) * RATE_SCALE > ratio * filled
