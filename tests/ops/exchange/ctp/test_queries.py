"""Funds, positions, rates, prices and status, as the front reckons them."""

import pytest

from tests.ops.exchange.ctp.rig import INSTRUMENTS
from ydops.exchange.ctp.catalog import NO_PRICE
from ydops.exchange.listing import listings_of
from ydproto.enums import TradingStatus
from ydproto.generated.seat_pb2 import Segment


def pick(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


def positions(peer, instrument):
    rows = peer.ask("ReqQryInvestorPosition", InstrumentID=instrument)
    return pick(rows, "PositionDate", "Position", "TodayPosition", "YdPosition")


def test_shfe_has_two_rows_and_yd_position_never_falls(trader, other):
    other.insert("rb2505", 3210)
    trader.insert("rb2505", 3210, sells=True, CombOffsetFlag="1")
    other.insert("rb2505", 3220, 2, sells=True)
    trader.insert("rb2505", 3220, 2)
    assert positions(trader, "rb2505") == [("2", 2, 0, 3), ("1", 2, 2, 0)]
    details = trader.ask("ReqQryInvestorPositionDetail", InstrumentID="rb2505")
    assert pick(details, "Volume", "OpenPrice") == [(2, 3100), (2, 3220)]
    (funds,) = trader.ask("ReqQryTradingAccount")
    # Rebar is 10 t a lot, settled at 3,200, with 10% margin and a fee of 0.01%.
    wanted = {"CloseProfit": 100, "PositionProfit": 400, "Commission": 9.65, "CurrMargin": 12840}
    assert {name: funds[name] for name in wanted} == pytest.approx(wanted)
    assert funds["Balance"] == pytest.approx(1_000_490.35)


def test_elsewhere_there_is_one_row_and_close_today_takes_the_older_lots(trader, other):
    option = "m2505-C-2900"
    other.insert(option, 60, sells=True)
    trader.insert(option, 60)
    other.insert(option, 60)
    trader.insert(option, 60, sells=True, CombOffsetFlag="3")
    assert trader.all("OnRtnTrade")[-1]["OffsetFlag"] == "1"
    assert positions(trader, option) == [("1", 2, 1, 2)]


def test_lagging_queries_know_nothing_of_the_latest_orders_trades_and_deposits(rig, trader, other):
    rig.set(query_lag_ms=200)
    other.insert("m2505", 2900, sells=True)
    trader.insert("m2505", 2900)
    rig.steer("transfer", InvestorID="1001", amount=5, by_bank=False)

    def known():
        counts = [len(trader.ask(call)) for call in ("ReqQryOrder", "ReqQryTrade")]
        funds = trader.ask("ReqQryTradingAccount")[0]
        return [*counts, len(positions(trader, "m2505")), funds["Deposit"]]

    assert known() == [0, 0, 0, 0]
    rig.turn(200)
    assert known() == [1, 1, 1, 5]


def test_only_a_banks_transfer_is_announced(rig, trader):
    rig.steer("transfer", InvestorID="1001", amount=300, by_bank=False)
    rig.steer("transfer", InvestorID="1001", amount=-100, by_bank=True)
    assert trader.all("OnRtnFromBankToFutureByBank") == []
    assert pick(trader.all("OnRtnFromFutureToBankByBank"), "TradeAmount") == [(100,)]
    assert pick(trader.ask("ReqQryTradingAccount"), "Deposit", "Withdraw") == [(300, 100)]


def test_operator_asks_for_one_investor_or_for_all(rig):
    operator = rig.log_in("op")
    assert pick(operator.ask("ReqQryTradingAccount"), "AccountID") == [("1001",), ("1002",)]
    assert len(operator.ask("ReqQryTradingAccount", InvestorID="1002")) == 1


def test_rates_are_for_one_instrument_or_those_held_and_fees_may_name_the_product(trader):
    margin = trader.ask("ReqQryInstrumentMarginRate", InstrumentID="IF2506", HedgeFlag="1")
    assert pick(margin, "InstrumentID", "LongMarginRatioByMoney") == [("IF2506", 0.12)]
    assert pick(trader.ask("ReqQryInstrumentMarginRate"), "InstrumentID") == [("rb2505",)]
    fees = trader.ask("ReqQryInstrumentCommissionRate", InstrumentID="SR505")
    assert pick(fees, "InstrumentID", "OpenRatioByVolume") == [("SR", 3)]
    assert trader.ask("ReqQryInstrumentCommissionRate", InstrumentID="m2505-C-2900") == []
    assert len(trader.ask("ReqQryOptionInstrCommRate", InstrumentID="m2505-C-2900")) == 1


def test_instruments_products_and_exchanges(trader):
    assert len(trader.ask("ReqQryInstrument")) == len(INSTRUMENTS)
    options = trader.ask("ReqQryClassifiedInstrument", ClassType="2", TradingType="1")
    assert pick(options, "UnderlyingInstrID", "StrikePrice", "OptionsType")[1] == (
        "m2505",
        2900,
        "2",
    )
    assert pick(trader.ask("ReqQryProduct", ExchangeID="SHFE"), "ProductID") == [("rb",), ("cu",)]
    assert len(trader.ask("ReqQryExchange")) == 6
    (prices,) = trader.ask("ReqQryDepthMarketData", InstrumentID="rb2505")
    assert (prices["PreSettlementPrice"], prices["LastPrice"]) == (3200, NO_PRICE)


def test_prices_are_two_snapshots_a_second_with_ctps_quirks(rig, other):
    watcher = rig.connect(Library="md")
    watcher.ask("ReqUserLogin")
    assert len(watcher.ask("SubscribeMarketData", InstrumentIDs=["rb2505", "SR505"])) == 2
    for instrument, price in (("rb2505", 3200), ("SR505", 5900)):
        other.insert(instrument, price)
        other.insert(instrument, price, sells=True)
    assert len(watcher.all("OnRtnDepthMarketData")) == 2
    rig.turn(500)
    rig.turn(500)
    names = "ExchangeID", "LastPrice", "AveragePrice", "Turnover", "BidPrice1"
    assert pick(watcher.all("OnRtnDepthMarketData")[2:], *names) == [
        ("", 3200, 32000, 32000, NO_PRICE),
        ("", 5900, 5900, 5900, NO_PRICE),
    ]


def test_request_for_quote_reaches_those_who_subscribed(rig, trader):
    watcher = rig.connect(Library="md")
    watcher.ask("ReqUserLogin")
    watcher.ask("SubscribeForQuoteRsp", InstrumentIDs=["m2505-C-2900"])
    trader.send("ReqForQuoteInsert", InvestorID="1001", InstrumentID="m2505-C-2900")
    assert pick(watcher.all("OnRtnForQuoteRsp"), "InstrumentID") == [("m2505-C-2900",)]


def test_status_is_given_by_product_and_replayed(rig):
    rig.turn(steps=rig.market.set_status(Segment(exchange="SHFE", status=TradingStatus.AUCTION)))
    said = pick(rig.log_in().all("OnRtnInstrumentStatus"), "InstrumentID", "InstrumentStatus")
    assert said[:2] + said[-2:] == [("rb", "2"), ("cu", "2"), ("rb", "3"), ("cu", "3")]


def test_new_day_ends_sessions_and_carries_lots_and_funds_over(rig, trader, other):
    other.insert("rb2505", 3190, sells=True)
    trader.insert("rb2505", 3190)
    rig.turn(steps=rig.market.open_day(20250304, listings_of(INSTRUMENTS)))
    assert trader.session.is_dismissed
    morning = rig.connect()
    morning.try_login()
    assert (morning.login["TradingDay"], morning.all("OnRtnOrder")) == ("20250304", [])
    assert morning.ask("ReqQrySettlementInfoConfirm") == []
    assert positions(morning, "rb2505") == [("2", 4, 0, 4)]
    assert morning.ask("ReqQryTradingAccount")[0]["PreBalance"] == pytest.approx(1_000_096.81)
