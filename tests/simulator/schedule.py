"""Virtual time, and the only source of chance."""

import random
from collections import Counter
from heapq import heappop, heappush

from ydcluster.consensus.timing import Timing

HEARTBEAT = 50
TIMEOUT = 4 * HEARTBEAT  # the least that a configuration allows, as idle heartbeats cost the most


class Schedule:
    def __init__(self, seed, trace):
        self.now = 0
        self.dice = random.Random(seed)
        self.tally = Counter()
        self.trace = trace
        """Takes each line of the run's story; None when nobody reads it."""
        self.timing = Timing(HEARTBEAT, TIMEOUT, 2 * TIMEOUT, self.dice.choice([120, 300, 2000]))
        self._random = self.dice.random
        self._events = []
        self._count = 0

    def chance(self, probability):
        return self._random() < probability

    def between(self, least, most):
        return least + int(self._random() * (most - least + 1))

    def after(self, delay, action, *arguments):
        self._count += 1
        heappush(self._events, (self.now + delay, self._count, action, arguments))

    def run_for(self, duration):
        events, end = self._events, self.now + duration
        while events and events[0][0] <= end:
            self.now, _, action, arguments = heappop(events)
            action(*arguments)
        self.now = end

    def say(self, text):
        if self.trace:
            self.trace(f"{self.now:5} {text}")
