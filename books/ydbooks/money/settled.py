"""The result of an account's settlement: its figures, and the rows that add up to them."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NamedTuple

from ydbooks.money.combinations import CombinedLots
from ydproto.generated.day_pb2 import Delivery, Fact
from ydproto.generated.request_pb2 import BookDelivery

Cause = Literal["trade", "offset", "expiry", "delivery"]
Outcome = Literal["exercised", "assigned", "abandoned", "lapsed"]


class HeldLots(NamedTuple):
    """Lots that were opened together, and that the next day starts with."""

    instrument: int
    direction: int
    hedge: int
    volume: int
    open_date: int
    """0 if it is not known."""
    open_price: int
    trade_id: int
    """0 if it is not known, or the lots came from an exercise."""
    pre_settlement: int
    price: int
    accumulated_profit: int
    """The profit since the lots were opened."""
    position_profit: int
    """The day's profit. 0 for an option."""
    margin: int
    """Before reliefs."""
    market_value: int
    """An option's value, negative if it is short."""


class ClosedLots(NamedTuple):
    """Lots that were opened together, and closed together."""

    instrument: int
    direction: int
    """The position's."""
    hedge: int
    volume: int
    open_date: int
    open_price: int
    open_trade_id: int
    pre_settlement: int
    price: int
    trade_id: int
    """The closing trade's; 0 if the settlement closed them."""
    cause: Cause
    close_profit: int
    """The day's profit. 0 for an option."""
    accumulated_profit: int
    """The profit since the lots were opened."""
    premium: int
    """Their part of the closing trade's premium, negative if it was paid."""


class Exercise(NamedTuple):
    """Lots of an option that ended at the settlement."""

    instrument: int
    direction: int
    hedge: int
    outcome: Outcome
    volume: int
    strike: int
    amount: int
    """Strike times multiple times lots."""
    profit: int
    """The cash that was received or paid in place of the underlying."""
    fee: int


@dataclass(frozen=True)
class SettledPosition:
    """One position's row in a settlement."""

    instrument: int
    date: int
    direction: int
    hedge: int
    volume: int
    """The lots before expiry, exercise and offsetting, with any futures that exercise gave."""
    open_price: int
    """The average price at which the lots were opened."""
    price: int
    position_profit: int
    """A future's profit at the settlement price. 0 for an option."""
    exercised: int
    """Lots exercised or assigned."""
    exercise_profit: int
    exercise_fee: int
    carried: int
    """The lots that the next day starts with."""
    market_value: int
    """The value of the options that are carried."""
    margin: int
    """The margin of the lots that are carried, before reliefs."""


@dataclass(frozen=True)
class Settlement:
    """An account's figures at the end of a day, and what the next day starts with."""

    pre_balance: int
    deposit: int
    withdraw: int
    close_profit: int
    position_profit: int
    premium_in: int
    premium_out: int
    exercise_profit: int
    delivery_cash: int
    """What was received, less what was paid, for shares and for the deliveries booked today."""
    commission: int
    """All fees, including the next three."""
    message_commission: int
    exercise_fee: int
    delivery_fee: int
    margin: int
    """After reliefs, and including `delivery_margin`."""
    delivery_margin: int
    frozen: int
    """The money that is frozen until the shares of today's exercises have been paid for."""
    positions: list[SettledPosition]
    held: list[HeldLots]
    closed: list[ClosedLots]
    exercises: list[Exercise]
    deliveries: list[Delivery]
    """Those that wait for an operator, today's last."""
    delivered: list[tuple[Delivery, BookDelivery]]
    """Those that were booked today."""
    combined: list[CombinedLots]
    assumptions: list[str]
    """What the figures rest on and nobody has confirmed, in sentences."""
    facts: list[Fact]
    """The next day's facts, in order. They name instruments by today's references."""
    oversized: dict[tuple[int, int, int], int]
    """The true lots of positions that `facts` cut to MAX_VOLUME, by instrument, side and hedge."""

    @property
    def premium(self) -> int:
        return self.premium_in - self.premium_out

    @property
    def profit(self) -> int:
        return self.close_profit + self.position_profit

    @property
    def balance(self) -> int:
        """The next day's PreBalance."""
        gains = self.profit + self.premium + self.exercise_profit + self.delivery_cash
        return self.pre_balance + self.deposit - self.withdraw + gains - self.commission

    @property
    def available(self) -> int:
        return self.balance - self.margin - self.frozen

    @property
    def margin_call(self) -> int:
        return max(-self.available, 0)

    @property
    def risk_degree(self) -> Decimal | None:
        """Margin over balance, so that 1 is 100%. None if there is margin and no money at all."""
        if not self.margin:
            return Decimal(0)
        return Decimal(self.margin) / self.balance if self.balance > 0 else None

    @property
    def accumulated_profit(self) -> int:
        return sum(lots.accumulated_profit for lots in self.held)

    @property
    def long_option_value(self) -> int:
        return sum(max(row.market_value, 0) for row in self.positions)

    @property
    def short_option_value(self) -> int:
        """As a positive amount."""
        return sum(max(-row.market_value, 0) for row in self.positions)

    @property
    def option_value(self) -> int:
        return sum(row.market_value for row in self.positions)

    @property
    def market_value(self) -> int:
        return self.balance + self.option_value
