"""Funds, positions, listings, rates, prices and the statement. The sums are worked by hand."""

import csv
import sys
from datetime import datetime

import pytest

from tests.api.ctp.trader.programs import has, pick, words
from tests.server.day import CALL, INSTRUMENTS, MEAL, REBAR, TODAY, from_yesterday
from ydops.backoffice.tables.loading import read_inputs
from ydproto.enums import AlterMoney
from ydproto.generated import request_pb2 as pb
from ydproto.generated.day_pb2 import (
    Delivery,
    Fact,
    FeeRate,
    Funds,
    Instrument,
    MarginRate,
    Rate,
    Scope,
)
from ydproto.units import RATE_SCALE, to_units

OPTION = "m2505-C-2900"


def carried(instrument, volume, open_price):
    fact = from_yesterday(instrument, volume)
    fact.position.open_price = to_units(open_price)
    return fact


async def funds(program):
    """The funds, which must add up as CTP's do, and be what the server lets the account use."""
    [it] = await program.query("TradingAccount")
    gains = it["CloseProfit"] + it["PositionProfit"] + it["CashIn"] - it["Commission"]
    static = it["PreBalance"] + it["Deposit"] - it["Withdraw"]
    assert it["Balance"] == pytest.approx(static + gains, abs=1e-6)
    held = it["CurrMargin"] + it["FrozenMargin"] + it["FrozenCash"] + it["FrozenCommission"]
    held += it["DeliveryMargin"]
    free = it["Balance"] - held - max(it["PositionProfit"], 0)
    assert it["Available"] == pytest.approx(free, abs=1e-6)
    assert to_units(it["Available"]) == program.rig.ledger().usable
    return it


async def test_shfe_has_one_row_for_todays_lots_and_one_for_older_ones(cluster):
    cluster.start(carried(REBAR, 5, open_price=3100))
    ann, bob = await cluster.log_in("ann"), await cluster.log_in("bob")
    await bob.buy(3220, 2)
    await ann.sell(3220, 2, CombOffsetFlag="4")
    await bob.sell(3210, 4)
    await ann.buy(3210, 4)
    await ann.sell(3300, 1, CombOffsetFlag="3")
    await ann.buy(3000, 3)
    older, today = await ann.query("InvestorPosition")
    assert has(older, PositionDate="2", PosiDirection="2", YdPosition=5, Position=3)
    assert has(older, TodayPosition=0, PositionCost=96_000, OpenCost=93_000, UseMargin=9600)
    assert has(older, CloseVolume=2, CloseAmount=64_400, Commission=6.44, PositionProfit=300)
    assert has(older, CloseProfit=400, CloseProfitByTrade=2400, ShortFrozen=0)
    assert has(older, PreSettlementPrice=3200, SettlementPrice=3210, MarginRateByMoney=0.1)
    assert has(today, PositionDate="1", YdPosition=0, Position=4, TodayPosition=4, OpenVolume=4)
    assert has(today, PositionCost=128_400, OpenCost=128_400, OpenAmount=128_400)
    assert has(today, LongFrozen=3, LongFrozenAmount=90_000, ShortFrozen=1)
    assert has(today, ShortFrozenAmount=33_000, FrozenCommission=9, Commission=12.84)
    account = await funds(ann)
    assert has(account, PreBalance=10**6, CloseProfit=400, PositionProfit=300, Commission=19.28)
    assert account["CurrMargin"] == older["UseMargin"] + today["UseMargin"]
    assert account["FrozenMargin"] == today["FrozenMargin"] > 0
    assert account["FrozenCommission"] == 9


