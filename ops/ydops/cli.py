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
from ydops.chaos.command import chaos
from ydproto.errors import SetupError
from ydstorage.batch import Damaged

T = TypeVar("T")

app = typer.Typer(
    help="Sets up, runs and inspects a cluster.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
console = Console(highlight=False)

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
FromNode = Annotated[
    str | None, typer.Option(help="Whose data folder to read. By default, the one with the most.")
]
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
    testing: Annotated[bool, typer.Option("--testing", help="Let ydctl chaos break it.")] = False,
) -> None:
    """Write DIR/cluster.toml, DIR/client.ini and the data folders."""
    from ydops.init import create, read_inputs

    inputs = read_inputs(instruments or [], accounts, ticks or [])
    cluster = create(folder, inputs, base_port, single, testing)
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
    from ydops.commands import switch_over
    from ydops.status import wait_for

    cluster = config.load(context.obj)
    now = run(switch_over(cluster))
    print(f"{now.primary} is now the primary, in epoch {now.epoch}.", flush=True)
    try:
        run(wait_for(cluster, lambda later: later.can_fail_over, 10))
        print("The old primary has rejoined as the standby.")
    except SetupError:
        print("The old primary has not rejoined yet. Watch ydctl status.")


@app.command()
def pause(context: typer.Context) -> None:
    """Stop automatic failover. A switchover still works."""
    from ydops.commands import set_paused

    run(set_paused(config.load(context.obj), True))
    print("Automatic failover is paused. If the primary fails, trading stops until ydctl resume.")


@app.command()
def resume(context: typer.Context) -> None:
    """Allow automatic failover again."""
    from ydops.commands import set_paused

    run(set_paused(config.load(context.obj), False))
    print("Automatic failover is on.")


@app.command()
def history(context: typer.Context, node: FromNode = None, as_json: AsJson = False) -> None:
    """List the promotions, each with its reason and timings."""
    from ydops.history import promotions, show

    found = promotions(config.load(context.obj), node)
    print_json(found) if as_json else show(found, console)


@app.command()
def flow(
    context: typer.Context,
    node: FromNode = None,
    first: Annotated[int, typer.Option("--from", min=1, help="The first record to print.")] = 1,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Wait for more.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
) -> None:
    """Print the committed records of the flow."""
    from ydops.flow import lines

    with suppress(KeyboardInterrupt):
        for line in lines(config.load(context.obj), node, first, follow, as_json):
            print(line, flush=follow)


@app.command()
def backup(context: typer.Context, file: Path, node: FromNode = None) -> None:
    """Copy the committed flow to FILE. The node may be running."""
    from ydops.recovery import backup

    print(f"{file}: {backup(config.load(context.obj), node, file):,} records")


@app.command()
def restore(context: typer.Context, node: str, file: Path) -> None:
    """Replace a stopped node's data with a backup."""
    from ydops.recovery import restore

    print(restore(config.load(context.obj), node, file))


@app.command()
def rebuild(context: typer.Context, node: str) -> None:
    """Give a stopped node an empty data folder, which it fills from the other two."""
    from ydops.recovery import rebuild

    print(rebuild(config.load(context.obj), node))


@app.command()
def force_primary(
    context: typer.Context,
    node: str,
    source: Annotated[
        str | None, typer.Option("--from", help="Take this node's log, such as arb's.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
) -> None:
    """When two hosts are gone for good: make NODE a new cluster of one. May lose orders."""
    from ydops import force

    cluster = config.load(context.obj)
    print(force.warning(cluster, node, source or node), flush=True)
    if not yes and typer.prompt(f"Type {node} to go on", default="", show_default=False) != node:
        raise SetupError("Nothing was changed.")
    print(force.force_primary(cluster, node, source or node))


@app.command()
def regrow(context: typer.Context) -> None:
    """After force-primary: copy the stopped node's data for two new hosts."""
    from ydops import force

    print(force.regrow(config.load(context.obj)))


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


app.command()(chaos)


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
    except Damaged as error:
        sys.exit(f"The flow is damaged: {error}.\nSee ydctl verify, and read another --node.")
