"""Runs the measurements, and shows them."""

import shutil
import signal
from functools import partial
from itertools import cycle
from pathlib import Path

import msgspec
from rich.console import Console
from rich.table import Table

import ydapi
from ydops.bench import measure
from ydops.bench.etcd import Etcd
from ydops.inputs import Inputs, made_up_accounts
from ydops.scratch import ScratchCluster, scratch_folder
from ydops.tables.samples import sample_instruments

_LATENCY_SECONDS = 10.0
_FIRST_ORDERS = 100
_ETCD_WRITES = 20_000


class Gaps(msgspec.Struct):
    """The longest of each kind."""

    killed_ms: float
    frozen_ms: float


class Figures(msgspec.Struct):
    median_ms: float
    p99_ms: float
    per_second: float
    gaps: Gaps


class Results(msgspec.Struct):
    oms: Figures
    orders: int
    gaps_after_orders: Gaps
    etcd: Figures | None


async def bench(orders: int, failovers: int, progress: Console) -> Results:
    with scratch_folder(keep=set()) as folder:
        oms, later_gaps = await _bench_oms(folder, orders, failovers, progress)
        etcd = None
        if program := shutil.which("etcd"):
            progress.print("The same with etcd")
            etcd = await _bench_etcd(program, folder, min(orders, _ETCD_WRITES), failovers)
    return Results(oms, orders, later_gaps, etcd)


async def _bench_oms(
    folder: Path, orders: int, failovers: int, progress: Console
) -> tuple[Figures, Gaps]:
    inputs = Inputs(sample_instruments(), made_up_accounts(2, balance=10**11))
    with ScratchCluster(folder, inputs) as cluster:
        cluster.start_all()
        await cluster.until_started()
        async with cluster.connect(0) as buyer, cluster.connect(1) as seller:
            sides = cycle([(buyer, ydapi.Direction.BUY), (seller, ydapi.Direction.SELL)])

            async def order() -> None:
                client, direction = next(sides)
                await client.insert_order("rb2505", direction, ydapi.Offset.OPEN, 3200, 1)

            await measure.per_second(order, _FIRST_ORDERS)
            progress.print(f"Failovers after {_FIRST_ORDERS} orders")
            gaps = await _oms_gaps(cluster, order, failovers)
            progress.print(f"Latency at {measure.RATE} orders a second")
            median, p99 = await measure.latency_ms(order, _LATENCY_SECONDS)
            progress.print(f"{orders:,} orders, {measure.IN_FLIGHT} in flight")
            per_second = await measure.per_second(order, orders)
            progress.print("Failovers again")
            later_gaps = await _oms_gaps(cluster, order, failovers)
    return Figures(median, p99, per_second, gaps), later_gaps


async def _oms_gaps(cluster: ScratchCluster, order: measure.Request, failovers: int) -> Gaps:
    killed, frozen = [], []
    for _ in range(failovers):
        primary = (await cluster.until(seconds=600)).primary or ""
        killed.append(await measure.gap_ms(order, partial(cluster.kill_server, primary)))
        primary = (await cluster.until(seconds=600)).primary or ""
        frozen.append(await measure.gap_ms(order, partial(cluster.freeze, primary)))
        cluster.thaw(primary)
    await cluster.until(seconds=600)
    return Gaps(max(killed), max(frozen))


async def _bench_etcd(program: str, folder: Path, writes: int, failovers: int) -> Figures:
    async with Etcd(program, folder) as etcd:
        await etcd.heal()
        await etcd.talk_to(etcd.leader)
        median, p99 = await measure.latency_ms(etcd.put, _LATENCY_SECONDS)
        per_second = await measure.per_second(etcd.put, writes)
        gaps: dict[signal.Signals, list[float]] = {signal.SIGKILL: [], signal.SIGSTOP: []}
        for number in [*gaps] * failovers:
            await etcd.heal()
            await etcd.talk_to((etcd.leader + 1) % 3)
            fault = partial(etcd.signal_leader, number)
            gaps[number].append(await measure.gap_ms(etcd.put_until_it_works, fault))
    return Figures(median, p99, per_second, Gaps(*map(max, gaps.values())))


def show(results: Results, console: Console) -> None:
    def column(figures: Figures, later: Gaps) -> list[float]:
        gaps = [*msgspec.structs.astuple(figures.gaps), *msgspec.structs.astuple(later)]
        return [figures.median_ms, figures.p99_ms, figures.per_second, *gaps]

    names = [
        f"latency at {measure.RATE} a second, median (ms)",
        f"latency at {measure.RATE} a second, p99 (ms)",
        f"answers a second, {measure.IN_FLIGHT} in flight",
        *(
            f"gap, primary {fault}, after {orders:,} orders (ms)"
            for orders in (_FIRST_ORDERS, results.orders)
            for fault in ("killed", "frozen")
        ),
    ]
    table = Table("", "this OMS", *(("etcd", "ratio") if results.etcd else ()), box=None)
    theirs = column(results.etcd, results.etcd.gaps) if results.etcd else None
    for row, ours in enumerate(column(results.oms, results.gaps_after_orders)):
        peer = (_figure(theirs[row]), f"{ours / theirs[row]:.2f}") if theirs else ()
        table.add_row(names[row], _figure(ours), *peer)
    console.print(table)
    if not results.etcd:
        console.print("To compare with etcd, install it (Debian: etcd-server) and run this again.")


def _figure(value: float) -> str:
    return f"{value:,.{2 if value < 20 else 0}f}"
