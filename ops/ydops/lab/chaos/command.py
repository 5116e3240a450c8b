"""The `ydctl chaos` command. What it runs is loaded late, so that other commands start quickly."""

import secrets
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ydops.lab.bench.results import Mode
from ydproto.errors import SetupError

MAX_SECONDS = 4 * 3600

_STAGING = "A staging cluster (the one that -c names)"


class Seat(StrEnum):
    SIMULATED = "simulated"
    CTP = "ctp"


def _staging(text: str, metavar: str) -> object:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=_STAGING)


def chaos(
    context: typer.Context,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[SCENARIO]...", help="By default, all.")
    ] = None,
    list_them: Annotated[bool, typer.Option("--list", help="Name the scenarios.")] = False,
    seed: Annotated[
        int | None, typer.Option(help="The seed of the load and the faults. By default, a new one.")
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help="Seconds of random, of steady, or of a staging fault."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with the details.")
    ] = None,
    proxy: Annotated[
        bool, typer.Option("--proxy", help="Cut links with a loopback proxy, even as root.")
    ] = False,
    mode: Annotated[
        Mode | None,
        typer.Option(help="By default both, or send-first if scenarios are named."),
    ] = None,
    seat: Annotated[
        Seat, typer.Option(help="With ctp, through the CTP seat and the simulated CTP front.")
    ] = Seat.SIMULATED,
    instruments: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Tables for random or steady, in place of the samples."),
    ] = None,
    ticks: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Ticks that move their market.")
    ] = None,
    fault: Annotated[str | None, _staging("A shell command that causes the fault.", "CMD")] = None,
    repair: Annotated[str | None, _staging("A shell command that undoes it.", "CMD")] = None,
    accounts: Annotated[Path | None, _staging("The accounts to trade with.", "FILE")] = None,
    client: Annotated[Path | None, _staging("By default, client.ini beside -c.", "FILE")] = None,
    audit: Annotated[Path | None, _staging("The exchange's audit.jsonl.", "FILE")] = None,
) -> None:
    """Inject faults under load, and check the promises. Exits 1 if one is broken."""
    if duration is not None and not 0 < duration <= MAX_SECONDS:
        raise SetupError(f"--duration is {duration:g}; give seconds above 0, up to {MAX_SECONDS}.")
    from ydops.lab.chaos import suite
    from ydops.lab.chaos.staging import Staging

    if list_them:
        suite.list_scenarios(as_json)
        return
    staging = None
    if any(given is not None for given in (fault, repair, accounts, client, audit)):
        for_scratch = names or proxy or mode or instruments or ticks or seat is Seat.CTP
        if fault is None or repair is None or accounts is None or for_scratch:
            raise SetupError(
                "A staging cluster takes --fault, --repair and --accounts, and no scenario, "
                "--proxy, --mode, --seat, --instruments or --ticks.\nSee ydctl chaos --help."
            )
        staging = Staging(context.obj, fault, repair, accounts, client, audit)
    seed = secrets.randbelow(10**6) if seed is None else seed
    if seat is Seat.CTP:
        if mode not in (None, Mode.COMMIT_FIRST):
            raise SetupError("The CTP seat cannot send first.\nLeave out --mode.")
        mode = Mode.COMMIT_FIRST
    mode = mode or (Mode.SEND_FIRST if names else Mode.BOTH)
    planned = suite.Suite(
        *(names or [], staging, seed, duration, proxy, report, as_json),
        *(mode, instruments or [], ticks or [], seat),
    )
    raise typer.Exit(0 if planned.run_all() else 1)
