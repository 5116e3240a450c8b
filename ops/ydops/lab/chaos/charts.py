"""Faults, roles and order latency on one time axis, as inline SVG."""

import math
from collections.abc import Iterator, Sequence
from html import escape

from ydops.lab.chaos.results import Fault, Plot
from ydops.lab.chaos.watch import Change

ROLES = ("primary", "standby", "arbiter", "candidate", "rebuilding")
"""Any other is drawn as down."""

_LEFT, _ROW, _PLOT_HEIGHT = 62, 20, 130
_LOWEST_MS = 1.0
_MAX_MARKS = 600
"""In one row. Beyond it, the shortest are left out."""


class Chart:
    def __init__(self, plot: Plot, origin: float, width: int) -> None:
        self._plot = plot
        self._origin = origin
        self._width = width

    def draw(self, faults: Sequence[Fault], changes: Sequence[Change]) -> str:
        nodes = sorted({change.node for change in changes}, key=lambda name: (len(name), name))
        top = (len(nodes) + 1) * _ROW + 12
        parts = [*self._faults(faults, top), *self._latency(top), *self._ticks(top + _PLOT_HEIGHT)]
        for row, node in enumerate(nodes, 1):
            parts += self._roles(node, [c for c in changes if c.node == node], row * _ROW)
        box = f"0 0 {self._width} {top + _PLOT_HEIGHT + 22}"
        label = "Faults, roles and order latency over time"
        return f'<svg viewBox="{box}" role="img" aria-label="{label}">{"".join(parts)}</svg>'

    def _x(self, at: float) -> float:
        share = (at - self._plot.start) / max(self._plot.end - self._plot.start, 1e-3)
        return round(_LEFT + min(max(share, 0), 1) * (self._width - _LEFT - 16), 1)

    def _bar(self, style: str, start: float, end: float, y: int, height: int, tip: str) -> str:
        x, width = self._x(start), max(self._x(end) - self._x(start), 0.6)
        place = f'x="{x}" y="{y}" width="{width:.1f}" height="{height}"'
        return f'<rect class="{style}" {place}><title>{escape(tip)}</title></rect>'

    def _faults(self, faults: Sequence[Fault], top: int) -> Iterator[str]:
        yield _text(_LEFT - 6, 13, "faults", "end")
        start, end = self._plot.start, self._plot.end
        shown = [(n, f) for n, f in enumerate(faults, 1) if start <= f.at <= end]
        free_from = 0.0
        for number, fault in sorted(shown, key=lambda pair: -pair[1].gap_ms)[:_MAX_MARKS]:
            yield self._bar("fault", fault.at, fault.at, 2, _ROW - 4, f"{number}. {fault.what}")
        for number, fault in shown if len(shown) < 80 else ():
            x = self._x(fault.at)
            yield f'<path class="onset" d="M{x} {top}v{_PLOT_HEIGHT}"/>'
            if x >= free_from:
                free_from = x + 20
                yield _text(x + 3, 13, str(number), "start")

    def _roles(self, node: str, changes: Sequence[Change], y: int) -> Iterator[str]:
        yield _text(_LEFT - 6, y + 13, node, "end")
        start, end = self._plot.start, self._plot.end
        ends = [*(change.at for change in changes[1:]), end]
        spells = [(c, e) for c, e in zip(changes, ends, strict=True) if e > start and c.at < end]
        for change, until in sorted(spells, key=lambda s: s[0].at - s[1])[:_MAX_MARKS]:
            style = change.role if change.role in ROLES else "down"
            epoch = "" if change.epoch is None else f", epoch {change.epoch}"
            tip = f"{change.role}{epoch}: {change.why[:120]}"
            yield self._bar(style, change.at, until, y, _ROW - 3, tip)
            room = self._x(until) - self._x(change.at)
            if change.role == "primary" and room > 22:
                words = f"epoch {change.epoch}" if room > 64 else str(change.epoch)
                yield _text(self._x(change.at) + 3, y + 13, words, "start", "inside")

    def _latency(self, top: int) -> Iterator[str]:
        samples = self._plot.samples
        decades = math.ceil(math.log10(max([1000.0, *(s.worst_ms for s in samples)])))

        def y(ms: float) -> float:
            return round(top + _PLOT_HEIGHT * (1 - math.log10(max(ms, _LOWEST_MS)) / decades), 1)

        for ms in (10**power for power in range(decades + 1)):
            yield f'<path class="grid" d="M{_LEFT} {y(ms)}H{self._x(self._plot.end)}"/>'
            label = f"{ms} ms" if ms < 1000 else f"{ms // 1000} s"
            yield _text(_LEFT - 6, y(ms) + 4, label, "end")
        worst = "".join(f"M{self._x(s.at)} {y(s.worst_ms)}V{y(s.median_ms)}" for s in samples)
        median = "".join(f"M{self._x(s.at)} {y(s.median_ms)}h0" for s in samples)
        yield f'<path class="worst" d="{worst}"/><path class="median" d="{median}"/>'

    def _ticks(self, y: int) -> Iterator[str]:
        start, end = self._plot.start - self._origin, self._plot.end - self._origin
        least = max(end - start, 1e-3) * 90 / self._width
        unit = 10 ** math.floor(math.log10(least))
        step = next(unit * times for times in (1, 2, 5, 10) if unit * times >= least)
        for number in range(math.ceil(start / step), math.floor(end / step) + 1):
            yield _text(self._x(self._origin + number * step), y + 16, f"{number * step:g} s")


def _text(x: float, y: float, words: str, anchor: str = "middle", style: str = "") -> str:
    place = f'x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"'
    return f'<text class="{style}" {place}>{escape(words)}</text>'
