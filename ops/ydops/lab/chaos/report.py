"""The report: one HTML page that needs no other file, no script and no network."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

from ydops.lab.chaos.monitor import Change
from ydops.lab.chaos.results import Fault, Plot, Result, Timeline
from ydproto.errors import SetupError

_MAX_FAULTS = 500

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1040px; margin: 2em auto; padding: 0 1em; }
h2 { margin: 2em 0 .2em; border-top: 1px solid #d5dae1; padding-top: 1em; }
p { margin: .4em 0; } a { color: #1f5fa8; } summary { cursor: pointer; margin: .5em 0; }
table { border-collapse: collapse; width: 100%; margin: .6em 0; font-size: 14px; }
th, td { text-align: left; padding: 3px 10px 3px 0; border-bottom: 1px solid #e8ebef;
         vertical-align: top; overflow-wrap: anywhere; font-variant-numeric: tabular-nums; }
.good { color: #16703c; } .bad { color: #b3261e; font-weight: 600; }
svg { width: 100%; } text { font-size: 11px; fill: #566070; } .inside { fill: #fff; }
.close-ups { display: grid; grid-template-columns: 1fr 1fr; gap: 0 1.5em; font-size: 13px; }
.key { font-size: 13px; color: #566070; }
.key i { display: inline-block; width: .9em; height: .9em; margin: 0 .3em -.1em .9em; }
.primary { fill: #1f5fa8; background: #1f5fa8; } .standby { fill: #a9c8ea; background: #a9c8ea; }
.arbiter { fill: #c9ced6; background: #c9ced6; } .candidate { fill: #e3a008; background: #e3a008; }
.rebuilding { fill: #9a6fc4; background: #9a6fc4; } .down { fill: #e58b84; background: #e58b84; }
.fault { fill: #b3261e; stroke: #b3261e; } .grid { stroke: #e8ebef; }
.onset { stroke: #b3261e; stroke-dasharray: 2 3; opacity: .5; }
.worst { stroke: #8fb0d6; stroke-width: 1.5; }
.median { stroke: #16406f; stroke-width: 3; stroke-linecap: round; }
"""

ROLES = ("primary", "standby", "arbiter", "candidate", "rebuilding")
"""The roles that have a colour. Any other is drawn as down."""
_LEFT, _ROW, _PLOT_HEIGHT = 62, 20, 130
_LOWEST_MS = 1.0
_MAX_MARKS = 600
"""The most marks in one row. Beyond that, the shortest are left out."""


def check_path(path: Path) -> None:
    """Refuses a path that cannot be written, before a run that may be long."""
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise SetupError(f"Cannot write the report to {path}.\nName a file in a writable folder.")


def write(path: Path, done: Sequence[tuple[Result, Timeline]]) -> None:
    try:
        path.write_text("\n".join(_page(done)), encoding="utf-8", errors="replace")
    except OSError as error:
        raise SetupError(f"Cannot write the report to {path}: {error.strerror}.") from None


def figures(result: Result) -> str:
    return (
        f"in {result.seconds:g} s: faults {result.faults:,}, failovers {result.failovers:,}, "
        f"orders {result.orders:,}, trades {result.trades:,}, lost {result.lost}, "
        f"duplicated {result.duplicated}, unanswered {result.unanswered}, "
        f"longest gap {result.gap_ms:,.0f} ms"
    )


