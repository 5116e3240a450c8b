"""Looking at a cluster."""

from contextlib import suppress
from typing import Annotated

import typer

from ydcluster import config
from ydops.cli.common import AsJson, FromNode, console, print_json, run

app = typer.Typer()


@app.command()
def status(
    context: typer.Context,
    as_json: AsJson = False,
    watch: Annotated[
        bool, typer.Option("--watch", "-w", help="Keep it up to date until interrupted.")
    ] = False,
) -> None:
    """Show each node. Exits 0 only while there is a primary that can commit."""
    from ydops.cluster.status import keep_showing, read, show

    if watch:
        with suppress(KeyboardInterrupt):
            run(keep_showing(config.load(context.obj), console, as_json))
        return
    now = run(read(config.load(context.obj)))
    print_json(now) if as_json else show(now, console)
    raise typer.Exit(0 if now.primary else 1)


@app.command()
def verify(context: typer.Context, as_json: AsJson = False) -> None:
    """Check the logs against each other and against the exchange."""
    from ydops.verify.command import show, verify

    findings = verify(config.load(context.obj))
    print_json(findings) if as_json else show(findings)
    raise typer.Exit(0 if findings.ok else 1)


@app.command()
def history(context: typer.Context, node: FromNode = None, as_json: AsJson = False) -> None:
    """List the promotions, each with its reason and timings."""
    from ydops.cluster.flow import promotions, show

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
    from ydops.cluster.flow import lines

    with suppress(KeyboardInterrupt):
        for line in lines(config.load(context.obj), node, first, follow, as_json):
            print(line, flush=follow)
