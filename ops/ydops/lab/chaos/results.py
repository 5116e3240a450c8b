"""What a scenario leaves for the terminal, the JSON and the report. Times are monotonic seconds."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from operator import attrgetter

import msgspec

from ydops.lab.chaos.monitor import Change, Growth
from ydops.lab.load import Load
from ydops.lab.promises import Verdict

SAMPLES = 400
"""The most samples in one plot, however long the run."""

_CLOSE_UPS = 12
_LEGIBLE_SECONDS = 30
_MARGIN_SECONDS = 0.5


class Fault(msgspec.Struct):
    what: str
    at: float
    healed_at: float | None = None
    gap_ms: float = 0.0


class Sample(msgspec.Struct):
    """The latency of the orders that were sent in one slice of time."""

    at: float
    median_ms: float
    worst_ms: float


class Result(Verdict):
    name: str
    about: str
    seed: int
    network: str
    seconds: float
    faults: int
    failovers: int
    gap_ms: float
    problems: list[str]
    """What failed beside the promises: a wrong outcome, a missing fault, or logs that differ."""
    notes: list[str]
    evidence: str | None = None
    mode: str = ""
    """Send-first or commit-first, or empty for a staging cluster."""
    growth: list[Growth] = msgspec.field(default_factory=list)

    @property
    def title(self) -> str:
        return f"{self.name} ({self.mode})" if self.mode else self.name


@dataclass
class Plot:
    start: float
    end: float
    samples: list[Sample] = field(default_factory=list)


@dataclass
class Timeline:
    whole: Plot
    faults: list[Fault]
    changes: list[Change]
    close_ups: list[tuple[Fault, Plot]] = field(default_factory=list)


def samples(load: Load, start: float, end: float, width: float) -> list[Sample]:
    slices: defaultdict[int, list[float]] = defaultdict(list)
    for trader in load.traders:
        first, last = (
            bisect_left(trader.calls, t, key=attrgetter("sent_at")) for t in (start, end)
        )
        for call in trader.calls[first:last]:
            if call.answered_at and not call.is_cancel:
                slices[int((call.sent_at - start) / width)].append(call.answered_at - call.sent_at)
    return [
        Sample(start + (number + 0.5) * width, waits[len(waits) // 2] * 1000, waits[-1] * 1000)
        for number in sorted(slices)
        for waits in [sorted(slices[number])]
    ]


def plot(load: Load, start: float, end: float) -> Plot:
    return Plot(start, end, samples(load, start, end, max(0.02, (end - start) / SAMPLES)))


def measure(timeline: Timeline, load: Load) -> None:
    """Fills in the plots, and each fault's gap."""
    start, end = timeline.whole.start, timeline.whole.end
    timeline.whole = plot(load, start, end)
    times = [trader.answer_times() for trader in load.regulars]
    for fault in timeline.faults:
        fault.gap_ms = _gap_ms(times, fault.at, fault.healed_at or end)
    if end - start > _LEGIBLE_SECONDS:
        worst = sorted(timeline.faults, key=attrgetter("gap_ms"))[-_CLOSE_UPS:]
        for fault in sorted(worst, key=attrgetter("at")):
            until = min(end, (fault.healed_at or end) + _MARGIN_SECONDS)
            since = max(start, fault.at - _MARGIN_SECONDS)
            timeline.close_ups.append((fault, plot(load, since, until)))


def _gap_ms(times: Iterable[Sequence[float]], start: float, end: float) -> float:
    spans = (t[max(0, bisect_left(t, start) - 1) : bisect_left(t, end)] for t in times)
    waits = (after - before for span in spans for before, after in pairwise(span))
    return round(max(waits, default=0.0) * 1000, 1)
