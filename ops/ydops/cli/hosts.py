"""Looking after real hosts."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from rich.text import Text

from ydcluster import config
from ydcluster.monitoring import actions as record_file
from ydops.cli.common import AsJson, console, print_json, run
from ydops.deploy.export import Places

app = typer.Typer()

_STYLES = {"ok": "green", "warn": "yellow", "fail": "red"}


@app.command()
def doctor(context: typer.Context, as_json: AsJson = False) -> None:
    """Check this machine and its peers, and say what to do. Exits 1 if a check fails."""
    from ydops.deploy.doctor import examine

    findings = run(examine(config.load(context.obj)))
    if as_json:
        print_json(findings)
    for finding in () if as_json else findings:
        verdict = f"{finding.verdict:4}", _STYLES[finding.verdict]
        console.print(Text.assemble(verdict, f"  {finding.check}: {finding.found}"), soft_wrap=True)
        if finding.advice:
            console.print(Text(f"      {finding.advice}"), soft_wrap=True)
    raise typer.Exit(any(finding.verdict == "fail" for finding in findings))


@app.command()
def actions(
    context: typer.Context,
    last: Annotated[
        int, typer.Option(min=1, max=record_file.MAX_LISTED, help="How many to list.")
    ] = 100,
    as_json: AsJson = False,
) -> None:
    """List what operators did, and when. Exits 1 if a host's record could not be read."""
    from ydops.deploy.record import listing

    found = run(listing(config.load(context.obj), last))
    if as_json:
        print_json(found)
    else:
        for one in found.actions:
            line = f"{one.operator}: {one.action} [{one.where}] {one.outcome}"
            print(f"{one.at.astimezone():%Y-%m-%d %H:%M:%S %z}", record_file.plain(line, 1000))
        for gap in found.missing:
            print(f"Some may be missing. {gap}", file=sys.stderr)
    raise typer.Exit(bool(found.missing))


@app.command()
def deploy_files(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    home: Annotated[str, typer.Option(help="Where bundles are on the hosts.")] = Places.home,
    programs: Annotated[str, typer.Option(help="Where ydguard is on them.")] = Places.programs,
    prometheus: Annotated[str, typer.Option(help="Its URL, for Grafana.")] = Places.prometheus,
    dashboards: Annotated[str, typer.Option(help="Where Grafana reads them.")] = Places.dashboards,
) -> None:
    """Write this cluster's Prometheus, Grafana and systemd files in DIR."""
    from ydops.deploy.export import export

    places = Places(home, programs, prometheus, dashboards)
    print(*export(config.load(context.obj), folder, places), sep="\n")
