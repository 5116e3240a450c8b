"""Commands for the futures and shares that wait for their delivery to be booked."""

from dataclasses import replace
from typing import Annotated

import typer

from ydcluster import config
from ydops.cli import common
from ydops.cli.common import MONEY, Account, AccountOrAll, AsJson, RequestId, amount, run
from ydproto.enums import Hedge, PositionDirection
from ydproto.generated.day_pb2 import Delivery
from ydproto.generated.request_pb2 import DAY_ENDED, BookDelivery, Request
from ydproto.units import to_float

app = typer.Typer()
delivery = typer.Typer(help="Futures past their last day, with margin held.", no_args_is_help=True)
app.add_typer(delivery, name="delivery")

_COLUMNS = "account", "id", "instrument", "direction", "volume", "price", "value", "margin"
_AMOUNT = "What the account receives for the goods; negative if it pays, and 0 if nothing moves."


@delivery.command("list")
def list_deliveries(
    context: typer.Context, name: AccountOrAll = None, as_json: AsJson = False
) -> None:
    """Show the deliveries that are not booked: each account's oldest 100."""
    from ydops.backoffice.administration import all_accounts, survey
    from ydproto.display import money, yuan

    cluster = config.load(context.obj)
    now = run(survey(cluster, name or ""))
    accounts = now.accounts if name else run(all_accounts(cluster))
    found = [(each.account.id, it) for each in accounts for it in each.deliveries]
    if as_json:
        common.print_json([_described(*each) for each in found])
        return
    rows = [
        (
            *(account, it.id, it.instrument, _side(it), it.volume, f"{yuan(it.price):f}"),
            *(money(_value(it)), money(it.margin)),
        )
        for account, it in found
    ]
    if rows:
        common.print_table(_COLUMNS, rows)
    else:
        print("No delivery is waiting.")
    if now.stage == DAY_ENDED:
        print(f"Those of day {now.trading_day} are listed once the next day has opened.")


@delivery.command()
def book(
    context: typer.Context,
    name: Account,
    delivery_id: Annotated[str, typer.Argument(metavar="ID", help="From ydctl delivery list.")],
    paid: Annotated[str, typer.Option("--amount", help=_AMOUNT)],
    fee: Annotated[str, typer.Option(help="What the account pays in fees.")] = "0",
    note: Annotated[str, typer.Option(help="What happened, for the record.")] = "",
    request_id: RequestId = None,
) -> None:
    """Book a delivery's outcome, and release its margin. It can be booked only once."""
    from ydproto.display import money

    outcome = BookDelivery(amount=amount(paid, replace(MONEY, signed=True)), fee=amount(fee, MONEY))
    outcome.id, outcome.note = (
        each.encode(errors="replace").decode() for each in (delivery_id, note)
    )
    verb = "pays" if outcome.amount < 0 else "receives"
    done = (
        f"{name}: delivery {outcome.id} is booked, and its margin is released. The account {verb} "
        f"{money(abs(outcome.amount))}, and its fee is {money(outcome.fee)}."
    )
    common.send(context, Request(account=name, book_delivery=outcome), request_id, done)


def _side(it: Delivery) -> str:
    return PositionDirection(it.direction).name.lower()


def _value(it: Delivery) -> int:
    return it.price * it.multiple * it.volume


def _described(account: str, it: Delivery) -> dict[str, object]:
    return {
        "account": account,
        **{name: getattr(it, name) for name in ("id", "since", "exchange", "instrument", "volume")},
        "direction": _side(it),
        "hedge": Hedge(it.hedge).name.lower(),
        "price": to_float(it.price),
        "value": to_float(_value(it)),
        "margin": to_float(it.margin),
    }
