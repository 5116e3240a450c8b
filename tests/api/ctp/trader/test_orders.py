"""Orders, their references and their cancels."""

from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.api.ctp.trader.programs import FAK, LIMIT_ORDER, has, pick, words
from tests.server.day import MEAL, REBAR, from_yesterday
from tests.server.rig import Busting, seat
from ydapi.ctp.trader import order_refs
from ydapi.ctp.trader.records import UniqueIds
from ydproto.enums import Offset, OrderStatus, OrderType, TradingStatus, TriggerType
from ydproto.generated.seat_pb2 import Report

KEY = "FrontID", "SessionID", "OrderRef"
SPELLING = "OrderPriceType", "TimeCondition", "VolumeCondition"


def refusal(callbacks):
    answer, report = callbacks
    assert (answer.name, report.name) == ("OnRspOrderInsert", "OnErrRtnOrderInsert")
    assert (answer.error, answer.message) == (report.error, report.message)
    return answer.error


@given(
    st.from_regex(r" {0,11}[0-9]{1,12} {0,11}", fullmatch=True)
    .map(lambda text: text[-12:])
    .filter(str.strip),
    st.integers(0, 255),
)
def test_any_reference_fits_the_two_numbers_that_the_flow_keeps(text, detail):
    numbers = order_refs.pack(order_refs.parse(text), detail)
    assert all(-(2**31) <= number < 2**31 for number in numbers)
    ref, kept = order_refs.unpack(*numbers)
    assert (ref.text, kept) == (text, detail)


def test_the_numbers_of_a_reference_never_change():
    assert order_refs.pack(order_refs.parse(" 01234567890"), 3) == (234567890, -1358954237)
    assert [order_refs.unpack(7, it) for it in (0, 1, -1, 2**31 - 1)] == [None] * 4


async def test_a_later_session_is_given_the_programs_own_keys(ann, cluster):
    refs = ["0", "           2", "003", "4   ", "000000000005", "999999999999"]
    for ref in refs:
        order = (await ann.buy(OrderRef=ref))[-1].data
        assert has(order, OrderRef=ref, **pick(ann.session, "FrontID", "SessionID"))
    cluster.rig.restart()
    later = await cluster.log_in()
    assert later.session["SessionID"] != ann.session["SessionID"]
    expected = [pick(ann.session | {"OrderRef": ref}, *KEY) for ref in refs]
    assert [pick(it.data, *KEY) for it in later.replay[::2]] == expected
    assert [pick(it, *KEY) for it in await later.query("Order")] == expected


async def test_a_reference_must_be_digits_and_rise_within_its_session(ann, cluster):
    await ann.buy(OrderRef="10")
    assert [refusal(await ann.buy(OrderRef=it)) for it in ("10", "  9", "010")] == [22] * 3
    assert [refusal(await ann.buy(OrderRef=it)) for it in ("a11", "-12", "1 3")] == [15] * 3
    assert len(cluster.rig.exchange.orders) == 1
    assert has((await ann.buy(OrderRef=""))[0].data, OrderRef="          11")
    assert words(await (await cluster.log_in()).buy(OrderRef="10")) == "O:a O:3"


async def test_reports_have_valid_times_and_echo_what_the_program_gave(ann, bob):
    await bob.sell()
    *orders, trade = (it.data for it in await ann.buy(RequestID=77, OrderMemo="备注"))
    for order in orders:
        assert has(order, RequestID=77, OrderMemo="备注", InvestorID="ann", ExchangeID="SHFE")
        assert datetime.strptime(order["InsertDate"] + order["InsertTime"], "%Y%m%d%H:%M:%S")
    assert datetime.strptime(trade["TradeDate"] + trade["TradeTime"], "%Y%m%d%H:%M:%S")
    assert has(trade, Price=3200, **pick(orders[-1], "OrderRef", "OrderSysID", "BrokerOrderSeq"))
    assert orders[-1]["StatusMsg"] == "全部成交"


@pytest.mark.parametrize(
    ("instrument", "spelling", "kind"),
    [
        ("m2505", "231", OrderType.LIMIT),
        ("m2505", "221", OrderType.LIMIT),
        ("m2505", "211", OrderType.FAK),
        ("m2505", "212", OrderType.FAK),
        ("m2505", "213", OrderType.FOK),
        ("m2505", "131", OrderType.MARKET),
        ("m2505", "111", OrderType.MARKET),
        ("IF2506", "G11", OrderType.MARKET),
    ],
)
async def test_each_order_type_is_placed_and_replayed_as_it_was_spelt(
    ann, cluster, instrument, spelling, kind
):
    fields = dict(zip(SPELLING, spelling, strict=True))
    await ann.buy(2900, 3, InstrumentID=instrument, MinVolume=2, **fields)
    [entered] = (it.order_entered for it in cluster.rig.records() if it.HasField("order_entered"))
    assert (entered.type, entered.error_no) == (kind, 0)
    assert entered.extras.min_volume == (2 if spelling == "212" else 0)
    assert entered.extras.attribute == (spelling == "221")
    replay = (await cluster.log_in()).replay
    assert replay
    assert all(has(it.data, **fields) for it in replay)


