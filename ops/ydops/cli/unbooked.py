"""`ydctl unbooked`: an exchange's reports that could not be booked."""

from typing import Annotated

import typer

from ydcluster import config
from ydcluster.logs import printable
from ydops.cli import asking
from ydops.cli.asking import MAX_INT, MONEY, RequestId, amount, send
from ydops.cli.common import AsJson, print_json, run
from ydops.cli.controls import HedgeWord
from ydops.cli.trading import Effect, Side
from ydproto.enums import Direction, Hedge, Offset
from ydproto.errors import SetupError
from ydproto.generated.request_pb2 import Request, Resolve, TradeTerms, Unbooked
from ydproto.releases import UNBOOKED_REPORTS
from ydproto.units import to_float

app = typer.Typer(help="An exchange's reports that could not be booked.", no_args_is_help=True)

Note = Annotated[str, typer.Option(help="Why, for the record.")]
_MAX_ID = 2**63 - 1
_WORDS = {"direction": Direction, "offset": Offset, "hedge": Hedge}
_SHOWN = "id", "what", "seat", "local_id", "sys_id", "account", "instrument", "direction", "offset"


@app.command("list")
def list_unbooked(context: typer.Context, as_json: AsJson = False) -> None:
    """Show the oldest 100."""
    from ydops.administration import survey

    now = run(survey(config.load(context.obj)))
    if now.level < UNBOOKED_REPORTS:
        raise SetupError(
            f"The list is kept from feature level {UNBOOKED_REPORTS} on; until then, such reports "
            "are in the primary's log.\nSee ydctl status for the hosts that need this release."
        )
    rows = [_row(each) for each in now.unbooked]
    if as_json:
        print_json(rows)
        return
    if rows:
        columns = (*_SHOWN, "volume", "price", "reason")
        cells = (("-" if row[it] is None else row[it] for it in columns) for row in rows)
        asking.show(columns, (map(printable, map(str, row)) for row in cells))
    if more := now.unbooked_count - len(rows):
        print(f"There are {more:,} more. ydctl flow shows them all.")
    elif not rows:
        print("Every report is booked.")


def _row(it: Unbooked) -> dict[str, object]:
    names = (field.name for field in Unbooked.DESCRIPTOR.fields if field.name != "terms")
    row = {name: getattr(it, name) for name in names}
    row |= dict.fromkeys(field.name for field in TradeTerms.DESCRIPTOR.fields)
    for field, value in it.terms.ListFields():
        words = {int(member): member.name.lower() for member in _WORDS.get(field.name, ())}
        row[field.name] = to_float(value) if field.name == "price" else words.get(value, value)
    return row


@app.command()
def book(
    context: typer.Context,
    report: Annotated[int, typer.Argument(metavar="ID", min=1, max=_MAX_ID)],
    account: str | None = None,
    instrument: str | None = None,
    direction: Side | None = None,
    offset: Effect | None = None,
    hedge: HedgeWord | None = None,
    price: str | None = None,
    volume: Annotated[int | None, typer.Option(min=1, max=MAX_INT)] = None,
    note: Note = "",
    request_id: RequestId = None,
) -> None:
    """Book a trade by hand. Each option replaces what the report says, or supplies it."""
    from ydops.administration import survey

    terms = TradeTerms(
        account=account,
        instrument=instrument,
        direction=Direction[direction.name] if direction else None,
        offset=Offset[offset.name] if offset else None,
        hedge=Hedge[hedge.name] if hedge else None,
        price=None if price is None else amount(price, MONEY),
        volume=volume,
    )
    request = Request(resolve=Resolve(id=report, note=note, book=terms))
    send(context, request, request_id, f"Report {report} is booked.")
    for rest in run(survey(config.load(context.obj))).unbooked:
        if rest.id == report:
            print(f"It stays listed with its other lots: {rest.terms.volume}.")


@app.command()
def dismiss(
    context: typer.Context,
    report: Annotated[int | None, typer.Argument(metavar="[ID]", min=1, max=_MAX_ID)] = None,
    everything: Annotated[bool, typer.Option("--all", help="Every one, listed or not.")] = False,
    note: Note = "",
    request_id: RequestId = None,
) -> None:
    """Take a report off the list, and change nothing in the books."""
    if (report is None) != everything:
        raise SetupError("Name one report by its ID, or give --all.")
    done = f"Report {report} is dismissed." if report else "Every report is dismissed."
    send(context, Request(resolve=Resolve(id=report or 0, note=note)), request_id, done)
