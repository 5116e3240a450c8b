"""The kinds of table, each known by its columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ydops.backoffice.tables import columns as c
from ydops.backoffice.tables.columns import Column


@dataclass(frozen=True)
class Headerless:
    """A fixed order of columns, known by what some of a row's cells look like."""

    header: Sequence[str]
    looks: Mapping[int, str]
    implied: Mapping[Column, str] = field(default_factory=dict)
    """Values that every row has, though no cell gives them."""
    is_vague: bool = False
    """True if a title may look like it. It then counts only as a first line with no header."""

    def fits(self, cells: Sequence[str]) -> bool:
        if self.is_vague and len(cells) > len(self.header):
            return False
        return all(
            index < len(cells) and re.fullmatch(pattern, cells[index].strip())
            for index, pattern in self.looks.items()
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """A kind of table: the columns that it must have, and those that it may."""

    name: str
    required: Sequence[Column]
    optional: Sequence[Column] = ()
    one_of: Sequence[Column] = ()
    headerless: Sequence[Headerless] = ()
    secret: bool = False
    """True if messages must quote no cell: a slipped column can put a password in any."""
    is_typed: bool = False
    """True if people write it by hand, so that a heading that is almost right is a mistake."""

    @property
    def columns(self) -> tuple[Column, ...]:
        return (*self.required, *self.one_of, *self.optional)


_DEPTH = (
    *("LastPrice", "PreSettlementPrice", "PreClosePrice", "PreOpenInterest", "OpenPrice"),
    *("HighestPrice", "LowestPrice", "Volume", "Turnover", "OpenInterest", "ClosePrice"),
    *("SettlementPrice", "UpperLimitPrice", "LowerLimitPrice", "PreDelta", "CurrDelta"),
    *("UpdateTime", "UpdateMillisec"),
    *(
        f"{side}{part}{level}"
        for level in range(1, 6)
        for side in ("Bid", "Ask")
        for part in ("Price", "Volume")
    ),
    *("AveragePrice", "ActionDay"),
)
_DAY, _ID, _TIME = r"\d{8}|\d{4}[-/]\d\d?[-/]\d\d?", r".*\d.*", r"\d\d?:\d\d:\d\d.*"
_CTP_DEPTH = (
    Headerless(
        ("TradingDay", "InstrumentID", "ExchangeID", "ExchangeInstID", *_DEPTH),
        looks={0: _DAY, 1: _ID, 20: _TIME},
    ),
    Headerless(
        ("TradingDay", "ExchangeID", "ExchangeInstID", "InstrumentID", *_DEPTH),
        looks={0: _DAY, 3: _ID, 20: _TIME},
    ),
)
_SSE_OPTIONS = Headerless(
    (
        *("RecordType", "InstrumentID", "ContractID", "InstrumentName", "UnderlyingInstrID"),
        *("UnderlyingName", "UnderlyingType", "ExerciseStyle", "OptionsType", "VolumeMultiple"),
        *("StrikePrice", "StartDate", "LastTradingDay", "ExerciseDate", "DeliveryDate", "EndDate"),
        *("Version", "PreOpenInterest", "PreClosePrice", "PreSettlementPrice"),
        *("UnderlyingClosePrice", "PriceLimitType", "UpperLimitPrice", "LowerLimitPrice"),
        *("MarginUnit", "MarginRatioParam1", "MarginRatioParam2", "RoundLot"),
        *("MinLimitOrderVolume", "MaxLimitOrderVolume"),
        *("MinMarketOrderVolume", "MaxMarketOrderVolume", "PriceTick", "Status", "AutoSplitDate"),
        *(f"Field{number}" for number in range(36, 61)),  # the exchange adds fields at the end
    ),
    looks={0: "R0301", 1: r"\d+"},
    implied={c.EXCHANGE: "SSE", c.PRODUCT_CLASS: "option", c.PRODUCT: "ETF_O"},
)
_DATE_LIST = Headerless(
    ("Holiday", "Occasion"),
    looks={0: r"\d{8}|\d{1,4}[-/.年]\d\d?[-/.月]\d{1,4}日?( [\d:]+)?"},
    is_vague=True,
)

_WHOSE = (c.ACCOUNT, c.HEDGE, c.INVESTOR_RANGE, c.IS_RELATIVE)
_SCOPE = (c.ACCOUNT, c.EXCHANGE, c.PRODUCT, c.INSTRUMENT)

INSTRUMENTS = Layout(
    "instruments, rates or prices",
    required=(c.INSTRUMENT,),
    optional=(
        *(c.PRODUCT_CLASS, c.UNDERLYING, c.UNDERLYING_NAME, c.UNDERLYING_CLOSE, c.OPTIONS_TYPE),
        *(c.EXERCISE_STYLE, c.EXPIRE_DATE, c.SINGLE_SIDE, c.UPDATE_TIME),
        *(*c.TEXT_FIELDS.values(), *c.TERMS, *c.RATES, *_WHOSE),
    ),
    headerless=(*_CTP_DEPTH, _SSE_OPTIONS),
)
PRODUCTS = Layout(
    "products",
    required=(c.PRODUCT,),
    one_of=(*c.ORDER_TERMS, *c.RATES),
    optional=(c.EXCHANGE, c.PRODUCT_CLASS, *_WHOSE),
)
TICKS = Layout(
    "ticks",
    required=(c.INSTRUMENT, c.UPDATE_TIME, c.LAST),
    optional=(
        *(c.UPDATE_MILLISEC, c.BID, c.ASK, c.BID_VOLUME, c.ASK_VOLUME, c.VOLUME),
        *(c.PRE_SETTLEMENT, c.UPPER_LIMIT, c.LOWER_LIMIT),
        *(c.TURNOVER, c.OPEN_INTEREST, c.AVERAGE, c.HIGH, c.LOW, c.SETTLEMENT),
    ),
    headerless=_CTP_DEPTH,
)
SETTLEMENT_PRICES = Layout(
    "settlement prices",
    required=(c.INSTRUMENT, c.SETTLEMENT),
    optional=(c.UPDATE_TIME,),
    headerless=_CTP_DEPTH,
)

_SETTINGS = (
    *(c.FLAGS, c.MAX_ORDER_COUNT, c.MAX_LOGIN_COUNT, c.ADMIN, c.ADDRESSES, c.MAX_USAGE),
    *(c.MARGIN_MODEL, c.CUSTOMER, c.GROUP),
)
ACCOUNTS = Layout(
    "accounts", (c.ACCOUNT, c.PASSWORD, c.BALANCE), _SETTINGS, secret=True, is_typed=True
)
ACCOUNT_CHANGES = Layout(
    "accounts",
    required=(c.ACCOUNT,),
    one_of=(c.PASSWORD, c.BALANCE, *_SETTINGS),
    secret=True,
    is_typed=True,
)
FUNDS = Layout(
    "funds",
    required=(c.ACCOUNT, c.PRE_BALANCE),
    optional=(
        *(c.CURRENCY, c.DEPOSIT, c.WITHDRAW, c.DEDUCTION),
        *(c.PLEDGED, c.CURRENCY_PLEDGED_IN, c.CURRENCY_PLEDGED_OUT),
    ),
)
INVESTOR_ACCOUNTS = Layout("investors' accounts", (c.INVESTOR_ID, c.ACCOUNT_ID), (c.CURRENCY,))
INVESTORS = Layout("investors", (c.ACCOUNT, c.IS_ACTIVE), (c.CUSTOMER, c.GROUP), secret=True)
TRADING_CODES = Layout("trading codes", (c.ACCOUNT, c.EXCHANGE, c.TRADING_CODE), (c.IS_ACTIVE,))
MARGIN_MODELS = Layout("margin models", (c.MARGIN_MODEL_ID,), (c.ACCOUNT,))

POSITIONS = Layout(
    "positions",
    required=(c.ACCOUNT, c.INSTRUMENT, c.DIRECTION, c.POSITION),
    optional=(c.HEDGE, c.PRE_SETTLEMENT, c.DETAIL_PRICE, c.OPEN_PRICE, c.DETAIL),
)
SHARES = Layout(
    "shares",
    required=(c.ACCOUNT, c.INSTRUMENT, c.SHARES),
    optional=(
        *(c.LOCKED_SHARES, c.ALLOCATED_SHARES, c.ALLOCATED_MONEY),
        *(c.NET_SETTLEMENT, c.NET_MAINTENANCE),
    ),
    is_typed=True,
)
COMBINATIONS = Layout(
    "combinations",
    required=(c.COMBINATION, c.COMBINATION_TYPE, *c.LEFT[:2], *c.RIGHT[:2]),
    optional=(c.LEFT[2], c.RIGHT[2], c.PRIORITY, c.COMBINATION_RATIO),
    is_typed=True,
)
COMBINED = Layout(
    "combined positions",
    required=(c.ACCOUNT, c.COMBINATION, c.POSITION),
    optional=(c.COMBINATION_DETAIL,),
    is_typed=True,
)

LIMITS = Layout("limits", (), (*_SCOPE, c.HEDGE), tuple(c.LIMIT_FIELDS.values()), is_typed=True)
MESSAGE_RATES = Layout(
    "message fees",
    required=(c.PRODUCT, c.MESSAGE_COUNT, c.MESSAGE_FEE),
    optional=(c.ORDER_TRADE_RATIO,),
    is_typed=True,
)
MESSAGE_LIMITS = Layout(
    "message limits", (), _SCOPE, (c.MAX_MESSAGES, c.EXEMPT_FLAG), is_typed=True
)
RISK_RULES = Layout(
    "risk rules",
    required=(c.RULE_TYPE,),
    optional=(c.ACCOUNT, c.RULE_TARGET, c.RULE_INT1, c.RULE_INT2, c.RULE_VALUE),
    is_typed=True,
)
RIGHTS = Layout("rights", (c.TRADING_RIGHT,), (*_SCOPE, c.RIGHT_SOURCE), is_typed=True)
PARAMETERS = Layout("system parameters", (c.PARAMETER_NAME, c.PARAMETER_TARGET, c.PARAMETER_VALUE))
HOLIDAYS = Layout("holidays", (c.HOLIDAY,), headerless=(_DATE_LIST,))

# A header that would do for several is read as the first of them.
START_OF_DAY = (
    *(ACCOUNTS, POSITIONS, SHARES, COMBINATIONS, COMBINED, LIMITS, MESSAGE_RATES, MESSAGE_LIMITS),
    *(RISK_RULES, RIGHTS, PARAMETERS, INSTRUMENTS, PRODUCTS, FUNDS, TRADING_CODES),
    *(INVESTORS, ACCOUNT_CHANGES, INVESTOR_ACCOUNTS, MARGIN_MODELS, HOLIDAYS),
)
