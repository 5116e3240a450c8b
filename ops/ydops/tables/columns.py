"""Which columns mean what. A new spelling or a new kind of table is an entry here."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ydops.tables.cells import Quantity
from ydproto.units import MAX_MONEY, MAX_PRICE, MAX_VOLUME, RATE_SCALE, SCALE


class Column:
    """A meaning and its headings. Where a table has several of them, the earliest is read."""

    def __init__(self, headings: str) -> None:
        self.name = headings.split()[0]
        self.headings = tuple(map(fold, headings.split()))


class NumberColumn(Column):
    def __init__(self, quantity: Quantity, headings: str) -> None:
        super().__init__(headings)
        self.quantity = quantity


@dataclass(frozen=True)
class Headerless:
    """A fixed order of columns, known by what some of a row's cells look like."""

    header: Sequence[str]
    looks: Mapping[int, str]

    def fits(self, cells: Sequence[str]) -> bool:
        return all(
            index < len(cells) and re.fullmatch(pattern, cells[index].strip())
            for index, pattern in self.looks.items()
        )


@dataclass(frozen=True)
class Layout:
    """A kind of table."""

    required: Sequence[Column]
    optional: Sequence[Column] = ()
    headerless: Sequence[Headerless] = ()
    secret: bool = False
    """Messages quote no cell, since a slipped column can put a password in any of them."""


