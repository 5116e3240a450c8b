"""A row of margin or fee rates: the exchange's go into the instrument, the others into facts."""

from collections.abc import Sequence
from typing import Any

from ydops.tables import columns
from ydops.tables.contracts import STOCK_MARGIN
from ydops.tables.facts import Facts
from ydops.tables.names import EVERYTHING, MARKET_MAKER, AccountNames, hedge_flag
from ydops.tables.rows import Header, Row
from ydops.tables.tally import Skip
from ydops.tables.terms import OPTION, Terms
from ydproto.enums import Hedge
from ydproto.generated.day_pb2 import Fact, FeeRate, MarginRate, Rate, Scope, StockOptionRate

_ALL, _GROUP, _ONE = "all", "group", "one"
_RANGES = {
    **dict.fromkeys(["1", "all", "所有"], _ALL),
    **dict.fromkeys(["2", "group", "投资者组"], _GROUP),
    **dict.fromkeys(["3", "single", "单一投资者"], _ONE),
}
_MARGINS = {name.removesuffix("_margin"): parts for name, parts in columns.MARGIN_FIELDS.items()}
_TRADE_FEES = {name.removesuffix("_fee"): parts for name, parts in columns.FEE_FIELDS.items()}
_EXERCISE_FEE = {"exercise": (columns.EXERCISE_FEE_BY_MONEY, columns.EXERCISE_FEE_BY_VOLUME)}
_ORDER_FEES = {"per_order": columns.ORDER_FEE, "per_cancel": columns.CANCEL_FEE}


def is_brokers(header: Header) -> bool:
    """A table that could name an investor holds what the broker charges."""
    return columns.ACCOUNT in header.places or columns.INVESTOR_RANGE in header.places


def investor_range(row: Row) -> str:
    named = _ALL if row.verbatim(columns.ACCOUNT) in EVERYTHING else _ONE
    return row.choice(columns.INVESTOR_RANGE, _RANGES, "1 (all), 2 (a group) or 3 (one)") or named


def is_group(row: Row) -> bool:
    return investor_range(row) == _GROUP


def take_rates(
    row: Row, scope: Scope, subjects: Sequence[Terms], names: AccountNames, facts: Facts
) -> None:
    if (hedge := hedge_flag(row)) == MARKET_MAKER:
        raise Skip("for a hedge flag that is not traded here")
    accounts = _accounts(row, names)
    is_relative = bool(row.switch(columns.IS_RELATIVE))
    is_general = accounts == [None] and hedge in (0, Hedge.SPECULATION)
    of_broker = is_brokers(row.header) or is_relative
    for terms in subjects if is_general else ():
        terms.take(row, columns.TRADE_FEES)
        if not is_relative:  # the broker's margin stands in for the exchange's if that is unknown
            terms.take(row, columns.MARGINS, overrides=not of_broker)
    margins = _margins(row, subjects, is_relative) if of_broker or not is_general else {}
    fees = _rates(row, _EXERCISE_FEE if is_general else _EXERCISE_FEE | _TRADE_FEES)
    for name, column in _ORDER_FEES.items():
        if (fee := row.number(column)) is not None:
            fees[name] = fee
    said_by = None if is_group(row) else row  # a member's own row does not contradict its group's
    for account in accounts:
        if margins:
            margin = MarginRate(
                scope=scope,
                hedge=hedge,
                is_exchange=not of_broker,
                is_relative=is_relative,
                **margins,
            )
            facts.put_margin(Fact(account=account, margin_rate=margin), said_by)
        if fees:
            fact = Fact(account=account, fee_rate=FeeRate(scope=scope, hedge=hedge, **fees))
            facts.put(fact, said_by, fees)


def _accounts(row: Row, names: AccountNames) -> Sequence[int | None]:
    whose = investor_range(row)
    if whose == _ALL:
        return [None]
    if whose == _ONE:
        return [names.one(row)]
    if members := names.groups.get(row.verbatim(columns.ACCOUNT)):
        return members
    raise Skip("for groups that have no account here")


def _rates(
    row: Row, fields: dict[str, tuple[columns.NumberColumn, columns.NumberColumn]]
) -> dict[str, Any]:
    return {
        name: Rate(by_money=row.number(by_money) or 0, by_volume=row.number(by_volume) or 0)
        for name, (by_money, by_volume) in fields.items()
        if row.number(by_money) is not None or row.number(by_volume) is not None
    }


def _margins(row: Row, subjects: Sequence[Terms], is_relative: bool) -> dict[str, Any]:
    margins = _rates(row, _MARGINS)
    if all(terms.kind == OPTION for terms in subjects) and not is_relative:
        margins = {name: rate for name, rate in margins.items() if rate.ByteSize()}
    stock = {name: row.number(parts[0]) for name, parts in columns.STOCK_FIELDS.items()}
    if any(value is not None for value in stock.values()):
        # A factor alone is a cushion on the exchanges' usual rates.
        margins["stock"] = (
            StockOptionRate()
            if is_relative
            else StockOptionRate(base=STOCK_MARGIN.base, lower_boundary=STOCK_MARGIN.lower_boundary)
        )
        margins["stock"].MergeFrom(
            StockOptionRate(**{name: each or 0 for name, each in stock.items()})
        )
    return margins
