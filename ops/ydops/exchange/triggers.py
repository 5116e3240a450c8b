"""The orders that the exchange holds until an instrument's last price reaches their trigger."""

from sortedcontainers import SortedList

from ydops.exchange import audit
from ydproto.enums import Direction, TriggerType


class Triggers:
    def __init__(self) -> None:
        # By sign: 1 waits for a rise and -1 for a fall. Each entry is (price x sign, sys_id).
        self.waiting: dict[int, SortedList[tuple[int, int]]] = {}

    def add(self, terms: audit.Order) -> None:
        sign, entry = _entry(terms)
        self.waiting.setdefault(sign, SortedList()).add(entry)

    def remove(self, terms: audit.Order) -> None:
        sign, entry = _entry(terms)
        self.waiting[sign].remove(entry)

    def take_due(self, last: int) -> list[int]:
        """The sys_ids of those that fire at this price, oldest first."""
        due = []
        for sign, waiting in self.waiting.items():
            while waiting and waiting[0][0] <= last * sign:
                due.append(waiting.pop(0)[1])
        due.sort()
        return due


def _entry(terms: audit.Order) -> tuple[int, tuple[int, int]]:
    rises = (terms.trigger_type == TriggerType.STOP_LOSS) == (terms.direction == Direction.BUY)
    sign = 1 if rises else -1
    return sign, (audit.units(terms.trigger_price) * sign, terms.sys_id)
