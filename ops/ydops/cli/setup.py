"""Making and running a cluster."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from ydcluster import config, daemon
from ydops.cli.common import Instruments, Ticks, run

app = typer.Typer()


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
    from ydops.init import create
    from ydops.inputs import read_inputs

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
def exchange(context: typer.Context) -> None:
    """Run the simulated exchange."""
    from ydops.exchange.server import serve

    venue = config.load(context.obj).exchange
    daemon.run("exchange", serve(venue.folder, *venue.address, venue.ticks, venue.tick_speed))
