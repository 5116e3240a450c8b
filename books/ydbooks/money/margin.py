"""One lot's margin, to a millionth of a yuan. A position rounds the sum for its lots."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from mypy_extensions import mypyc_attr

from ydbooks.order import LONG, SHORT
from ydbooks.reference.contracts import Contract, scope_key
from ydbooks.reference.parameters import PRE_SETTLEMENT
from ydbooks.reference.terms import Terms, rows_for
from ydproto.enums import Hedge
from ydproto.generated.day_pb2 import MarginRate, MarginUpdate, Rate, StockOptionRate
from ydproto.units import FEN, RATE_SCALE, times

COMMODITY, INDEX, STOCK = range(3)
"""The methods by which a short option's margin is worked out."""

_EXCHANGES_STOCK_RATE = StockOptionRate(
    base=RATE_SCALE * 12 // 100, lower_boundary=RATE_SCALE * 7 // 100
)


@mypyc_attr(serializable=True)
class PerLot:
    """An amount for one lot at a price. This base class gives 0, the margin of a long option."""

    __slots__ = ()

    def per_lot(self, price: int) -> int:
        return 0


class Linear(PerLot):
    """A share of a lot's worth plus a fixed sum: a future's margin, or any fee."""

    __slots__ = ("_by_volume", "_denominator", "_half", "_numerator")

    def __init__(self, rate: Rate, multiple: int) -> None:
        # It is `times` in lowest terms, so that the product mostly fits a machine word.
        common = math.gcd(rate.by_money * multiple, RATE_SCALE // 2)
        self._numerator = rate.by_money * multiple // common
        self._denominator = RATE_SCALE // common
        self._half = self._denominator // 2
        self._by_volume = rate.by_volume

    def per_lot(self, price: int) -> int:
        return (price * self._numerator + self._half) // self._denominator + self._by_volume

    def rounded_down(self, price: int, lots: int) -> int:
        """The amount for so many lots. Rounding it to the fen then rounds the exact amount."""
        return price * lots * self._numerator // self._denominator + lots * self._by_volume


class ShortOptionMargin(PerLot):
    """The margin for one short lot of an option, by its instrument's method."""

    __slots__ = (
        "_base",
        "_by_money",
        "_by_volume",
        "_contract",
        "_method",
        "_minimum_rate",
        "linear",
    )

    def __init__(self, rates: MarginRate, contract: Contract) -> None:
        rate = rates.long if contract.is_call else rates.short
        self._contract, self._method = contract, contract.instrument.margin_method
        multiple = contract.multiple if self._method == INDEX else underlying_multiple(contract)
        self._by_money, self._by_volume = rate.by_money * multiple, rate.by_volume
        self._base, self._minimum_rate = rates.stock.base, rates.stock.lower_boundary
        self.linear = (self._method == STOCK and rates.stock.linear_factor) or RATE_SCALE

    def per_lot(self, price: int) -> int:
        return self.at(price, self._contract.underlying_price(self._contract.underlying_base))

    def at(self, price: int, underlying: int) -> int:
        """One lot's margin at these prices of the option and of its underlying."""
        contract = self._contract
        multiple = contract.multiple
        out = max(-contract.in_the_money(underlying), 0)
        minimum_base = underlying if contract.is_call else contract.strike
        if self._method == STOCK:
            risk = max(
                self._base * underlying - out * RATE_SCALE, self._minimum_rate * minimum_base
            )
            share = price * RATE_SCALE + risk
            if not contract.is_call:
                share = min(share, contract.strike * RATE_SCALE)
            # The stock exchanges round their own figure to the fen.
            return times((times(multiple, share) + FEN // 2) // FEN * FEN, self.linear)
        full = times(underlying, self._by_money)
        if self._method == INDEX:
            minimum = times(times(minimum_base, self._by_money), contract.index_minimum_rate)
            return price * multiple + max(full - out * multiple, minimum)
        full += self._by_volume
        return price * multiple + (max(2 * full - out * multiple, full) + 1) // 2


NO_MARGIN = PerLot()


def underlying_multiple(option: Contract) -> int:
    if option.underlying and option.underlying.multiple:
        return option.underlying.multiple
    return option.multiple // max(option.instrument.underlying_multiply, 1)


def is_covered(contract: Contract, side: int, hedge: int) -> bool:
    stock_call = contract.is_stock and contract.is_call
    return stock_call and side == SHORT and hedge == Hedge.COVERED


def margin_of(rates: MarginRate, contract: Contract, side: int, hedge: int) -> PerLot:
    """The formula for one lot's margin on one side of an instrument."""
    if not contract.is_option:
        return Linear(rates.long if side == LONG else rates.short, contract.multiple)
    if side == LONG or is_covered(contract, side, hedge):
        return NO_MARGIN
    return ShortOptionMargin(rates, contract)


def exercise_margin(option: Contract, future_rates: MarginRate) -> int:
    """What a request to exercise freezes for one lot."""
    if option.instrument.margin_method == STOCK:
        return option.strike * option.multiple if option.is_call else 0
    price = option.underlying_price(PRE_SETTLEMENT)
    rate = future_rates.long if option.is_call else future_rates.short
    future = Linear(rate, underlying_multiple(option)).per_lot(price)
    out = max(-option.in_the_money(price), 0)
    return future * max(option.instrument.underlying_multiply, 1) + out * option.multiple


class MarginRates(NamedTuple):
    """The rates that the account is charged, and the exchange's own."""

    account: MarginRate
    exchange: MarginRate


def rates_covering(layers: Sequence[Terms], contract: Contract, hedge: int) -> list[MarginRate]:
    """The rates that cover an instrument, the one that wins first.

    The first layer with a rate wins. Within it, the latest update does, or else the narrowest row.
    """
    found: list[MarginRate] = []
    for layer in layers:
        updates = reversed(layer.updates.values())
        found += [update.rate for update in updates if matches(update, contract, hedge)]
        for kind in ("exchange_margin_rate", "margin_rate"):
            found += rows_for([layer], kind, contract.scopes, hedge)
    return found


def rates_for(layers: Sequence[Terms], contract: Contract, hedge: int) -> MarginRates:
    """An account's margin rates for an instrument. Long, short and stock are looked up apart."""
    instrument, found = contract.instrument, rates_covering(layers, contract, hedge)
    exchanges = [rate for rate in found if rate.is_exchange]
    accounts = [rate for rate in found if not rate.is_exchange]
    inherited = MarginRates(*[MarginRate(stock=_EXCHANGES_STOCK_RATE)] * 2)
    if contract.is_option and contract.underlying and not contract.underlying.is_option:
        inherited = rates_for(layers, contract.underlying, hedge)
    rates = MarginRates(MarginRate(), MarginRate())
    for field in ("long", "short", "stock"):
        listed: Any = f"{field}_margin"
        given = [getattr(row, field) for row in exchanges if row.HasField(field)]
        given += [getattr(instrument, listed)] if instrument.HasField(listed) else []
        exchange, account = getattr(rates.exchange, field), getattr(rates.account, field)
        exchange.CopyFrom(given[0] if given else getattr(inherited.exchange, field))
        row = next((row for row in accounts if row.HasField(field)), None)
        if row is None:
            account.CopyFrom(exchange if given else getattr(inherited.account, field))
        else:
            account.CopyFrom(getattr(row, field))
            if row.is_relative:
                _add(account, exchange)
    return rates


def _add(rate: Rate | StockOptionRate, more: Any) -> None:
    if isinstance(rate, Rate):
        rate.by_money += more.by_money
        rate.by_volume += more.by_volume
    else:
        rate.base += more.base
        rate.lower_boundary += more.lower_boundary
        rate.linear_factor = rate.linear_factor or more.linear_factor


def matches(update: MarginUpdate, contract: Contract, hedge: int) -> bool:
    """True if a margin update's filters cover this instrument and hedge flag."""
    instrument = contract.instrument
    underlying = contract.underlying.instrument.id if contract.underlying else ""
    return (
        scope_key(update.rate.scope) in contract.scopes
        and update.rate.hedge in (0, hedge)
        and update.underlying in ("", underlying)
        and update.expire_date in (0, instrument.expire_date)
        and update.multiple in (0, instrument.multiple)
        and (not update.options_types or bool(update.options_types >> instrument.options_type & 1))
        and (not update.hedges or bool(update.hedges >> hedge & 1))
    )


@mypyc_attr(serializable=True)
class Sides:
    """The long and short margins of futures that are netted. Only the larger is charged."""

    __slots__ = ("long", "short")

    def __init__(self) -> None:
        self.long = 0
        self.short = 0
