"""Steering the simulated exchange."""

from enum import StrEnum
from typing import Annotated

import typer

from ydcluster import config
from ydops.cli.common import run
from ydproto.enums import TradingStatus

app = typer.Typer()
market = typer.Typer(help="Steer the simulated exchange.", no_args_is_help=True)
app.add_typer(market, name="market")


class Phase(StrEnum):
    BEFORE_TRADING = "before-trading"
    AUCTION = "auction"
    AUCTION_MATCH = "auction-match"
    CONTINUOUS = "continuous"
    NO_TRADING = "no-trading"
    CLOSED = "closed"


@market.command()
def phase(
    context: typer.Context,
    status: Annotated[Phase, typer.Argument(case_sensitive=False)],
    exchange: Annotated[str, typer.Option(help="Only this exchange, such as SHFE.")] = "",
    product: Annotated[str, typer.Option(help="Only this product, such as rb.")] = "",
    instrument: Annotated[str, typer.Option(help="Only this instrument.")] = "",
) -> None:
    """Set the trading status of everything, or of one exchange, product or instrument."""
    from ydops.exchange.control import set_status

    address = config.load(context.obj).exchange.address
    scope = {"exchange": exchange, "product": product, "instrument": instrument}
    run(set_status(address, TradingStatus[status.name], **scope))
    print(f"{exchange or product or instrument or 'Everything'}: {status}")
