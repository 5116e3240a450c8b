"""Building instruments and rates from the gathered terms, with defaults for what is missing."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ydbooks.money.margin import COMMODITY, INDEX, STOCK
from ydops.backoffice.tables import columns
from ydops.backoffice.tables.cells import one_line
from ydops.backoffice.tables.facts import Facts
from ydops.backoffice.tables.names import (
    EVERYTHING,
    MARKET_MAKER,
    STOCK_EXCHANGES,
    USE_TODAY_POSITION,
    AccountNames,
    exchange_refs,
    group_named,
    hedge_flag,
)
from ydops.backoffice.tables.rows import Header, Row, Skip
from ydops.backoffice.tables.terms import (
    FUTURE,
    KINDS,
    OPTION,
    OPTION_ID,
    SPREAD,
    UNDERLYING,
    Terms,
)
from ydproto.enums import Hedge, OptionsType
from ydproto.generated.day_pb2 import (
    Fact,
    FeeRate,
    Instrument,
    MarginRate,
    Rate,
    Scope,
    StockOptionRate,
)
from ydproto.units import MAX_MONEY, MAX_PRICE, MAX_VOLUME, RATE_SCALE, SCALE

MAX_NAME_LENGTH = 80
STOCK_MARGIN = StockOptionRate(base=12 * RATE_SCALE // 100, lower_boundary=7 * RATE_SCALE // 100)

_OPTIONS_TYPES = {
    **dict.fromkeys(["1", "c", "call", "看涨", "认购"], OptionsType.CALL),
    **dict.fromkeys(["2", "p", "put", "看跌", "认沽"], OptionsType.PUT),
}
_IS_EUROPEAN = {
    **dict.fromkeys(["e", "european", "欧式"], True),
    **dict.fromkeys(["a", "american", "美式"], False),
}
_PRICES = (
    *(columns.TICK, columns.PRE_SETTLEMENT, columns.UPPER_LIMIT, columns.LOWER_LIMIT),
    columns.STRIKE,
)

_ALL, _GROUP, _ONE = "all", "group", "one"
_RANGES = {
    **dict.fromkeys(["1", "all", "所有"], _ALL),
    **dict.fromkeys(["2", "group", "投资者组"], _GROUP),
    **dict.fromkeys(["3", "single", "单一投资者"], _ONE),
}
_OWNERS = (columns.ACCOUNT, columns.GROUP, columns.INVESTOR_RANGE)
_MARGINS = {name.removesuffix("_margin"): parts for name, parts in columns.MARGIN_FIELDS.items()}
_TRADE_FEES = {name.removesuffix("_fee"): parts for name, parts in columns.FEE_FIELDS.items()}
_OTHER_FEES = {"exercise": columns.EXERCISE_FEE.parts, "delivery": columns.DELIVERY_FEE.parts}
_ORDER_FEES = {"per_order": columns.ORDER_FEE, "per_cancel": columns.CANCEL_FEE}


def build(gathered: Sequence[Terms]) -> list[Instrument]:
    exchanges = exchange_refs(terms.exchange for terms in gathered)
    built = {terms.id: _instrument(ref, terms, exchanges) for ref, terms in enumerate(gathered)}
    for terms in gathered:
        instrument = built[terms.id]
        if terms.kind == OPTION:
            _complete_option(instrument, terms, built)
        elif terms.kind == SPREAD and not instrument.legs:
            instrument.legs.extend(built[leg].ref for leg in terms.legs)
            instrument.multiple = built[terms.legs[0]].multiple
        for price in _PRICES:
            if abs(terms.numbers.get(price, 0)) * instrument.multiple > MAX_MONEY:
                raise terms.rows[price].error(
                    price,
                    f"times the multiple of {instrument.multiple:,} is above the limit of "
                    f"{MAX_MONEY // SCALE:,} yuan a lot. Correct one of the two",
                )
    return list(built.values())


def _instrument(ref: int, terms: Terms, exchanges: Mapping[str, int]) -> Instrument:
    terms.check_ranges()
    instrument = Instrument()
    instrument.CopyFrom(terms.carried if terms.carried.id else _new(terms))
    instrument.ref = ref
    instrument.product, instrument.exchange = terms.product, terms.exchange
    instrument.exchange_ref = exchanges[instrument.exchange]
    instrument.use_today_position = instrument.exchange in USE_TODAY_POSITION
    if name := terms.text(columns.NAME) or terms.title:
        instrument.name = one_line(name, MAX_NAME_LENGTH)
    if terms.kind != SPREAD and (settlement := terms.numbers.get(columns.PRE_SETTLEMENT)):
        reprice(instrument, settlement)
    for name, column in columns.NUMBER_FIELDS.items():
        if column in terms.numbers:
            setattr(instrument, name, terms.numbers[column])
    if terms.kind == UNDERLYING:
        _price_underlying(instrument, terms)
    if terms.kind == FUTURE and (row := terms.rows.get(columns.SINGLE_SIDE)):
        instrument.single_side_margin = bool(row.switch(columns.SINGLE_SIDE))
    if terms.kind in (FUTURE, OPTION):
        _set_dates(instrument, terms)
    _set_rates(instrument, terms)
    return instrument


def _new(terms: Terms) -> Instrument:
    if terms.kind != UNDERLYING:
        terms.required(columns.TICK)
    if terms.kind in (FUTURE, OPTION):
        terms.required(columns.MULTIPLE)
    instrument = Instrument(
        id=terms.id,
        name=terms.id,
        kind=KINDS[terms.kind],
        multiple=1,
        tick=SCALE // 1000,
        min_limit_volume=1,
        max_limit_volume=MAX_VOLUME,
        min_market_volume=1,
        max_market_volume=MAX_VOLUME,
    )
    if terms.kind in (FUTURE, UNDERLYING):
        instrument.long_margin.by_money = instrument.short_margin.by_money = RATE_SCALE
    return instrument


def _price_underlying(instrument: Instrument, terms: Terms) -> None:
    """Prices an index or a security, whose close serves as its settlement too."""
    for column in (columns.PRE_SETTLEMENT, columns.PRE_CLOSE, columns.UNDERLYING_CLOSE):
        if column in terms.numbers:
            instrument.pre_settlement = instrument.pre_close = terms.numbers[column]


def _set_dates(instrument: Instrument, terms: Terms) -> None:
    if row := terms.rows.get(columns.EXPIRE_DATE):
        instrument.expire_date = row.date(columns.EXPIRE_DATE) or instrument.expire_date
    year = terms.numbers.get(columns.DELIVERY_YEAR, 0)
    month = terms.numbers.get(columns.DELIVERY_MONTH, 0)
    if year < 1990 or not month:  # CTP gives CZCE's options the year 1
        if instrument.delivery_year:
            return
        year, month = instrument.expire_date // 10_000, instrument.expire_date // 100 % 100
        if match := re.match(r"[A-Za-z]+(\d\d?)(0[1-9]|1[0-2])(?!\d)", terms.id):
            if len(match[1]) == 2:
                year, month = 2000 + int(match[1]), int(match[2])
            elif year:  # CZCE leaves the decade out
                year, month = year + (int(match[1]) - year) % 10, int(match[2])
    instrument.delivery_year, instrument.delivery_month = year, month


def _set_rates(instrument: Instrument, terms: Terms) -> None:
    for name, parts in columns.RATE_FIELDS.items():
        by_money, by_volume = (terms.numbers.get(part, 0) for part in parts)
        # CTP gives every option a margin ratio of 0, which means that it has its underlying's.
        is_void = terms.kind == OPTION and name in columns.MARGIN_FIELDS
        if terms.has(*parts) and (by_money or by_volume or not is_void):
            rate = getattr(instrument, name)
            rate.by_money, rate.by_volume = by_money, by_volume


def _complete_option(option: Instrument, terms: Terms, built: Mapping[str, Instrument]) -> None:
    if not terms.carried.id:
        _define_option(option, terms, built[terms.underlying])
    option.strike = terms.numbers.get(columns.STRIKE, option.strike)
    multiply = terms.numbers.get(columns.UNDERLYING_MULTIPLY, option.underlying_multiply)
    option.underlying_multiply = multiply
    if row := terms.rows.get(columns.EXERCISE_STYLE):
        option.european = bool(row.choice(columns.EXERCISE_STYLE, _IS_EUROPEAN, "E or A"))
    if option.margin_method == STOCK:
        for name, spellings in columns.STOCK_FIELDS.items():
            # The broker's own spelling comes first, and beats the exchange's file.
            if column := next(filter(terms.has, spellings), None):
                setattr(option.stock_margin, name, terms.numbers[column])


def _define_option(option: Instrument, terms: Terms, underlying: Instrument) -> None:
    match = OPTION_ID.fullmatch(terms.id)
    if match and not terms.has(columns.OPTIONS_TYPE):
        option.options_type = _OPTIONS_TYPES[match["type"].lower()]
    else:
        row = terms.required(columns.OPTIONS_TYPE)
        kind = row.choice(columns.OPTIONS_TYPE, _OPTIONS_TYPES, "call or put")
        option.options_type = row.need(columns.OPTIONS_TYPE, kind)
    if match:
        option.strike = int(match["strike"]) * SCALE
    else:
        terms.required(columns.STRIKE)
    option.underlying = underlying.ref
    if option.exchange in STOCK_EXCHANGES:
        option.margin_method = STOCK
        option.stock_margin.CopyFrom(STOCK_MARGIN)
    elif option.exchange == "CFFEX" or underlying.kind == Instrument.UNDERLYING:
        option.margin_method = INDEX
    option.european = option.margin_method != COMMODITY


def reprice(instrument: Instrument, settlement: int) -> None:
    """Sets the previous settlement price, and moves the limit prices with it.

    A future's band keeps its share of the price, and an option's keeps its width.
    """
    old, tick = instrument.pre_settlement, instrument.tick
    was_priced = old or (
        instrument.kind == Instrument.OPTION and instrument.HasField("pre_settlement")
    )
    instrument.pre_settlement = settlement
    if not was_priced or old == settlement:
        return
    upper, lower = instrument.upper_limit, instrument.lower_limit
    if instrument.kind == Instrument.OPTION:
        width = max(upper - old, old - lower)  # the lower limit may have been cut off at one tick
        upper, lower = settlement + width, settlement - width
    else:
        upper, lower = upper * settlement // old, lower * settlement // old
    # To the nearest tick: rounding inwards would narrow the band day after day.
    for name, price in (("upper_limit", upper), ("lower_limit", lower)):
        if getattr(instrument, name):
            setattr(instrument, name, min(max((price + tick // 2) // tick, 1) * tick, MAX_PRICE))


def shift(spread: Instrument, change: int) -> None:
    """Moves a spread's previous settlement and limit prices by `change`."""
    if spread.HasField("pre_settlement"):
        spread.pre_settlement += change
    change = (change + spread.tick // 2) // spread.tick * spread.tick
    if spread.HasField("upper_limit"):
        spread.upper_limit += change
    if spread.HasField("lower_limit"):
        spread.lower_limit += change


def is_brokers(header: Header) -> bool:
    """True for a table of the broker's rates, which is any that could name an investor."""
    return any(each in header.places for each in _OWNERS)


def owner_named(row: Row) -> tuple[str, str]:
    """Whether a row of rates is for all accounts, a group or one, and the name that it gives."""
    account = row.verbatim(columns.ACCOUNT)
    group = group_named(row)
    implied = _ONE if account not in EVERYTHING else _GROUP if group else _ALL
    whose = row.choice(columns.INVESTOR_RANGE, _RANGES, "1 (all), 2 (a group) or 3 (one)")
    if whose == _ALL and (group or account.strip("0") not in EVERYTHING):  # CTP writes zeros
        raise row.error(
            columns.INVESTOR_RANGE,
            f"means all accounts, but the row names {group or account}. Correct one of the two",
        )
    whose = whose or implied
    return whose, {_ALL: "", _GROUP: group or account, _ONE: account}[whose]


def take_rates(
    row: Row, scope: Scope, subjects: Sequence[Terms], names: AccountNames, facts: Facts
) -> None:
    """Takes a row of rates: the exchange's go into the instrument, the others into facts."""
    if (hedge := hedge_flag(row)) == MARKET_MAKER:
        raise Skip("for a hedge flag that is not traded here")
    owner = _owner(row, names)
    is_relative = bool(row.switch(columns.IS_RELATIVE))
    is_general = not owner and hedge in (0, Hedge.SPECULATION)
    of_broker = is_brokers(row.header) or is_relative
    for terms in subjects if is_general else ():
        terms.take(row, columns.TRADE_FEES)
        # The broker's margin stands in for the exchange's if that is unknown.
        is_unknown = not terms.carried.id or terms.carried.long_margin.by_money == RATE_SCALE
        if not of_broker or (is_unknown and not is_relative):
            terms.take(row, columns.MARGINS, overrides=not of_broker)
    margins = _margins(row, subjects, is_relative) if of_broker or not is_general else {}
    fees = _rates(row, _OTHER_FEES if is_general else _OTHER_FEES | _TRADE_FEES)
    for name, column in _ORDER_FEES.items():
        if (fee := row.number(column)) is not None:
            fees[name] = fee
    if margins:
        margin = MarginRate(
            scope=scope, hedge=hedge, is_exchange=not of_broker, is_relative=is_relative, **margins
        )
        facts.put_margin(Fact(margin_rate=margin, **owner), row)
    if fees:
        facts.put(Fact(fee_rate=FeeRate(scope=scope, hedge=hedge, **fees), **owner), row, fees)


def _owner(row: Row, names: AccountNames) -> dict[str, Any]:
    """The field that makes a fact the row's owner's. Everybody's has none."""
    whose, _ = owner_named(row)
    if whose == _GROUP:
        column = columns.GROUP if group_named(row) else columns.ACCOUNT
        return {"group": names.group(row, column)}
    return {"account": names.one(row)} if whose == _ONE else {}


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
