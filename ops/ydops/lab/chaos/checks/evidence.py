"""The clients' and the operator's records, lined up with the exchange's audit log.

A place in the audit log is the number of lines before it. Places order what the exchange saw, and
this process's monotonic clock orders what was asked and answered. Nothing relates the two but
cause and effect.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate
from operator import itemgetter

import msgspec

from ydops.exchange import audit
from ydops.lab.calls import Call
from ydops.lab.promises import placed_by
from ydops.lab.stories import Story

DEPOSIT, WITHDRAWAL, STOP, LIFT = "deposit", "withdrawal", "stop", "lift"


class Act(msgspec.Struct):
    """The operator's record of one request."""

    kind: str
    account: str
    amount: float
    sent_at: float
    sent_place: int
    answered_at: float | None = None
    answered_place: int = 0
    error_no: int = 0

    @property
    def is_done(self) -> bool:
        return self.answered_at is not None and not self.error_no


class Evidence:
    def __init__(
        self,
        stories: Sequence[Story],
        events: Sequence[audit.Event],
        acts: Sequence[Act],
        balances: Mapping[str, float],
    ) -> None:
        """`balances` are the accounts' at the start of the day."""
        self.stories, self.events, self.acts, self.balances = stories, events, acts, balances
        calls = {
            (story.account, order.local_id): call
            for story in stories
            for call, order in placed_by(story)
        }
        self.calls: dict[int, Call] = {
            place: calls[line.account, line.local_id]
            for place, line in enumerate(events)
            if isinstance(line, audit.Order) and (line.account, line.local_id) in calls
        }
        """By the place of the order that each led to."""
        answered = sorted(
            (call.answered_at, place)
            for place, call in self.calls.items()
            if call.is_order and call.answered_at is not None
        )
        self._answer_times = [time for time, _ in answered]
        self._heard = [0, *accumulate((place for _, place in answered), max)]
        self._prices = _last_prices(events)

    def heard_by(self, time: float) -> int:
        """The place up to which the cluster had heard the exchange before that time, for certain.

        A seat tells ticks and reports in order, so an answer shows that all before it was heard."""
        return self._heard[bisect_left(self._answer_times, time)]

    def prices_between(self, instrument: str, start: int, end: int) -> list[float | None]:
        """Each last price that it had from one place to the other. None is for none yet."""
        series = self._prices.get(instrument, [])
        first, last = (bisect_right(series, p - 1, key=itemgetter(0)) for p in (start, end))
        return [series[first - 1][1] if first else None, *(p for _, p in series[first:last])]

    def final_prices(self) -> dict[str, float]:
        return {instrument: series[-1][1] for instrument, series in self._prices.items()}


def _last_prices(events: Sequence[audit.Event]) -> dict[str, list[tuple[int, float]]]:
    """By instrument, each new last price with the place of its line."""
    series: defaultdict[str, list[tuple[int, float]]] = defaultdict(list)
    tick, tick_ends = None, 0
    for place, line in enumerate(events):
        if isinstance(line, audit.Trade):
            series[line.instrument].append((place, line.price))
        elif isinstance(line, audit.Tick) and line.last is not None:
            tick, tick_ends = (line.instrument, line.last), place + line.follows
        # A tick's own price comes after those of the trades that it caused.
        if tick and place <= tick_ends:
            series[tick[0]].append((place, tick[1]))
    return series
