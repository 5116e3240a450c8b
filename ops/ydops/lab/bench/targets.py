"""The project's targets, and whether a run's figures meet them."""

from collections.abc import Iterator
from statistics import median

from ydops.lab.bench.measure import IN_FLIGHT, RATE
from ydops.lab.bench.results import ETCD, FULL_CLIENTS, FULL_DAY, OMS, Day, Results, Size, Target

GROWTH = 10

_AS_BEFORE = 1.25
"""How much worse a figure may be and still count as unchanged, since no two rounds are alike."""


def judge(results: Results) -> list[Target]:
    return [
        *_against_etcd(results),
        *_by_themselves(results),
        *(_of_the_day(results.day) if results.day else ()),
        *(_of_growth(*results.growth) if len(results.growth) == 2 else ()),
    ]


def _target(
    name: str, unit: str, value: float, limit: float | None, basis: str = "", at_least: bool = False
) -> Target:
    limit = None if limit is None else round(limit, 3)
    met = None if limit is None else value >= limit if at_least else value <= limit
    return Target(name, unit, value, at_least, limit, basis, met)


def _against_etcd(results: Results) -> Iterator[Target]:
    if (ours := results.latency.get(OMS)) and ours.to_exchange:
        etcd = results.latency[ETCD].answer if ETCD in results.latency else None
        for name, value, factor, theirs in (
            ("to the exchange, median", ours.to_exchange.median_ms, 0.2, etcd and etcd.median_ms),
            ("committed answer, median", ours.answer.median_ms, 1.2, etcd and etcd.median_ms),
            ("committed answer, p99", ours.answer.p99_ms, 1.2, etcd and etcd.p99_ms),
        ):
            limit = factor * theirs if theirs else None
            yield _target(f"{name}, {RATE}/s", "ms", value, limit, f"{factor} × etcd")
    if rates := results.throughput:
        limit = 3 * rates[ETCD].per_second if ETCD in rates else None
        name = f"answers, {IN_FLIGHT} in flight"
        yield _target(name, "/s", rates[OMS].per_second, limit, "3 × etcd", at_least=True)


def _by_themselves(results: Results) -> Iterator[Target]:
    if results.core_per_second:
        yield _target("trading core alone", "/s", results.core_per_second, 50_000, at_least=True)
    limits = {"killed": 100, "switchover": 50, "frozen": results.timeout_ms + 100}
    for fault, gaps in results.gaps_ms.get(OMS, {}).items():
        basis = "timeout + 100" if fault == "frozen" else ""
        yield _target(f"longest gap, {fault}", "ms", max(gaps), limits[fault], basis)
    if resumed := results.resumed:
        basis = "" if resumed.clients >= FULL_CLIENTS else f"of under {FULL_CLIENTS}"
        yield _target(f"{resumed.clients} clients resumed", "s", max(resumed.seconds), 1, basis)


def _of_the_day(day: Day) -> Iterator[Target]:
    if not (day.first and day.last):
        return
    first, last, name = day.first, day.last, "day:"
    size = "" if day.orders >= FULL_DAY else "of a part day"
    yield _target(f"{name} ydServer's memory", "MB", day.memory.server_mb, 500, size)
    yield _target(f"{name} restart", "s", last.restart_s, 5, size)
    yield _target(f"{name} failovers under load", "", len(day.failovers), 0)
    latency = first.latency.median_ms
    rows = [
        ("median latency", last.latency.median_ms, latency),
        ("median gap", median(last.killed_ms), median(first.killed_ms)),
    ]
    for who, meanwhile in (("client", day.client_catching_up), ("node", day.node_catching_up)):
        if meanwhile:
            rows.append((f"{who} catching up", meanwhile.latency.median_ms, latency))
    for what, value, before in rows:
        yield _target(f"{name} {what}", "ms", value, _AS_BEFORE * before, f"{_AS_BEFORE} × first")


def _of_growth(usual: Size, tenfold: Size) -> Iterator[Target]:
    for cost, before in usual.costs.items():
        ratio, basis = round(tenfold.costs[cost] / before, 2), f"{_AS_BEFORE} × {GROWTH}"
        yield _target(f"growth of {cost}", "×", ratio, _AS_BEFORE * GROWTH, basis)