async def test_an_order_that_the_exchange_triggers_keeps_its_condition(ann, cluster):
    stop = {"ContingentCondition": "2", "StopPrice": 2950.0}
    assert has((await ann.buy(2960, InstrumentID="m2505", **stop))[-1].data, **stop)
    [order] = cluster.rig.state.day.live.values()
    assert order.trigger_type == TriggerType.STOP_LOSS


async def test_what_cannot_be_placed_as_asked_gets_ctps_error(ann, cluster):
    cases = [
        ({"InstrumentID": "rb9999"}, 16),
        ({"ExchangeID": "DCE"}, 148),
        ({"Direction": "x"}, 15),
        ({"CombOffsetFlag": "2"}, 15),
        ({"CombHedgeFlag": ""}, 15),
        ({"TimeCondition": "5"}, 15),
        ({"VolumeCondition": "3"}, 15),
        ({"LimitPrice": float("nan")}, 15),
        ({"OrderPriceType": "G"}, 80),
        ({"ContingentCondition": "5"}, 54),
        ({"IsAutoSuspend": 1}, 27),
        ({"LimitPrice": 9000.0}, 163),
        ({"VolumeTotalOriginal": 0}, 164),
        ({"VolumeTotalOriginal": -(2**31)}, 164),
        ({"VolumeTotalOriginal": 500}, 31),
        ({"CombOffsetFlag": "3"}, 50),
        ({"CombOffsetFlag": "1"}, 51),
        ({"CombOffsetFlag": "3", "InstrumentID": "m2505", "LimitPrice": 2900.0}, 30),
    ]
    for fields, number in cases:
        assert refusal(await ann.buy(**fields)) == number, fields
    assert cluster.rig.exchange.orders == []
    assert await ann.query("Order") == []


async def test_other_sessions_get_the_report_of_a_refusal_but_not_its_answer(ann, cluster):
    other = await cluster.log_in("ann")
    answer, _ = await ann.buy(volume=500, OrderRef="  8")
    assert answer.message == "CTP:资金不足 [2] the account has too little usable money"
    [report] = await other.news()
    assert str(report) == "OnErrRtnOrderInsert:31"
    assert has(report.data, OrderRef="  8", VolumeTotalOriginal=500)


async def test_closes_follow_each_exchanges_rule(cluster):
    cluster.start(from_yesterday(REBAR, 1), from_yesterday(MEAL, 1))
    ann = await cluster.log_in()
    assert has((await ann.sell(CombOffsetFlag="1"))[-1].data, OrderStatus="3")
    meal = (await ann.sell(2900, InstrumentID="m2505", CombOffsetFlag="3"))[-1].data
    assert has(meal, OrderStatus="3", CombOffsetFlag="1")


async def test_a_swap_closes_one_leg_of_a_spread_and_opens_the_other(cluster):
    cluster.start(from_yesterday(MEAL, 1))
    ann = await cluster.log_in()
    swap = {"InstrumentID": "SP m2505&m2509", "CombOffsetFlag": "1", "IsSwapOrder": 1}
    assert has((await ann.sell(-100, **swap))[-1].data, OrderStatus="3", **swap)
    [order] = cluster.rig.state.day.live.values()
    assert order.offset == Offset.CLOSE1_OPEN2


@pytest.mark.parametrize("key", [KEY, ("ExchangeID", "OrderSysID")])
async def test_any_session_cancels_by_either_key(ann, cluster, key):
    order = (await ann.buy(OrderRef="   3"))[-1].data
    other = await cluster.log_in("ann")
    told = await other.cancel(order, *key)
    assert words(told) == await ann.words() == "O:3 O:5"
    assert has(told[-1].data, **pick(order, *KEY))
    assert told[-1].data["CancelTime"]


async def test_another_accounts_order_cannot_be_cancelled(ann, bob):
    order = (await ann.buy())[-1].data
    assert (await bob.cancel(order, "ExchangeID", "OrderSysID", *KEY))[0].error == 25


async def test_a_cancel_may_follow_its_order_before_any_report(ann):
    ann.post("ReqOrderInsert", **LIMIT_ORDER, OrderRef="1")
    assert words(await ann.cancel(ann.session | {"OrderRef": "1"})) == "O:a O:3 O:3 O:5"
    ann.post("ReqOrderInsert", **LIMIT_ORDER | FAK, OrderRef="2")
    told = words(await ann.cancel(ann.session | {"OrderRef": "2"}))
    assert told == "O:a O:5 OnRspOrderAction:26 OnErrRtnOrderAction:26"


