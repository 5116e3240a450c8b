"""Commands for CTP: our libraries for its programs, and queries to a broker that runs it."""

import json
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ydcluster import config, private
from ydops.cli.common import AsJson, print_json, run
from ydproto.errors import SetupError

app = typer.Typer()
ctp = typer.Typer(help="Serve CTP programs, and query a CTP broker.", no_args_is_help=True)
app.add_typer(ctp, name="ctp")

Folder = Annotated[Path, typer.Argument(metavar="DIR")]


@ctp.command()
def build(
    folder: Folder,
    abi: Annotated[
        str,
        typer.Option(
            metavar="6.7.13|6.7.11|6.3.15",
            help="The version of CTP that the program was built for.",
        ),
    ],
) -> None:
    """Write replacements for CTP's trading and market data libraries, which lead to a cluster."""
    from ydapi.ctp import build as building

    for path in building.build(folder, abi.removeprefix("v")):
        print(f"Wrote {path}")
    variables = {"YD_CLIENT_CONFIG": "client.ini"} | building.environment(folder)
    settings = " ".join(f"{name}={shlex.quote(value)}" for name, value in variables.items())
    print(f"They use {sys.executable}. To run a program on them:\n{settings} PROGRAM")


@ctp.command()
def tables(
    context: typer.Context,
    folder: Folder,
    product: Annotated[
        list[str] | None,
        typer.Option(help="Only this product, such as rb, and whatever is held. Repeatable."),
    ] = None,
) -> None:
    """Write a day's instruments, prices, rates, funds and positions, as the seats' brokers say."""
    from ydops.backoffice.day.calendar import trading_day
    from ydops.backoffice.tables.rows import count
    from ydops.ctp.download import write_tables
    from ydops.ctp.logins import ctp_seats

    seats = config.load_seats(context.obj)
    products = [name for text in product or [] for name in text.replace("，", ",").split(",")]
    with _progress() as progress:
        written = run(write_tables(ctp_seats(seats), folder, [*map(str.strip, products)], progress))
    for path, rows in written.files.items():
        print(f"{path}: {count(rows, 'row')}")
    for note in written.notes:
        print(note)
    if any(seat.kind != "ctp" for seat in seats):
        print("Add the other seats' positions and margin rates: these tables replace them all.")
    if written.trading_day != (due := trading_day(datetime.now(UTC))):
        print(f"The broker's trading day is {written.trading_day}, though the clock gives {due}.")
    files = " ".join(f"--instruments {shlex.quote(str(path))}" for path in written.files)
    print(f"Next: ydctl day open, or ydctl init, with\n--day {written.trading_day} {files}")


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and otherwise a line for every hundred queries."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task("Asking for rates", total=None)

        def show(answered: int, needed: int) -> None:
            bar.update(task, completed=answered, total=needed)
            if bar.disable and (answered % 100 == 1 or answered == needed):
                print(f"Rates: {answered} of {needed} queries", file=sys.stderr)

        yield show


@ctp.command()
def probe(
    context: typer.Context,
    seat: Annotated[str | None, typer.Option(help="Which CTP seat, if there are several.")] = None,
    other_front: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="A second front of the same broker.")
    ] = None,
    wait: Annotated[
        float,
        typer.Option(min=0, max=3600, help="Seconds to give a silent session to end; 0 to skip."),
    ] = 180,
    burst: Annotated[
        bool, typer.Option("--burst", help="Send up to 60 cancels at once, of no real order.")
    ] = False,
    order: Annotated[
        str | None,
        typer.Option(
            metavar="INSTRUMENT", help="Place a real FAK bid for 1 lot at the lower limit."
        ),
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write every callback there, as JSON lines.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Try at a broker what the CTP seat relies on, and say which fence to set."""
    from ydops.ctp.logins import ctp_seats, explaining
    from ydops.ctp.probe import Plan, Probe

    seats = {it.seat: it for it in ctp_seats(config.load_seats(context.obj))}
    if (settings := seats.get(seat or ",".join(seats))) is None:
        raise SetupError(f"Name one CTP seat with --seat: {', '.join(seats)}.")
    try:
        other = config.parse_address(other_front, "--other-front") if other_front else None
    except ValueError as error:
        raise SetupError(f"{error}.") from None
    probing = Probe(settings, Plan(wait, other, burst, order), partial(print, file=sys.stderr))
    _save(save, "")  # to fail before the probe rather than after it
    try:
        with explaining(settings):
            findings = run(probing.run())
    finally:
        lines = (
            json.dumps({"connection": number} | callback._asdict(), ensure_ascii=False) + "\n"
            for number, callbacks in enumerate(probing.callbacks, 1)
            for callback in callbacks
        )
        _save(save, "".join(lines))
    if as_json:
        print_json({"fence": findings.fence, "warnings": findings.warnings} | asdict(findings))
    else:
        print("\n".join(findings.lines()))


def _save(path: Path | None, text: str) -> None:
    try:
        if path:
            private.write(path, text.encode(errors="replace"))
    except OSError as error:
        raise SetupError(f"Cannot write {path}: {error.strerror}.\nChoose another file.") from None
