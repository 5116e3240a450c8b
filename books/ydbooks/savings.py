"""The margin that one lot of a combination saves, by its type."""

from typing import NamedTuple

from ydbooks.margin import ShortOptionMargin, margin_of
from ydbooks.parameters import PRE_SETTLEMENT
from ydbooks.positions import Position
from ydbooks.ticket import LONG
from ydproto.generated.day_pb2 import Combination
from ydproto.units import RATE_SCALE, times

_CZCE_SPREAD, _SHORT_VERTICAL = 50, 5
_FUTURES = (0, 2, 3, _CZCE_SPREAD)
_STRADDLES, _COVERED = (7, 8, 51), (10, 52)
_WITH_LONG_OPTION = (1, 4, 9)
_STOCK_DEBIT_SPREADS, _STOCK_CREDIT_SPREADS, _STOCK_STRADDLES = (100, 103), (101, 102), (104, 105)


class Side(NamedTuple):
    position: Position
    margin: int
    """What one of the combined lots costs the account by itself."""


def saving(combination: Combination, left: Side, right: Side, concession: bool) -> int:
    """`concession` allows the reliefs that rest on a long commodity option."""
    return max(min(_by_type(combination, left, right, concession), left.margin + right.margin), 0)


def _by_type(combination: Combination, left: Side, right: Side, concession: bool) -> int:
    kind, legs = combination.type, (left, right)
    if kind in _FUTURES:
        return _small_leg(kind, left, right).margin
    if kind in _STRADDLES:
        return min((_at_exchange(leg), _at_exchange(leg) - _premium(leg)) for leg in legs)[1]
    if kind in _COVERED:
        option = left if left.position.contract.is_option else right
        return _at_exchange(option) - _premium(option)
    if kind in _STOCK_STRADDLES:
        return min((leg.margin, leg.margin - times(_premium(leg), _linear(leg))) for leg in legs)[1]
    # The rest pair a long option with the leg that has the margin.
    paying = left if right.position.contract.is_option and right.position.side == LONG else right
    strikes = abs(left.position.contract.strike - right.position.contract.strike)
    worst_loss = strikes * paying.position.contract.multiple
    if kind in _STOCK_DEBIT_SPREADS:
        return paying.margin
    if kind in _STOCK_CREDIT_SPREADS:
        return paying.margin - times(worst_loss, _linear(paying))
    if kind in _WITH_LONG_OPTION and concession:
        return times(paying.margin, RATE_SCALE - combination.parameter)
    if kind == _SHORT_VERTICAL and concession:
        return paying.margin - worst_loss
    return 0


def _small_leg(kind: int, left: Side, right: Side) -> Side:
    if _at_exchange(left) != _at_exchange(right):
        return min(left, right, key=_at_exchange)
    if kind == _CZCE_SPREAD:
        return right

    def lateness(leg: Side) -> tuple[int, int, str]:
        instrument = leg.position.instrument
        return instrument.delivery_year, instrument.delivery_month, instrument.id

    return max(right, left, key=lateness)


def _at_exchange(leg: Side) -> int:
    """One lot's margin at the exchange's rates and the previous settlement."""
    position = leg.position
    contract, rates = position.contract, position.holding.margin_rates.exchange
    rate = margin_of(rates, contract, position.side, position.hedge)
    if isinstance(rate, ShortOptionMargin):
        return rate.at(contract.pre_settlement or 0, contract.underlying_price(PRE_SETTLEMENT))
    return rate.per_lot(contract.pre_settlement or 0)


def _premium(leg: Side) -> int:
    contract = leg.position.contract
    return (contract.pre_settlement or 0) * contract.multiple


def _linear(leg: Side) -> int:
    rate = leg.position.rate
    return rate.linear if isinstance(rate, ShortOptionMargin) else RATE_SCALE
