"""Latency against load, on logarithmic scales: for a terminal, and as an SVG."""

import math
from collections.abc import Iterator, Mapping, Sequence

from ydops.lab.bench.results import Point

Curves = Mapping[str, Sequence[Point]]

_COLUMNS = 40
_LEFT, _TOP, _WIDTH, _HEIGHT = 70, 40, 560, 300
_COLOURS = "#0b62a4", "#c2571a"


def lines(curves: Curves) -> Iterator[str]:
    """A bar for each rate: solid to the median, and light to the 99th percentile."""
    low, high = _decades(curves)
    yield f"Latency against load (ms), from {10**low:g} to {10**high:g} on a logarithmic scale"
    yield f"{'':14}{'median █':>10}{'p99 ░':>10}"
    for name, points in curves.items():
        for point in points:
            figures = point.answer.median_ms, point.answer.p99_ms
            solid, light = (round(_COLUMNS * _share(ms, low, high)) for ms in figures)
            bar = ("█" * solid).ljust(light, "░")
            yield f"{name:5}{point.rate:7,}/s{figures[0]:10,.2f}{figures[1]:10,.2f}  {bar}"


def svg(curves: Curves) -> str:
    low, high = _decades(curves)
    rates = sorted({point.rate for points in curves.values() for point in points})
    first, last = math.log10(rates[0] / 1.2), math.log10(rates[-1] * 1.2)

    def x(rate: int) -> int:
        return round(_LEFT + _WIDTH * _share(rate, first, last))

    def y(ms: float) -> int:
        return round(_TOP + _HEIGHT * (1 - _share(ms, low, high)))

    parts = [_text(_LEFT + _WIDTH // 2, _TOP + _HEIGHT + 40, "requests a second")]
    for ms in (10**power for power in range(low, high + 1)):
        parts.append(f'<path d="M{_LEFT} {y(ms)}h{_WIDTH}" stroke="#ccc"/>')
        parts.append(_text(_LEFT - 8, y(ms) + 4, f"{ms:g} ms", "end"))
    parts += (_text(x(rate), _TOP + _HEIGHT + 20, f"{rate:,}") for rate in rates)
    for number, (name, points) in enumerate(curves.items()):
        colour, words = _COLOURS[number], f"{name}: median, and p99 dashed"
        parts.append(f'<g fill="{colour}">{_text(_LEFT + 280 * number, 22, words, "start")}</g>')
        for field, dashes in (("median_ms", "none"), ("p99_ms", "5 4")):
            places = " ".join(f"{x(p.rate)},{y(getattr(p.answer, field))}" for p in points)
            style = f'fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"'
            parts.append(f'<polyline points="{places}" {style}/>')
    box = f"0 0 {_LEFT + _WIDTH + 30} {_TOP + _HEIGHT + 54}"
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}" font-family="sans-serif" '
        'font-size="13"><title>Latency against load</title>'
        '<rect width="100%" height="100%" fill="white"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )


def _decades(curves: Curves) -> tuple[int, int]:
    answers = [point.answer for points in curves.values() for point in points]
    low = math.floor(math.log10(min(answer.median_ms for answer in answers)))
    return low, math.floor(math.log10(max(answer.p99_ms for answer in answers))) + 1


def _share(value: float, low: float, high: float) -> float:
    return (math.log10(value) - low) / (high - low)


def _text(x: int, y: int, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{words}</text>'
