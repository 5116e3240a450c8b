"""Each conditional order fires once, for a reason, and does not sleep through one.

The reference is the exchange's own series of ticks, whether or not any primary heard them.
"""

from collections import Counter

from tests.simulator.day import QUIET
from tests.simulator.violation import Violation
from ydproto.generated.request_pb2 import HeldOrder, Trigger


class Firing:
    def __init__(self, schedule, exchange):
        self._schedule = schedule
        self._exchange = exchange
        self._lots_sent = Counter()
        self._watching_since = {}
        """By ID and lots sent: how many ticks there had been when that state was committed."""

    def fired(self, change):
        held, is_protection = change.held, change.held.HasField("protection")
        self._lots_sent[held.id] += change.order.volume
        if self._lots_sent[held.id] > (held.protection.filled if is_protection else held.volume):
            raise Violation("fired twice", f"conditional order {held.id}")
        if not held.trigger.on_open and not self._crossing(held, 0):
            raise Violation(
                "fired early", f"no tick has met the condition of conditional order {held.id}"
            )
        kind = "protections" if is_protection else "conditional orders"
        self._schedule.tally[f"{'parked orders' if held.trigger.on_open else kind} fired"] += 1

    def committed(self, day):
        for _, held in day.conditional.by_id.values():
            if held.stage == HeldOrder.WATCHING:
                key = held.id, self._lots_sent[held.id]
                self._watching_since.setdefault(key, self._exchange.tick_count)

    def overdue(self, day, has_past_ticks):
        """For a market that is open. Where no tick is replayed, any may have gone unheard."""
        for _, held in day.conditional.by_id.values():
            since = self._watching_since.get((held.id, self._lots_sent[held.id]))
            if since is None and held.stage != HeldOrder.BEFORE_A_FILL:
                return f"conditional order {held.id} is at stage {HeldOrder.Stage.Name(held.stage)}"
            if since is not None and has_past_ticks and (tick := self._crossing(held, since)):
                return f"tick {tick} met the condition of conditional order {held.id}"
        return None

    def _crossing(self, held, after):
        """The number of the first tick that meets its condition, or 0."""
        high, low, it = float("inf"), 0, held.protection
        if held.HasField("protection"):  # of a long position
            high = high if it.fired == "stop_loss" else it.take_profit
            low = low if it.fired == "take_profit" else it.stop_loss
        elif held.trigger.comparison == Trigger.AT_LEAST:
            high = held.trigger.price
        else:
            low = held.trigger.price
        ticks = (tick for tick in self._exchange.ticks_after(after) if tick.instrument == QUIET.id)
        return next((t.number for t in ticks if t.last and not low < t.last < high), 0)
