"""An account's terms and counts, looked up once for each instrument that it touches."""

from typing import NamedTuple

from mypy_extensions import mypyc_attr

from ydbooks.money.fees import Fees
from ydbooks.money.margin import MarginRates, Sides
from ydbooks.money.messages import Messages
from ydbooks.order import BUY, SELL, SHORT
from ydbooks.reference.catalog import Catalog
from ydbooks.reference.contracts import Contract, ScopeKey
from ydbooks.risk import limits
from ydbooks.risk.limits import Caps, Ladder, Tally
from ydproto.generated.day_pb2 import Delivery, RiskRule, Shares, SharesDue
from ydproto.generated.request_pb2 import BookDelivery


class Watch(NamedTuple):
    """A risk rule that restricts a right after the event, with what it measures."""

    rule: RiskRule
    scope: ScopeKey
    tally: Tally


@mypyc_attr(serializable=True)
class InstrumentInfo:
    """An account's right, limits, message counts and resting prices in one instrument."""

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

    def __init__(self, contract: Contract, catalog: Catalog) -> None:
        self.contract = contract
        self.right = 0
        self.has_trading_code = True
        self.max_volume = 0
        self.bands: tuple[limits.Band, ...] = ()
        self.exchange_cost_cap: int | None = None
        rates = catalog.message_rates.get(contract.instrument.product, ())
        self.messages = Messages(rates, contract.unit)
        self.ladders = [[Ladder(BUY), Ladder(SELL)], [Ladder(BUY), Ladder(SELL)]]
        """The prices of its working orders and of its quotes, each by direction."""
        self.watches: list[Watch] = []


@mypyc_attr(serializable=True)
class Holding:
    """An account's rates, caps and counts in one instrument, under one hedge flag."""

    __slots__ = ("caps", "fees", "hedge", "info", "margin_rates", "sides", "tallies")

    def __init__(
        self, info: InstrumentInfo, hedge: int, fees: Fees, margin_rates: MarginRates
    ) -> None:
        self.info, self.hedge, self.fees, self.margin_rates = info, hedge, fees, margin_rates
        self.sides: Sides | None = None
        self.tallies = [Tally()]
        """This holding's own tally, and then every wider one that some rule reads."""
        self.caps: list[tuple[Caps, Tally]] = []


@mypyc_attr(serializable=True)
class Stock:
    """An account's shares of one underlying security. Every figure counts shares."""

    def __init__(self, instrument: int) -> None:
        self.instrument = instrument
        self.held = self.locked = self.exec_allocated = 0
        self.is_known = False
        # What instructions that are still working would lock, unlock and deliver.
        self.locking = self.unlocking = self.exercising = 0
        self.covered_calls: dict[int, Tally] = {}
        """The tallies of the covered calls on this security, by their multiple."""

    def set(self, shares: Shares) -> None:
        if shares.HasField("locked"):
            self.locked = shares.locked
        elif not self.is_known:
            self.locked = max(self.locked, self._covering_positions)
        self.held, self.exec_allocated, self.is_known = shares.held, shares.exec_allocated, True

    @property
    def _covering_positions(self) -> int:
        return sum(size * calls.position[SHORT] for size, calls in self.covered_calls.items())

    @property
    def covered(self) -> int:
        """The shares that cover calls, sold or ordered."""
        ordered = sum(size * calls.opening[SHORT] for size, calls in self.covered_calls.items())
        return self._covering_positions + ordered

    @property
    def free(self) -> int:
        """The shares that are neither locked, covering calls, nor due for delivery."""
        taken = max(self.locked + self.locking, self.covered) + self.exercising
        return self.held + min(self.exec_allocated, 0) - taken

    @property
    def locked_unused(self) -> int:
        return self.locked - self.unlocking - self.covered

    def fact(self) -> Shares:
        return Shares(
            instrument=self.instrument,
            held=self.held,
            locked=self.locked,
            exec_allocated=self.exec_allocated,
        )


@mypyc_attr(serializable=True)
class Deliveries:
    """What earlier days have left for an account to deliver, or to take delivery of."""

    __slots__ = ("_allocated_to_shares", "booked", "listed", "shares_due")

    def __init__(self) -> None:
        self.shares_due: dict[int, SharesDue] = {}
        """By security: what today's settlement moves for yesterday's exercises."""
        self.listed: dict[str, Delivery] = {}
        """By ID: the deliveries that waited for an operator when the day began."""
        self.booked: dict[str, BookDelivery] = {}
        """The outcomes that have been booked since. A client is told only the new funds."""
        self._allocated_to_shares = 0

    def add(self, delivery: Delivery, exec_allocated: int) -> None:
        """Lists a delivery. The opening funds' `exec_allocated` has the margin of them all."""
        if not self.listed:
            self._allocated_to_shares = exec_allocated
        self._allocated_to_shares += delivery.margin
        self.listed[delivery.id] = delivery

    def waiting(self) -> list[Delivery]:
        return [each for each in self.listed.values() if each.id not in self.booked]

    @property
    def paid_in(self) -> int:
        """The part of the day's deposits that is the money of booked deliveries."""
        return sum(max(each.amount, 0) for each in self.booked.values())

    @property
    def paid_out(self) -> int:
        """The same for its withdrawals, with the fees."""
        return sum(max(-each.amount, 0) + each.fee for each in self.booked.values())

    def margin_in(self, exec_allocated: int) -> int:
        """The part of the funds' present `exec_allocated` that is the margin of deliveries."""
        return self._allocated_to_shares - exec_allocated if self.listed else 0


@mypyc_attr(serializable=True)
class Offsets:
    """An account's standing requests to have opposite positions offset at settlement."""

    __slots__ = ("exchanges", "lots")

    def __init__(self) -> None:
        self.lots: dict[tuple[int, int], int] = {}
        """The lots that the day's latest request names, by option and type of request."""
        self.exchanges: list[str] = []
        """The exchanges that offset all futures from assignment. That lasts from day to day."""

    def set_exchange(self, exchange: str, is_wanted: bool) -> None:
        others = [each for each in self.exchanges if each != exchange]
        self.exchanges = sorted([*others, exchange] if is_wanted else others)
