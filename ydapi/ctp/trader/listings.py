"""The rows of what is listed for the day: exchanges, products, instruments and their rates."""

from typing import Final

from ydapi.client import Client
from ydapi.ctp.abi import Fields
from ydapi.ctp.times import time_of_day
from ydapi.ctp.trader.terms import letter
from ydapi.model.events import Segment
from ydapi.model.reference import Instrument, Product, ProductClass
from ydapi.model.terms import Rate
from ydbooks.ledger import Ledger
from ydbooks.money.margin import ShortOptionMargin
from ydproto.enums import Hedge, TradingStatus
from ydproto.units import to_float, to_units

_EXCHANGE_NAMES: Final = {
    "SHFE": "上海期货交易所",
    "INE": "上海国际能源交易中心",
    "DCE": "大连商品交易所",
    "CZCE": "郑州商品交易所",
    "CFFEX": "中国金融期货交易所",
    "GFEX": "广州期货交易所",
    "SSE": "上海证券交易所",
    "SZSE": "深圳证券交易所",
}
_STATUSES: Final = {
    TradingStatus.BEFORE_TRADING: "0",
    TradingStatus.NO_TRADING: "1",
    TradingStatus.CONTINUOUS: "2",
    TradingStatus.AUCTION: "3",
    TradingStatus.AUCTION_MATCH: "5",
    TradingStatus.CLOSED: "6",
}
_INDEX_OPTION: Final = "6"
_NO_EXPIRY: Final = 20991231
"""Programs parse the date, so an instrument whose last day is not known needs one too."""


def exchange_row(exchange: str) -> Fields:
    name = _EXCHANGE_NAMES.get(exchange, exchange)
    return {"ExchangeID": exchange, "ExchangeName": name, "ExchangeProperty": "0"}


def product_row(client: Client, product: Product) -> Fields:
    first = client.instruments[product.instruments[0]]
    return _shared_fields(first) | {
        "ProductName": product.id,
        "ExchangeProductID": product.id,
        "CloseDealType": "0",
        "TradeCurrencyID": "CNY",
        "MortgageFundUseRange": "0",
    }


def instrument_row(client: Client, instrument: Instrument) -> Fields:
    parts = [client.instruments[leg] for leg in instrument.legs] or [instrument]
    today = str(client.trading_day)
    last_day = str(min(part.expire_date or _NO_EXPIRY for part in parts))
    row = _shared_fields(instrument) | {
        "InstrumentID": instrument.id,
        "ExchangeInstID": instrument.id,
        "InstrumentName": instrument.name or instrument.id,
        "DeliveryYear": instrument.delivery_year,
        "DeliveryMonth": instrument.delivery_month,
        "CreateDate": today,
        "OpenDate": today,
        "ExpireDate": last_day,
        "StartDelivDate": last_day,
        "EndDelivDate": last_day,
        "InstLifePhase": "1",
        "IsTrading": int(instrument.product_class != ProductClass.UNDERLYING),
        "MaxMarginSideAlgorithm": letter(instrument.single_side_margin),
        "UnderlyingInstrID": instrument.underlying or "",
        "StrikePrice": instrument.strike,
        "OptionsType": letter(instrument.options_type) if instrument.options_type else "",
        "CombinationType": "0",
    }
    if instrument.product_class == ProductClass.FUTURES:
        rate = client.margin_rate(instrument.id, of_exchange=True)
        row |= {"LongMarginRatio": rate.long.by_money, "ShortMarginRatio": rate.short.by_money}
        row["UnderlyingInstrID"] = instrument.product
    return row


def product_class(instrument: Instrument) -> str:
    is_on_index = instrument.options_type and instrument.exchange == "CFFEX"
    return _INDEX_OPTION if is_on_index else letter(instrument.product_class)


def status_rows(client: Client, segment: Segment) -> list[Fields]:
    """As at CTP, the status of a whole exchange is told product by product."""
    names = [segment.instrument or segment.product]
    if not names[0]:
        names = [it.id for it in client.products.values() if it.exchange == segment.exchange]
    row = {
        "ExchangeID": segment.exchange,
        "InstrumentStatus": _STATUSES.get(segment.status, "1"),
        "EnterTime": time_of_day(segment.time),
        "EnterReason": "1",
    }
    return [row | {"InstrumentID": name, "ExchangeInstID": name} for name in names]


def margin_fields(client: Client, future: str, hedge: Hedge, of_exchange: bool) -> Fields:
    rate = client.margin_rate(future, hedge, of_exchange=of_exchange)
    ratios = _ratios("LongMargin", rate.long) | _ratios("ShortMargin", rate.short)
    return ratios | {"HedgeFlag": letter(hedge)}


def commission_fields(client: Client, instrument: Instrument) -> Fields:
    rate = client.fee_rate(instrument.id)
    row = _ratios("Open", rate.open) | _ratios("Close", rate.close)
    row |= _ratios("CloseToday", rate.close_today)
    return row | _ratios("Strike", rate.exercise) if instrument.options_type else row


def order_commission_fields(client: Client, instrument: str, hedge: Hedge) -> Fields:
    rate = client.fee_rate(instrument, hedge)
    fees = {"OrderCommByTrade": rate.per_order, "OrderActionCommByTrade": rate.per_cancel}
    # Older versions have only these two fields for the fees of an order and a cancel.
    older = {"OrderCommByVolume": rate.per_order, "OrderActionCommByVolume": rate.per_cancel}
    return fees | older | {"HedgeFlag": letter(hedge)}


def option_cost_fields(ledger: Ledger, option: Instrument, hedge: Hedge, query: Fields) -> Fields:
    """One short lot's margin is its Royalty plus its FixedMargin."""
    contract = ledger.catalog.contract(option.ref)
    price = to_units(query["InputPrice"]) or contract.pre_settlement or 0
    underlying = to_units(query["UnderlyingPrice"])
    underlying = underlying or contract.underlying_price(contract.underlying_base)
    royalty = price * contract.multiple
    own, exchanges = (
        to_float(ShortOptionMargin(rates, contract).at(price, underlying) - royalty)
        for rates in ledger.margin_rates(contract, int(hedge))
    )
    margins = {"FixedMargin": own, "ExchFixedMargin": exchanges}
    return margins | {"Royalty": to_float(royalty), "HedgeFlag": letter(hedge)}


def _shared_fields(instrument: Instrument) -> Fields:
    """The fields that Product and Instrument share."""
    return {
        "ExchangeID": instrument.exchange,
        "ProductID": instrument.product,
        "ProductClass": product_class(instrument),
        "VolumeMultiple": instrument.multiple,
        "PriceTick": instrument.tick,
        "MaxMarketOrderVolume": instrument.max_market_volume,
        "MinMarketOrderVolume": instrument.min_market_volume or 1,
        "MaxLimitOrderVolume": instrument.max_limit_volume,
        "MinLimitOrderVolume": instrument.min_limit_volume or 1,
        "PositionType": "2",
        "PositionDateType": "1" if instrument.use_today_position else "2",
        "UnderlyingMultiple": float(instrument.underlying_multiply),
    }


def _ratios(name: str, rate: Rate) -> Fields:
    return {f"{name}RatioByMoney": rate.by_money, f"{name}RatioByVolume": rate.by_volume}
