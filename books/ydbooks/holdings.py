"""An account's terms and counts, looked up once for each instrument that it touches."""

from collections.abc import Sequence
from typing import NamedTuple

from mypy_extensions import mypyc_attr

from ydbooks import risk
from ydbooks.catalog import Catalog
from ydbooks.contracts import Contract, ScopeKey
from ydbooks.fees import Fees
from ydbooks.limits import Caps, Tally
from ydbooks.margin import MarginRates, Sides
from ydbooks.messages import Messages
from ydbooks.selftrade import Ladder
from ydbooks.terms import Terms
from ydbooks.ticket import BUY, SELL
from ydproto.generated.day_pb2 import RiskRule


class Watch(NamedTuple):
    """A rule that restricts a right after the event, and what it measures."""

    rule: RiskRule
    scope: ScopeKey
    tally: Tally


@mypyc_attr(serializable=True)
class Line:
    """An account in one instrument."""

    __slots__ = (
        "bands",
        "contract",
        "exchange_cost_cap",
        "has_trading_code",
        "ladders",
        "max_volume",
        "messages",
        "right",
        "watches",
    )

    def __init__(self, contract: Contract, catalog: Catalog, layers: Sequence[Terms]) -> None:
        instrument = contract.instrument
        self.contract = contract
        self.right = 0
        self.has_trading_code = True
        self.max_volume = risk.max_volume(layers, contract)
        self.bands = risk.bands_for(catalog.terms, contract)
        self.exchange_cost_cap = risk.cost_cap(
            layers, risk.EXCHANGE_OPTION_COST, instrument.exchange
        )
        self.messages = Messages(catalog.message_rates.get(instrument.product, ()))
        self.ladders = [(Ladder(BUY), Ladder(SELL)), (Ladder(BUY), Ladder(SELL))]
        """Of orders and of quotes, by direction."""
        self.watches: list[Watch] = []


@mypyc_attr(serializable=True)
class Holding:
    """An account in one instrument, under one hedge flag."""

    __slots__ = ("caps", "fees", "hedge", "line", "margin_rates", "sides", "tallies")

    def __init__(self, line: Line, hedge: int, fees: Fees, margin_rates: MarginRates) -> None:
        self.line, self.hedge, self.fees, self.margin_rates = line, hedge, fees, margin_rates
        self.sides: Sides | None = None
        self.tallies = [Tally()]
        """Its own, and then every wider one that some rule reads."""
        self.caps: list[tuple[Caps, Tally]] = []
