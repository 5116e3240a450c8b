"""ydctl's command line. Each command imports its own module, so that the others cost nothing."""

import asyncio
import logging
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import typer
import uvloop
from rich.console import Console

from ydcluster import config, daemon
from ydproto.errors import SetupError

T = TypeVar("T")

app = typer.Typer(
    help="Sets up, runs and inspects a cluster.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
console = Console(highlight=False)

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Instruments = Annotated[
    list[Path] | None,
    typer.Option(help="An instrument, fee, margin or price table. Repeat it; a later one wins."),
]
Ticks = Annotated[
    list[Path] | None, typer.Option(help="A CTP tick file that drives the market. Repeatable.")
]


@app.callback()
def options(
    context: typer.Context,
    path: Annotated[
        Path, typer.Option("-c", "--config", help="The cluster's configuration file.")
    ] = Path("cluster.toml"),
) -> None:
    context.obj = path


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    instruments: Instruments = None,
    accounts: Annotated[
        Path | None, typer.Option(help="A table with the columns account,password,balance.")
    ] = None,
    ticks: Ticks = None,
    base_port: Annotated[int, typer.Option(help="The first of a block of 40 ports.")] = 21000,
    single: Annotated[bool, typer.Option("--single", help="One host, with no failover.")] = False,
) -> None:
    """Write DIR/cluster.toml, DIR/client.ini and the data folders."""
    from ydops.init import create, read_inputs

    inputs = read_inputs(instruments or [], accounts, ticks or [])
    cluster = create(folder, inputs, base_port, single)
    for note in inputs.notes:
        print(note)
    print(f"{folder}: {len(inputs.instruments)} instruments, {len(inputs.accounts)} accounts")
    if inputs.accounts_are_made_up:
        print(f"The accounts and their passwords are in {folder / 'accounts.csv'}")
    print(f"Next: ydctl -c {cluster.path} up")


@app.command()
def up(context: typer.Context) -> None:
    """Run the cluster and its exchange here until interrupted, restarting what dies."""
    from ydops import local

    logging.basicConfig(level=logging.INFO, format="%(asctime)s ydctl %(message)s")
    with suppress(KeyboardInterrupt):
        run(local.up(config.load(context.obj)))


@app.command()
def status(context: typer.Context, as_json: AsJson = False) -> None:
    """Show each node. Exits 0 only while there is a primary that can commit."""
    from ydops.status import read, show

    now = run(read(config.load(context.obj)))
    print_json(now) if as_json else show(now, console)
    raise typer.Exit(0 if now.primary else 1)


@app.command()
def verify(context: typer.Context, as_json: AsJson = False) -> None:
    """Check the logs against each other and against the exchange."""
    from ydops.verify import verify

    findings = verify(config.load(context.obj))
    if as_json:
        print_json(findings)
    else:
        for name, log in findings.logs.items():
            print(f"{name}: {log.last_seq:,} records, the last in epoch {log.epoch}")
        for problem in findings.problems:
            print(f"WRONG: {problem}")
        if findings.ok:
            print(
                f"The logs agree, and their {findings.orders:,} orders and "
                f"{findings.trades:,} trades match the exchange's."
            )
    raise typer.Exit(0 if findings.ok else 1)


@app.command()
def switchover(context: typer.Context) -> None:
    """Make the standby the primary. Clients move by themselves."""
    from ydops.status import wait_for
    from ydops.switchover import switch_over

    cluster = config.load(context.obj)
    now = run(switch_over(cluster))
    print(f"{now.primary} is now the primary, in epoch {now.epoch}.", flush=True)
    try:
        run(wait_for(cluster, lambda later: later.can_fail_over, 10))
        print("The old primary has rejoined as the standby.")
    except SetupError:
        print("The old primary has not rejoined yet. Watch ydctl status.")


@app.command()
def exchange(context: typer.Context) -> None:
    """Run the simulated exchange."""
    from ydops.exchange.server import serve

    venue = config.load(context.obj).exchange
    daemon.run("exchange", serve(venue.folder, *venue.address, venue.ticks, venue.tick_speed))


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


def print_json(result: object) -> None:
    print(msgspec.json.format(msgspec.json.encode(result)).decode())


def run(work: Coroutine[Any, Any, T]) -> T:
    """Any signal to stop unwinds `work`, so that it ends the processes that it started."""

    async def interruptible() -> T:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        return await task

    try:
        return uvloop.run(interruptible())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


def main() -> None:
    try:
        app(prog_name="ydctl")
    except SetupError as error:
        print(error, file=sys.stderr)
        sys.exit(daemon.EXIT_BAD_SETUP)


if __name__ == "__main__":
    main()
