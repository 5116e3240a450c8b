"""Gathered terms as the instruments of the flow, with defaults for what no file gives."""

import re
from collections.abc import Mapping, Sequence

from ydbooks.margin import COMMODITY, INDEX, STOCK
from ydops.tables import columns, limits
from ydops.tables.exchanges import STOCK_EXCHANGES, USE_TODAY_POSITION, exchange_refs
from ydops.tables.terms import FUTURE, KINDS, OPTION, OPTION_ID, SPREAD, UNDERLYING, Terms
from ydproto.enums import OptionsType
from ydproto.generated.day_pb2 import Instrument, StockOptionRate
from ydproto.units import MAX_MONEY, MAX_VOLUME, RATE_SCALE, SCALE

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
        # Only ever shown, so it is made to fit one line instead of being refused.
        instrument.name = "".join(filter(str.isprintable, " ".join(name.split())))[:MAX_NAME_LENGTH]
    if terms.kind != SPREAD and (settlement := terms.numbers.get(columns.PRE_SETTLEMENT)):
        limits.reprice(instrument, settlement)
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
    """An index or a security has no settlement, so its close serves as both."""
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
