"""Certificates."""

from pathlib import Path
from typing import Annotated

import typer

from ydops.cli.common import recording, run

app = typer.Typer(
    help="Make and renew certificates, in the operator's bundle.", no_args_is_help=True
)

Days = Annotated[
    int | None, typer.Option(min=1, max=3650, help="How long they last. By default, 730.")
]
NewFolder = Annotated[Path, typer.Argument(metavar="DIR")]
Unchecked = Annotated[
    bool, typer.Option("--unchecked", help="Do not ask the hosts whether they are ready for it.")
]


@app.command()
def renew(context: typer.Context, days: Days = None, unchecked: Unchecked = False) -> None:
    """Write a new key and certificate for each node, and for this operator."""
    from ydops.deploy import authority, renewal

    with recording(context, "certs renew") as cluster:
        print(run(renewal.renew(cluster, days or authority.DAYS, unchecked)))


@app.command()
def operator(context: typer.Context, name: str, folder: NewFolder, days: Days = None) -> None:
    """Write a bundle with which NAME can steer the cluster, but not sign certificates."""
    from ydops.deploy import authority, renewal

    with recording(context, f"certs operator {name}") as cluster:
        print(renewal.operator_bundle(cluster, name, folder, days or authority.DAYS))


@app.command()
def host(context: typer.Context, node: str, folder: NewFolder, days: Days = None) -> None:
    """Write a bundle for a machine that replaces NODE's."""
    from ydops.deploy import authority, renewal

    with recording(context, f"certs host {node}") as cluster:
        print(renewal.host_bundle(cluster, node, folder, days or authority.DAYS))


@app.command()
def new_ca(context: typer.Context) -> None:
    """Make a new authority, trusted beside the old one. Then renew, then drop-old-ca."""
    from ydops.deploy import renewal

    with recording(context, "certs new-ca") as cluster:
        print(renewal.new_authority(cluster))


@app.command()
def drop_old_ca(context: typer.Context, unchecked: Unchecked = False) -> None:
    """Trust the newest authority alone."""
    from ydops.deploy import renewal

    with recording(context, "certs drop-old-ca") as cluster:
        print(run(renewal.drop_old_authority(cluster, unchecked)))