def _page(done: Sequence[tuple[Result, Timeline]]) -> Iterator[str]:
    results = [result for result, _ in done]
    passed = sum(result.passed for result in results)
    yield '<!doctype html><html lang="en"><meta charset="utf-8"><title>Chaos report</title>'
    yield f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
    headline = _judged(passed == len(results), f"{passed} of {len(results)} passed")
    yield f"<h1>Chaos report: {headline}</h1>"
    yield "<p>Checked from the clients' own records and the exchange's audit log. A gap is the "
    yield "longest that one account waited between two answered orders.</p>"
    yield from _table(
        ("Scenario", "Result", "Seconds", "Faults", "Failovers", "Orders", "Gap (ms)"),
        (
            [
                f'<a href="#s{number}">{escape(r.title)}</a>',
                _judged(r.passed, "passed" if r.passed else "FAILED"),
                *(f"{n:,.0f}" for n in (r.seconds, r.faults, r.failovers, r.orders, r.gap_ms)),
            ]
            for number, r in enumerate(results)
        ),
    )
    for number, (result, timeline) in enumerate(done):
        yield f'<h2 id="s{number}">{escape(result.title)}: '
        yield f"{_judged(result.passed, 'passed' if result.passed else 'FAILED')}</h2>"
        yield from _scenario(result, timeline)
        yield from _faults(timeline)
    yield "</html>"


def _scenario(result: Result, timeline: Timeline) -> Iterator[str]:
    facts = f"Seed {result.seed}, network: {result.network}. Done {figures(result)}."
    evidence = [f"The evidence is in {result.evidence}"] if result.evidence else []
    for line in (result.about, facts, *result.notes, *map(str, result.growth)):
        yield f"<p>{escape(line)}</p>"
    for line in (*result.problems, *evidence):
        yield f'<p class="bad">{escape(line)}</p>'
    yield Chart(timeline.whole, timeline.whole.start, 1040).draw(timeline.faults, timeline.changes)
    key = "".join(f'<i class="{role}"></i>{role}' for role in (*ROLES, "down"))
    yield '<p class="key">Order latency by time of sending: dots are medians, and lines reach '
    yield f"the worst.{key}</p>"
    yield from _table(
        ("Promise", "Result", "Checked", ""),
        (
            [
                escape(promise.name),
                _judged(not promise.broken, f"BROKEN {promise.broken:,} times", "kept"),
                escape(promise.checked),
                "<br>".join(map(escape, promise.examples)),
            ]
            for promise in result.promises
        ),
    )


def _faults(timeline: Timeline) -> Iterator[str]:
    origin, faults = timeline.whole.start, list(enumerate(timeline.faults, 1))
    if not faults:
        return
    listed = sorted(sorted(faults, key=lambda pair: -pair[1].gap_ms)[:_MAX_FAULTS])
    which = "" if len(listed) == len(faults) else f", the {len(listed)} with the longest gaps"
    yield f"<details{' open' * (len(faults) < 15)}><summary>Faults: {len(faults)}{which}</summary>"
    yield from _table(
        ("Fault", "At (s)", "Whole again after (s)", "Gap (ms)"),
        (
            [
                f"{number}. {escape(fault.what)}",
                f"{fault.at - origin:.1f}",
                f"{fault.healed_at - fault.at:.1f}" if fault.healed_at else "never",
                f"{fault.gap_ms:,.0f}",
            ]
            for number, fault in listed
        ),
    )
    yield "</details>"
    if timeline.close_ups:
        yield "<details open><summary>Close-ups of the faults with the longest gaps</summary>"
        yield '<div class="close-ups">'
        for fault, plot in timeline.close_ups:
            chart = Chart(plot, origin, 510).draw(timeline.faults, timeline.changes)
            number = timeline.faults.index(fault) + 1
            yield f"<div><p>{number}. {escape(fault.what)}</p>{chart}</div>"
        yield "</div></details>"


def _judged(good: bool, words: str, if_good: str = "") -> str:
    return f'<span class="{"good" if good else "bad"}">{(good and if_good) or words}</span>'


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    """An HTML table, of cells that are HTML already."""
    yield "<table><tr>" + "".join(f"<th>{head}</th>" for head in heads) + "</tr>"
    for row in rows:
        yield "<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>"
    yield "</table>"


class Chart:
    """Faults, roles and order latency on one time axis, as inline SVG."""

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
        spans = [(c, e) for c, e in zip(changes, ends, strict=True) if e > start and c.at < end]
        for change, until in sorted(spans, key=lambda s: s[0].at - s[1])[:_MAX_MARKS]:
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
