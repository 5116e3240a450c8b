"""The risk rules that are tested before an order is sent."""

from collections.abc import Sequence

from ydbooks.contracts import Contract
from ydbooks.parameters import LAST
from ydbooks.terms import Terms, rules_for
from ydproto.units import MAX_VOLUME, SCALE

OPTION_COST, EXCHANGE_OPTION_COST = 1, 15
_EXCHANGE_VOLUME, _PRODUCT_VOLUME, _INSTRUMENT_VOLUME = 12, 13, 14
_BANDS = range(4, 12)
_ON_LAST_PRICE, _IN_TICKS = (8, 9, 10, 11), (6, 7, 10, 11)

Band = tuple[int, int]
"""A rule's type, and its ratio in millionths or its distance as a price."""


def max_volume(layers: Sequence[Terms], contract: Contract) -> int:
    instrument = contract.instrument
    rules = rules_for(
        layers,
        (_INSTRUMENT_VOLUME, instrument.id),
        (_PRODUCT_VOLUME, instrument.product),
        (_EXCHANGE_VOLUME, instrument.exchange),
    )
    return next((rule.int1 for rule in rules), MAX_VOLUME)


def cost_cap(layers: Sequence[Terms], kind: int, exchange: str = "") -> int | None:
    return next((rule.value for rule in rules_for(layers, (kind, exchange))), None)


def bands_for(everybodys: Terms, contract: Contract) -> tuple[Band, ...]:
    if contract.legs or not everybodys.rules:
        return ()
    instrument = contract.instrument
    found = (next(rules_for([everybodys], (kind, instrument.product)), None) for kind in _BANDS)
    return tuple(
        (rule.type, rule.int1 * instrument.tick if rule.type in _IN_TICKS else rule.value)
        for rule in found
        if rule is not None
    )


def is_outside(bands: Sequence[Band], contract: Contract, price: int) -> bool:
    for kind, width in bands:
        middle = contract.price(LAST) if kind in _ON_LAST_PRICE else _dynamic_base(contract)
        if middle is not None:
            distance = middle - price if kind % 2 else price - middle
            if distance * SCALE > width * (SCALE if kind in _IN_TICKS else middle):
                return True
    return False


def _dynamic_base(contract: Contract) -> int | None:
    if contract.dynamic_base is not None:
        return contract.dynamic_base
    if contract.has_traded and not contract.rules.is_stock_exchange:
        return contract.price(LAST)
    return contract.pre_settlement