def fold(heading: str) -> str:
    """A heading without its case, width, spaces, brackets and other punctuation."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKC", heading)).casefold()


_PRICE = Quantity(SCALE, MAX_PRICE, zero_is_absent=True)
_MONEY = Quantity(SCALE, MAX_MONEY)
_RATIO = Quantity(RATE_SCALE, RATE_SCALE, ratio=True)
_LOTS = Quantity(1, MAX_VOLUME, exact=True)
_SIZE_LIMIT = Quantity(1, MAX_VOLUME, exact=True, zero_is_absent=True)

INSTRUMENT = Column("InstrumentID Instrument Symbol Contract 合约代码 合约编码 合约")
EXCHANGE = Column("ExchangeID Exchange 交易所代码 交易所")
NAME = Column("InstrumentName Name 合约名称")
PRODUCT = Column("ProductID Product 品种代码 产品代码")
PRODUCT_CLASS = Column("ProductClass 产品类型 合约类型")
MULTIPLE = NumberColumn(
    Quantity(1, MAX_VOLUME, positive=True, exact=True),
    "VolumeMultiple Multiple Multiplier 合约乘数 合约数量乘数 乘数",
)
TICK = NumberColumn(
    Quantity(SCALE, MAX_PRICE, positive=True, exact=True),
    "PriceTick TickSize Tick 最小变动价位 最小跳动",
)
MIN_LIMIT_VOLUME = NumberColumn(_SIZE_LIMIT, "MinLimitOrderVolume 限价单最小下单量")
MAX_LIMIT_VOLUME = NumberColumn(_SIZE_LIMIT, "MaxLimitOrderVolume 限价单最大下单量")
MIN_MARKET_VOLUME = NumberColumn(_SIZE_LIMIT, "MinMarketOrderVolume 市价单最小下单量")
MAX_MARKET_VOLUME = NumberColumn(_SIZE_LIMIT, "MaxMarketOrderVolume 市价单最大下单量")

PRE_SETTLEMENT = NumberColumn(
    _PRICE, "PreSettlementPrice PreSettlement 上日结算价 上次结算价 昨结算价 昨结算"
)
UPPER_LIMIT = NumberColumn(_PRICE, "UpperLimitPrice UpperLimit 涨停板价 涨停价")
LOWER_LIMIT = NumberColumn(_PRICE, "LowerLimitPrice LowerLimit 跌停板价 跌停价")

HEDGE = Column("HedgeFlag 投机套保标志")
INVESTOR_RANGE = Column("InvestorRange 投资者范围")
IS_RELATIVE = Column("IsRelative 是否相对交易所收取")
LONG_MARGIN_BY_MONEY = NumberColumn(
    _RATIO,
    "LongMarginRatioByMoney LongMarginRatio 做多保证金率（按金额） 做多保证金率 多头保证金率 "
    "MarginRatio 保证金率",
)
SHORT_MARGIN_BY_MONEY = NumberColumn(
    _RATIO,
    "ShortMarginRatioByMoney ShortMarginRatio 做空保证金率（按金额） 做空保证金率 空头保证金率 "
    "MarginRatio 保证金率",
)
LONG_MARGIN_BY_VOLUME = NumberColumn(
    _MONEY, "LongMarginRatioByVolume 做多保证金（按手） 多头保证金费"
)
SHORT_MARGIN_BY_VOLUME = NumberColumn(
    _MONEY, "ShortMarginRatioByVolume 做空保证金（按手） 空头保证金费"
)
OPEN_FEE_BY_MONEY = NumberColumn(_RATIO, "OpenRatioByMoney 开仓费率（按金额） 开仓手续费率")
OPEN_FEE_BY_VOLUME = NumberColumn(_MONEY, "OpenRatioByVolume 开仓费用（按手） 开仓手续费")
CLOSE_FEE_BY_MONEY = NumberColumn(_RATIO, "CloseRatioByMoney 平仓费率（按金额） 平仓手续费率")
CLOSE_FEE_BY_VOLUME = NumberColumn(_MONEY, "CloseRatioByVolume 平仓费用（按手） 平仓手续费")
CLOSE_TODAY_FEE_BY_MONEY = NumberColumn(
    _RATIO, "CloseTodayRatioByMoney 平今费率（按金额） 平今手续费率"
)
CLOSE_TODAY_FEE_BY_VOLUME = NumberColumn(
    _MONEY, "CloseTodayRatioByVolume 平今费用（按手） 平今手续费"
)

UPDATE_TIME = Column("UpdateTime Time 最后修改时间 更新时间 时间")
UPDATE_MILLISEC = NumberColumn(Quantity(1, 999, exact=True), "UpdateMillisec 最后修改毫秒 毫秒")
LAST = NumberColumn(_PRICE, "LastPrice Last 最新价")
BID = NumberColumn(_PRICE, "BidPrice1 BidPrice Bid 申买价一 买一价")
ASK = NumberColumn(_PRICE, "AskPrice1 AskPrice Ask 申卖价一 卖一价")
BID_VOLUME = NumberColumn(_LOTS, "BidVolume1 BidVolume 申买量一 买一量")
ASK_VOLUME = NumberColumn(_LOTS, "AskVolume1 AskVolume 申卖量一 卖一量")
VOLUME = NumberColumn(_LOTS, "Volume 成交量 数量")
TURNOVER = NumberColumn(Quantity(SCALE, 9 * MAX_MONEY), "Turnover 成交金额 成交额")
OPEN_INTEREST = NumberColumn(_LOTS, "OpenInterest 持仓量")
AVERAGE = NumberColumn(_PRICE, "AveragePrice 当日均价 均价")
HIGH = NumberColumn(_PRICE, "HighestPrice High 最高价")
LOW = NumberColumn(_PRICE, "LowestPrice Low 最低价")
SETTLEMENT = NumberColumn(_PRICE, "SettlementPrice Settlement 本次结算价 今结算价 今结算 结算价")

ACCOUNT = Column("account AccountID InvestorID 资金账号 资金帐号 账号 帐号 账户 帐户")
PASSWORD = Column("password 密码 交易密码")
BALANCE = NumberColumn(_MONEY, "balance 余额 资金余额 资金 权益")
FLAGS = NumberColumn(_LOTS, "flags AccountFlag")
MAX_ORDER_COUNT = NumberColumn(_LOTS, "max_order_count")
MAX_LOGIN_COUNT = NumberColumn(_LOTS, "max_login_count")
ADMIN = Column("admin")
ADDRESSES = Column("addresses")
MAX_USAGE = NumberColumn(_RATIO, "max_money_usage")

# The fields that bear the same name in day.proto's Instrument.
TEXT_FIELDS = {"exchange": EXCHANGE, "name": NAME, "product": PRODUCT}
NUMBER_FIELDS = {
    "multiple": MULTIPLE,
    "tick": TICK,
    "min_limit_volume": MIN_LIMIT_VOLUME,
    "max_limit_volume": MAX_LIMIT_VOLUME,
    "min_market_volume": MIN_MARKET_VOLUME,
    "max_market_volume": MAX_MARKET_VOLUME,
    "pre_settlement": PRE_SETTLEMENT,
    "upper_limit": UPPER_LIMIT,
    "lower_limit": LOWER_LIMIT,
}
MARGIN_FIELDS = {
    "long_margin": (LONG_MARGIN_BY_MONEY, LONG_MARGIN_BY_VOLUME),
    "short_margin": (SHORT_MARGIN_BY_MONEY, SHORT_MARGIN_BY_VOLUME),
}
FEE_FIELDS = {
    "open_fee": (OPEN_FEE_BY_MONEY, OPEN_FEE_BY_VOLUME),
    "close_fee": (CLOSE_FEE_BY_MONEY, CLOSE_FEE_BY_VOLUME),
    "close_today_fee": (CLOSE_TODAY_FEE_BY_MONEY, CLOSE_TODAY_FEE_BY_VOLUME),
}
RATE_FIELDS = MARGIN_FIELDS | FEE_FIELDS
NUMBERS = (*NUMBER_FIELDS.values(), *(part for rate in RATE_FIELDS.values() for part in rate))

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

INSTRUMENTS = Layout(
    required=(INSTRUMENT,),
    optional=(
        *(PRODUCT_CLASS, HEDGE, INVESTOR_RANGE, IS_RELATIVE, UPDATE_TIME),
        *TEXT_FIELDS.values(),
        *NUMBERS,
    ),
    headerless=_CTP_DEPTH,
)
TICKS = Layout(
    required=(INSTRUMENT, UPDATE_TIME, LAST),
    optional=(
        *(UPDATE_MILLISEC, BID, ASK, BID_VOLUME, ASK_VOLUME, VOLUME),
        *(PRE_SETTLEMENT, UPPER_LIMIT, LOWER_LIMIT),
        *(TURNOVER, OPEN_INTEREST, AVERAGE, HIGH, LOW, SETTLEMENT),
    ),
    headerless=_CTP_DEPTH,
)
ACCOUNTS = Layout(
    required=(ACCOUNT, PASSWORD, BALANCE),
    optional=(FLAGS, MAX_ORDER_COUNT, MAX_LOGIN_COUNT, ADMIN, ADDRESSES, MAX_USAGE),
    secret=True,
)