async def test_other_exchanges_have_one_row_whose_yd_position_never_falls(cluster):
    cluster.start(carried(MEAL, 5, open_price=2800))
    ann, bob = await cluster.log_in("ann"), await cluster.log_in("bob")
    meal = {"InstrumentID": "m2505"}
    await bob.buy(2910, 2, **meal)
    await ann.sell(2910, 2, CombOffsetFlag="1", **meal)
    await bob.sell(2890, 1, **meal)
    trade = (await ann.buy(2890, 1, **meal))[-1].data
    [row] = await ann.query("InvestorPosition")
    assert has(row, PositionDate="1", YdPosition=5, Position=4, TodayPosition=1)
    assert has(row, PositionCost=115_900, OpenCost=112_900, PositionProfit=-300)
    older, today = await ann.query("InvestorPositionDetail", **meal)
    assert has(older, OpenDate="19700101", TradeID="")
    assert has(older, Volume=3, OpenPrice=2800, Direction="0", LastSettlementPrice=2900)
    assert has(older, PositionProfitByDate=-300, PositionProfitByTrade=2700, Margin=8700)
    assert has(today, Volume=1, OpenPrice=2890, OpenDate=str(TODAY), TradeID=trade["TradeID"])
    assert has(await funds(ann), PositionProfit=-300, CloseProfit=200)
    assert await ann.query("InvestorPosition", InstrumentID="rb2505") == []


async def test_carried_lots_keep_their_open_dates_prices_and_trade_ids(cluster):
    fact = carried(REBAR, 4, open_price=3075)
    fact.position.lots.add(volume=1, open_price=to_units(3000), open_date=20250303, trade_id=7)
    fact.position.lots.add(volume=3, open_price=to_units(3100), open_date=20250310, trade_id=8)
    cluster.start(fact)
    ann, bob = await cluster.log_in("ann"), await cluster.log_in("bob")
    first, _ = await ann.query("InvestorPositionDetail")
    assert has(first, Volume=1, OpenDate="20250303", OpenPrice=3000, TradeID="           7")
    await bob.buy(3210, 2)
    await ann.sell(3210, 2, CombOffsetFlag="4")
    [left] = await ann.query("InvestorPositionDetail")
    assert has(left, Volume=2, OpenDate="20250310", OpenPrice=3100, PositionProfitByTrade=2200)
    [row] = await ann.query("InvestorPosition")
    assert has(row, OpenCost=62_000, CloseProfit=200, CloseProfitByTrade=2100 + 1100)


async def test_amounts_are_whole_fen_and_still_add_up(ann, bob):
    index = {"InstrumentID": "IF2506"}
    await bob.sell(3900.2, **index)
    await ann.buy(3900.2, **index)
    await ann.buy(3890.6, **index)
    account, [row] = await funds(ann), await ann.query("InvestorPosition")
    assert has(account, Commission=26.91, FrozenCommission=26.85)
    assert has(row, Commission=26.91, FrozenCommission=26.85, UseMargin=account["CurrMargin"])


async def test_the_margin_of_a_delivery_is_shown_apart(cluster):
    delivery = Delivery(id="1", instrument="rb2503", volume=1, margin=to_units(5000))
    frozen = Funds(exec_allocated=-delivery.margin)
    cluster.start(Fact(account=0, funds=frozen), Fact(account=0, delivery=delivery))
    assert has(await funds(await cluster.log_in()), DeliveryMargin=5000, CurrMargin=0, FrozenCash=0)


async def test_a_short_position_is_frozen_by_buying(ann, bob):
    await bob.buy(3200, 3)
    await ann.sell(3200, 3)
    await ann.buy(3100, 2, CombOffsetFlag="3")
    [row] = await ann.query("InvestorPosition")
    assert has(row, PosiDirection="3", Position=3, LongFrozen=2, ShortFrozen=0)


async def test_a_position_with_only_an_order_has_a_row_until_that_ends(ann):
    order = (await ann.buy())[-1].data
    assert has((await ann.query("InvestorPosition"))[0], Position=0, LongFrozen=1)
    await ann.cancel(order)
    assert await ann.query("InvestorPosition") == []
    assert has(await funds(ann), Available=10**6, FrozenMargin=0)


async def test_options_move_premiums_and_have_no_position_profit(ann, bob):
    await bob.sell(70, 2, InstrumentID=OPTION)
    await ann.buy(70, 2, InstrumentID=OPTION)
    await ann.buy(50, 1, InstrumentID=OPTION)
    [row] = await ann.query("InvestorPosition")
    assert has(row, CashIn=-1400, FrozenCash=500, OptionValue=1400, UseMargin=0, PositionProfit=0)
    assert has(await funds(ann), CashIn=-1400, FrozenCash=500, Balance=10**6 - 1404)


