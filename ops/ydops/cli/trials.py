"""Trying a scratch cluster."""

from typing import Annotated

import typer
from rich.console import Console

from ydops.chaos.command import chaos
from ydops.cli.common import AsJson, Instruments, Ticks, console, print_json, run

app = typer.Typer()


@app.command()
def demo(instruments: Instruments = None, ticks: Ticks = None, as_json: AsJson = False) -> None:
    """Start a scratch cluster, kill its primary under load, and check the promises."""
    from ydops.demo import demo, show

    outcome = run(demo(instruments or [], ticks or [], Console(stderr=as_json, highlight=False)))
    print_json(outcome) if as_json else show(outcome, console)
    raise typer.Exit(0 if outcome.passed else 1)


@app.command()
def bench(
    orders: Annotated[
        int, typer.Option(min=1000, max=5_000_000, help="Orders before the later failovers.")
    ] = 200_000,
    failovers: Annotated[int, typer.Option(min=1, max=100, help="Of each kind.")] = 3,
    as_json: AsJson = False,
) -> None:
    """Measure latency, throughput and the failover gap, beside etcd if it is installed."""
    from ydops.bench.run import bench, show

    results = run(bench(orders, failovers, Console(stderr=True, highlight=False)))
    print_json(results) if as_json else show(results, console)


app.command()(chaos)