async def test_a_second_cancel_and_a_modification_are_refused(ann):
    key = pick((await ann.buy())[-1].data, *KEY)
    assert (await ann.call("ReqOrderAction", ActionFlag="3", **key))[0].error == 23
    ann.post("ReqOrderAction", ActionFlag="0", **key)
    assert words(await ann.cancel(key)) == "OnRspOrderAction:24 OnErrRtnOrderAction:24 O:3 O:5"


async def test_of_two_sessions_cancels_only_the_later_is_refused(ann, cluster):
    key = pick((await ann.buy())[-1].data, *KEY)
    other = await cluster.log_in("ann")
    ann.post("ReqOrderAction", ActionFlag="0", **key)
    other.post("ReqOrderAction", ActionFlag="0", OrderActionRef=5, **key)
    assert await ann.words() == "O:3 O:5 OnErrRtnOrderAction:26"
    told = await other.news()
    assert words(told) == "O:3 O:5 OnRspOrderAction:26 OnErrRtnOrderAction:26"
    assert has(told[-1].data, OrderActionRef=5)


async def test_a_cancel_that_the_exchange_refuses_can_be_made_again(ann, cluster):
    order = (await ann.buy())[-1].data
    cluster.rig.exchange.set_status(TradingStatus.NO_TRADING)
    assert words(await ann.cancel(order)) == "OnRspOrderAction:162 OnErrRtnOrderAction:162"
    cluster.rig.exchange.set_status(TradingStatus.CONTINUOUS)
    assert words(await ann.cancel(order)) == "O:3 O:5"


async def test_orders_of_other_programs_and_systems_each_have_a_key(ann, cluster):
    native = cluster.rig.log_in("ann")
    native.buy(3190, order_ref=7), native.buy(3191, order_ref=7)
    cluster.rig.exchange.place(price=3192), cluster.rig.exchange.place(price=3193)
    assert await ann.words() == " ".join(["O:a O:3"] * 4)
    orders = await ann.query("Order")
    assert orders[0]["OrderRef"] == "7"
    for order in orders:
        assert has((await ann.cancel(order))[-1].data, LimitPrice=order["LimitPrice"])


def test_an_id_that_another_exchange_has_used_gets_a_stand_in():
    ids = UniqueIds()
    texts = [ids.take(it) for it in (5, 5, 900_000_000_001, 2**63 - 1)]
    assert texts == ["           5", "900000000001", "900000000002", str(2**63 - 1)]


async def test_both_sides_of_a_self_trade_have_their_own_trade_id(cluster):
    cluster.start(flags=8)
    ann = await cluster.log_in()
    await ann.buy()
    await ann.sell()
    assert len({it["TradeID"] for it in await ann.query("Trade")}) == 2


async def test_a_busted_trade_is_reversed_by_the_opposite_one(cluster):
    cluster.start(seats=[seat(kind=Busting)])
    ann = await cluster.log_in()
    cluster.rig.exchange.tick(3200, ask=3200)
    trade = (await ann.buy())[-1].data
    cluster.rig.exchange.report(kind=Report.TRADE_BUSTED, trade_id=int(trade["TradeID"]))
    notice, reversal = await ann.news()
    assert notice.name == "OnRtnTradingNotice"
    assert has(reversal.data, Direction="1", OffsetFlag="3", OrderSysID=trade["OrderSysID"])
    assert reversal.data["TradeID"] != trade["TradeID"]
    [position] = await ann.query("InvestorPosition")
    assert has(position, Position=0, OpenVolume=0, Commission=0)


async def test_an_order_whose_trade_cannot_be_booked_ends_and_says_so(ann, cluster):
    await ann.buy()
    [order] = cluster.rig.state.day.live.values()
    names = {"local_id": order.local_id, "sys_id": order.sys_id, "volume": 1}
    cluster.rig.exchange.report(kind=Report.ORDER, status=OrderStatus.ALL_TRADED, **names)
    cluster.rig.exchange.report(kind=Report.TRADE, trade_id=1, price=-1, **names)
    last = (await ann.news())[-1].data
    assert has(last, OrderStatus="5", VolumeTraded=0)
    assert "[404]" in last["StatusMsg"]


async def test_orders_and_trades_are_queried_by_their_filters(ann, bob):
    await bob.sell()
    trade = (await ann.buy())[-1].data
    meal = (await ann.buy(2900, InstrumentID="m2505"))[-1].data
    assert await ann.query("Trade") == [trade]
    assert await ann.query("Trade", TradeID=trade["TradeID"].strip()) == [trade]
    assert await ann.query("Trade", InstrumentID="m2505") == []
    assert await ann.query("Order", ExchangeID="DCE") == [meal]
    assert await ann.query("Order", OrderSysID=meal["OrderSysID"]) == [meal]
    time = meal["InsertTime"]
    assert meal in await ann.query("Order", InsertTimeStart=time, InsertTimeEnd=time)
    assert await ann.query("Trade", TradeTimeStart="24:00:00") == []