async def test_an_order_on_the_smaller_side_of_a_netted_product_freezes_nothing(cluster):
    netted = Instrument()
    netted.CopyFrom(INSTRUMENTS[REBAR])
    netted.single_side_margin = True
    cluster.start(from_yesterday(REBAR, 3), instruments=[netted, *INSTRUMENTS[1:]])
    ann = await cluster.log_in()
    await ann.sell(3200, 2)
    assert has(await funds(ann), CurrMargin=9600, FrozenMargin=0)
    await ann.sell(3200, 2)
    assert has(await funds(ann), CurrMargin=9600, FrozenMargin=3200)


async def test_deposits_withdrawals_and_withheld_money_show_at_once(ann, cluster):
    for kind, yuan in (("DEPOSIT", 500), ("WITHDRAW", 200), ("FROZEN_WITHDRAW", 50)):
        change = pb.AlterMoney(type=AlterMoney[kind], amount=to_units(yuan))
        cluster.rig.ydctl(account="ann", alter_money=change)
    assert has(await funds(ann), Deposit=500, Withdraw=200, FrozenCash=50, Balance=10**6 + 300)


async def test_rates_are_the_accounts_own(cluster):
    rebar, fifth = Scope(product="rb"), Rate(by_money=RATE_SCALE // 5)
    fees = FeeRate(scope=rebar, close_today=Rate(by_volume=to_units(7)), per_order=to_units(1))
    exercise = FeeRate(scope=Scope(product="m_o"), exercise=Rate(by_volume=to_units(3)))
    own = [Fact(account=0, margin_rate=MarginRate(scope=rebar, long=fifth))]
    own += [Fact(account=0, fee_rate=it) for it in (fees, exercise)]
    cluster.start(*own, from_yesterday(REBAR, 1), from_yesterday(CALL, 1))
    ann = await cluster.log_in()
    [margin] = await ann.query("InstrumentMarginRate", InstrumentID="rb2505", HedgeFlag="1")
    assert has(margin, LongMarginRatioByMoney=0.2, ShortMarginRatioByMoney=0.1, IsRelative=0)
    assert await ann.query("InstrumentMarginRate") == [margin], "a blank ID means those held"
    [exchanges] = await ann.query("ExchangeMarginRate", InstrumentID="rb2505")
    assert has(exchanges, LongMarginRatioByMoney=0.1)
    assert has(await funds(ann), CurrMargin=6400, ExchangeMargin=3200)
    [fee] = await ann.query("InstrumentCommissionRate")
    assert has(fee, OpenRatioByMoney=1e-4, CloseTodayRatioByMoney=0, CloseTodayRatioByVolume=7)
    [fee] = await ann.query("OptionInstrCommRate")
    assert has(fee, InstrumentID=OPTION, OpenRatioByVolume=2, StrikeRatioByVolume=3)
    [fee] = await ann.query("InstrumentOrderCommRate", InstrumentID="rb2505")
    assert has(fee, OrderCommByVolume=1, OrderActionCommByVolume=0)
    assert await ann.query("InstrumentMarginRate", InstrumentID="none") == []


async def test_an_options_cost_is_the_margin_of_selling_it(ann):
    [cost] = await ann.query("OptionInstrTradeCost", InstrumentID=OPTION)
    assert has(cost, Royalty=600, FixedMargin=2900)
    await ann.sell(60, InstrumentID=OPTION)
    assert has(await funds(ann), FrozenMargin=3500)
    prices = {"InputPrice": 10.0, "UnderlyingPrice": 2800.0}
    [cost] = await ann.query("OptionInstrTradeCost", InstrumentID=OPTION, **prices)
    assert has(cost, Royalty=100, FixedMargin=2800 - 500)
    assert (await ann.call("ReqQryOptionInstrTradeCost", InputPrice=float("inf")))[0].error == 15


@pytest.mark.parametrize("version", ["6.7.13", "6.3.15"])
async def test_exchanges_products_and_instruments_are_listed(cluster, version):
    ann = await cluster.log_in(version=version)
    assert has((await ann.query("Exchange", ExchangeID="DCE"))[0], ExchangeName="大连商品交易所")
    [product] = await ann.query("Product", ProductID="rb")
    assert has(product, ExchangeID="SHFE", VolumeMultiple=10, PositionDateType="1")
    listed = {it["InstrumentID"]: it for it in await ann.query("Instrument")}
    assert list(listed) == [it.id for it in INSTRUMENTS]
    assert has(listed["IF2506"], ProductClass="1", PriceTick=0.2, LongMarginRatio=0.12)
    assert has(listed["rb2505"], UnderlyingInstrID="rb", ExpireDate="20991231")
    assert has(listed[OPTION], ProductClass="2", OptionsType="1", UnderlyingInstrID="m2505")
    assert has(listed["SP m2505&m2509"], ProductClass="3")
    for row in listed.values():
        assert all(datetime.strptime(row[it], "%Y%m%d") for it in ("OpenDate", "ExpireDate"))
    assert len(await ann.query("Instrument", ExchangeID="SHFE")) == 2
    assert await ann.query("Instrument", InstrumentID="none") == []


@pytest.mark.slow
async def test_a_real_table_of_instruments_comes_back_as_ctp_gave_it(cluster, data):
    path = data / "instruments/localctp_instrument.csv"
    cluster.start(instruments=read_inputs([path], None, []).instruments)
    lines = path.read_text("gbk", "replace").splitlines()
    given = {it["InstrumentID"]: it for it in csv.DictReader(lines)}
    rows = await (await cluster.log_in()).query("Instrument")
    rows = [it for it in rows if it["IsTrading"]]  # the loader adds the options' index
    assert len(rows) == len(given)
    names = "ExchangeID", "ProductID", "ProductClass", "ExpireDate", "PositionDateType"
    for row in rows:
        theirs = given[row["InstrumentID"]]
        if row["ProductClass"] == "3":  # the file's spreads have the dates of an earlier year
            theirs["ExpireDate"] = given["MA509"]["ExpireDate"]
        assert pick(row, *names) == pick(theirs, *names)
        assert row["PriceTick"] == float(theirs["PriceTick"])


async def test_instruments_are_listed_by_class(ann):
    counts = [len(await ann.query("ClassifiedInstrument", ClassType=it)) for it in "0123"]
    assert counts == [11, 7, 3, 1]


async def test_the_investor_and_the_brokers_parameters_are_told(ann):
    assert has((await ann.query("Investor"))[0], InvestorID="ann", InvestorName="ann")
    assert {it["ExchangeID"] for it in await ann.query("TradingCode")} >= {"SHFE", "DCE"}
    assert has((await ann.query("BrokerTradingParams"))[0], Algorithm="2", CurrencyID="CNY")


async def test_prices_are_the_latest_each_time(ann, cluster):
    for price in (3205, 3207):
        cluster.rig.exchange.tick(price)
        [row] = await ann.query("DepthMarketData", InstrumentID="rb2505")
        assert has(row, LastPrice=price, UpperLimitPrice=3520, PreSettlementPrice=3200)
    rows = await ann.query("DepthMarketData")
    assert len(rows) == len(INSTRUMENTS)
    assert rows[1]["LastPrice"] == sys.float_info.max
    assert len(await ann.query("DepthMarketData", ExchangeID="SHFE")) == 2


async def test_the_statement_comes_in_whole_characters_and_must_be_confirmed(cluster):
    text = "a" + "结算单" * 200 + "\n😀"
    cluster.start(Fact(account=0, statement=text), trading={"require_statement_confirmed": True})
    ann = await cluster.log_in()
    parts = [it["Content"] for it in await ann.query("SettlementInfo")]
    assert (len(parts), "".join(parts)) == (3, text.replace("😀", "?"))
    assert await ann.query("SettlementInfoConfirm") == []
    assert (await ann.buy())[0].error == 42
    ann.post("ReqSettlementInfoConfirm", InvestorID="ann")
    told = await ann.buy()
    assert sorted(words(told).split()) == ["O:3", "O:a", "OnRspSettlementInfoConfirm"]
    [answer] = (it for it in told if it.name != "OnRtnOrder")
    assert has(answer.data, ConfirmDate=str(TODAY))
    assert await (await cluster.log_in()).query("SettlementInfoConfirm") == [answer.data]
    assert (await ann.call("ReqQrySettlementInfo", TradingDay="202503"))[0].error == 15
