"""Commands that close and open a trading day."""

from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ydcluster import config
from ydops.cli.common import AsJson, Bundle, Instruments, days_of, print_json, run

app = typer.Typer()
day = typer.Typer(help="Close a trading day, and open the next.", no_args_is_help=True)
app.add_typer(day, name="day")

_say = partial(print, flush=True)


def _now() -> datetime:
    return datetime.now(UTC)


def _date(text: str) -> int:
    from ydops.backoffice.tables.cells import BadCell, parse_date

    try:
        if date := parse_date(text):
            return date
    except BadCell as problem:
        raise typer.BadParameter(f"{text!r} {problem}") from None
    raise typer.BadParameter("write it as YYYYMMDD")


def _day_option(meaning: str) -> object:
    return typer.Option("--day", metavar="YYYYMMDD", parser=_date, help=meaning)


@day.command()
def close(
    context: typer.Context,
    prices: Annotated[
        Path | None, typer.Option(help="A table or tick file with settlement prices.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Settle even if the exchange has not answered.")
    ] = False,
    unchecked: Annotated[
        bool, typer.Option("--unchecked", help="Take prices that have gaps or pass the limits.")
    ] = False,
    only: Annotated[int | None, _day_option("Close no day but this one.")] = None,
    bundle: Bundle = None,
) -> None:
    """Cancel what works, settle, and write the statements and the day's flow in DIR/days."""
    from ydops.backoffice.day.closing import close_day

    days = days_of(context, bundle)
    run(close_day(config.load(context.obj), days, _say, _now(), prices, force, only, unchecked))


@day.command("open")
def open_(
    context: typer.Context,
    wanted: Annotated[int | None, _day_option("By default, the next trading day.")] = None,
    instruments: Instruments = None,
    accounts: Annotated[
        Path | None, typer.Option(help="New accounts, or new balances and settings.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Read the files and say what they give, no more.")
    ] = False,
    bundle: Bundle = None,
) -> None:
    """Start the next day from the closed day's results. What the files say wins."""
    from ydops.backoffice.day.opening import open_day, read_files

    tables = read_files(instruments or [], accounts)
    days = days_of(context, bundle)
    run(open_day(config.load(context.obj), days, _say, _now(), tables, wanted, dry_run))


@day.command()
def status(context: typer.Context, as_json: AsJson = False) -> None:
    """Show the trading day, how far its close has come, and the days that are kept."""
    from ydops.backoffice.administration import survey

    now, kept = run(survey(config.load(context.obj))), days_of(context, None).kept()
    stage = ("open", "closing", "ended")[now.stage]
    if as_json:
        counts = {"working": now.working, "unanswered": now.unanswered, "stopped": now.stopped}
        return print_json({"trading_day": now.trading_day, "stage": stage, **counts, "kept": kept})
    words = {
        "open": "is open.",
        "closing": "is closing: new orders are refused. To finish: ydctl day close",
        "ended": "is closed. Next: ydctl day open"
        if now.trading_day in kept
        else "is settled, but its statements are not here. To write them: ydctl day close",
    }
    print(f"Day {now.trading_day} {words[stage]}")
    print(f"Working orders: {now.working}. Requests that wait for an exchange: {now.unanswered}.")
    if now.stopped:
        print("Everybody is stopped. To lift that: ydctl stop --all --lift")
    return print(f"Days kept: {len(kept)}" + (f", {kept[0]} to {kept[-1]}" if kept else ""))
