"""A run's figures, as tables for a terminal."""

from collections.abc import Iterable, Iterator, Sequence

from rich.console import Console, RenderableType
from rich.table import Column, Table
from rich.text import Text

from ydops.lab.bench import plot
from ydops.lab.bench.measure import IN_FLIGHT, RATE
from ydops.lab.bench.results import ETCD, Day, Results, Spread, Stages, Target

_VERDICTS = {True: Text("met", "green"), False: Text("MISSED", "red"), None: Text("no etcd")}
_SPREAD = "median", "p99", "max", "mean"


def show(results: Results, console: Console) -> None:
    console.print(results.machine)
    for section in _sections(results):
        console.print()
        console.print(section)
    for failure in results.failures:
        console.print(Text(f"Not measured: {failure}", "red"), soft_wrap=True)
    if (results.latency or results.throughput) and not results.settings.etcd:
        console.print("The targets that rest on etcd need it installed (Debian: etcd-server).")


def _sections(results: Results) -> Iterator[RenderableType]:
    if results.latency:
        yield _table((f"Latency at {RATE}/s (ms)", *_SPREAD), _latencies(results))
        rounds = ((name, *it.round_medians_ms) for name, it in results.latency.items())
        yield _table(("Its median, round by round (ms)",), rounds)
    if results.stages:
        yield from _stages(results.stages, results.send_first)
    if results.throughput:
        rounds = ((name, *it.rounds) for name, it in results.throughput.items())
        yield _table((f"Answers a second, {IN_FLIGHT} in flight",), rounds)
    if results.load:
        yield Text("\n".join(plot.lines(results.load)))
    if results.gaps_ms:
        rounds = (
            (f"{name}, {'leader' if name == ETCD else 'primary'} {fault}", *gaps)
            for name, faults in results.gaps_ms.items()
            for fault, gaps in faults.items()
        )
        yield _table(("Gaps at a client (ms)",), rounds)
    if results.day:
        yield from _day(results.day)
    if sizes := results.growth:
        rows = [(f, *(getattr(s, f) for s in sizes)) for f in ("accounts", "instruments", "orders")]
        costs = [(cost, *(size.costs[cost] for size in sizes)) for cost in sizes[0].costs]
        yield _table(("Growth",), [*rows, *costs])
    if results.targets:
        yield _table(("Target", "measured", "limit", "", ""), map(_target, results.targets))


def _latencies(results: Results) -> Iterator[Sequence[object]]:
    for name, latency in results.latency.items():
        yield f"{name}, answered", *_cells(latency.answer)
        if latency.to_exchange:
            yield "  at the exchange", *_cells(latency.to_exchange)
        yield "  sent late", *_cells(latency.sent_late)


def _stages(stages: Stages, send_first: bool | None) -> Iterator[Table]:
    title = f"Where the time goes, send-first {'on' if send_first else 'off'} (ms)"
    yield _table((title, *_SPREAD), ((name, *_cells(it)) for name, it in stages.steps.items()))
    rows = ((name, it.mean_ms, it.per_order) for name, it in stages.inside.items())
    yield _table(("Within that, by the daemons' histograms (ms)", "mean", "an order"), rows)


def _day(day: Day) -> Iterator[Table]:
    times = {
        "first minute": day.first,
        "at the end": day.last,
        "while the last checkpoints are written": day.checkpointing,
        "while a client catches up": day.client_catching_up,
        "while a blank node catches up": day.node_catching_up,
    }
    title = f"Latency in a day of {day.orders:,}, {day.working:,} working (ms)"
    yield _table(
        (title, *_SPREAD), ((when, *_cells(it.latency)) for when, it in times.items() if it)
    )
    rows: list[Sequence[object]] = [("filled at (orders a second)", day.per_second)]
    for when, moment in (("first minute", day.first), ("at the end", day.last)):
        if moment:
            rows.append((f"gaps, primary killed, {when} (ms)", *moment.killed_ms))
            rows.append((f"restart, {when} (s)", moment.restart_s))
    for who, it in (("a client", day.client_catching_up), ("a blank node", day.node_catching_up)):
        if it:
            rows.append((f"{who} caught up in (s)", it.seconds))
    rows.append(("most memory, ydServer (MB)", day.memory.server_mb))
    rows.append(("  its checkpoint child, besides (MB)", day.memory.checkpoint_child_mb))
    rows.append(("  the simulated exchange (MB)", day.memory.exchange_mb))
    yield _table(("That day",), rows)


def _target(target: Target) -> Sequence[object]:
    limit = (
        "" if target.limit is None else f"{'≥' if target.at_least else '≤'} {_figure(target.limit)}"
    )
    name = f"{target.name} ({target.unit})" if target.unit not in ("", "×") else target.name
    return name, target.value, limit, target.basis, _VERDICTS[target.met]


def _cells(spread: Spread) -> Sequence[float]:
    return spread.median_ms, spread.p99_ms, spread.max_ms, spread.mean_ms


def _table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    cells = [[cell if isinstance(cell, Text) else _figure(cell) for cell in row] for row in rows]
    blanks = [""] * (max(map(len, cells), default=0) - len(headers))
    columns = (Column(header, justify="right", no_wrap=True) for header in (*headers[1:], *blanks))
    table = Table(headers[0], *columns, box=None, padding=(0, 2, 0, 0), pad_edge=False)
    for row in cells:
        table.add_row(*row)
    return table


def _figure(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.{3 if value < 10 else 1}f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
