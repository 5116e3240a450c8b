"""What the front reports of orders, exercises, quotes and spreads, and what it refuses."""

import json
import os
from pathlib import Path

import pytest

from tests.ops.exchange.ctp.rig import error_in, steps_of
from ydops.exchange import audit
from ydops.exchange.ctp.broker import SEAT
from ydops.exchange.ctp.control import LIMIT_ORDER
from ydproto.enums import Offset, OrderFlag, OrderType, TradingStatus
from ydproto.generated.seat_pb2 import SeatOrder, Segment
from ydproto.units import to_units

MARKETS = {
    "SHFE": ("rb2505", 3200),
    "INE": ("sc1", 500),
    "CFFEX": ("IF2506", 3900),
    "DCE": ("m2505", 2900),
    "GFEX": ("si1", 500),
    "CZCE": ("SR505", 5900),
}
FAK = {"TimeCondition": "1"}

# Each story: the lots on offer beforehand, the order's lots and terms, and what follows.
STORIES = {
    "1 lot rests, then fills": (0, 1, {}, [1]),
    "1 lot fills on arrival": (1, 1, {}, []),
    "1 lot fills, on arrival or later": (1, 1, {}, []),
    "1 lot rests, then is cancelled": (0, 1, {}, ["cancel"]),
    "10 lots rest, then fill as 3 and 7": (0, 10, {}, [3, 7]),
    "10 lots rest, 4 fill, the rest is cancelled": (0, 10, {}, [4, "cancel"]),
    "FAK fills in part": (1, 2, FAK, []),
}


def play(rig, exchange, story):
    (instrument, price), (offered, volume, terms, sequel) = MARKETS[exchange], STORIES[story]
    buyer, seller = rig.log_in("1002"), rig.log_in("op")
    if offered:
        seller.insert(instrument, price, offered, sells=True, InvestorID="1001")
    buyer.insert(instrument, price, volume, **terms)
    for step in sequel:
        if step == "cancel":
            buyer.cancel(buyer.order)
        else:
            rig.steer("transfer", InvestorID="1001", amount=1e7, by_bank=False)
            seller.insert(instrument, price, step, sells=True, InvestorID="1001")
    return steps_of(buyer.heard)


def documented():
    path = Path(os.environ.get("YD_DATA", "/nowhere"), "ctp", "documented-sequences.jsonl")
    if not path.exists():
        return [pytest.param(0, 0, 0, marks=pytest.mark.skip(reason="YD_DATA has no ctp/"))]
    anywhere = {"any": list(MARKETS), "any but DCE": [it for it in MARKETS if it != "DCE"]}
    return [
        (exchange, it["case"].partition(";")[0], [s for s in it["steps"] if s != ">cancel"])
        for it in map(json.loads, path.read_text().splitlines())
        if not it["case"].startswith("cancel of")
        for exchange in anywhere.get(it["exchanges"]) or it["exchanges"].split()
    ]


@pytest.mark.parametrize(("exchange", "story", "steps"), documented())
def test_callbacks_come_in_the_order_that_the_vendor_documents(rig, exchange, story, steps):
    assert play(rig, exchange, story) == steps


def test_fak_on_shfe_is_reported_as_cancelled_with_its_count_before_its_trade(rig):
    assert play(rig, "SHFE", "FAK fills in part") == ["O:a", "O:5", "O:5", "T"]
    assert rig.peers[0].all("OnRtnOrder")[1]["VolumeTraded"] == 1


def test_order_that_fills_on_arrival_keeps_submit_status_0(rig):
    assert play(rig, "SHFE", "1 lot fills on arrival") == ["O:a", "O:a", "O:0", "T"]
    order, (trade,) = rig.peers[0].order, rig.peers[0].all("OnRtnTrade")
    assert (order["OrderSubmitStatus"], order["OrderSysID"]) == ("0", trade["OrderSysID"])


def test_ids_are_padded_and_unique_only_with_their_exchange(other):
    ids = []
    for exchange in ("SHFE", "DCE", "CZCE"):
        other.insert(*MARKETS[exchange])
        ids.append(other.order["OrderSysID"])
    assert ids == ["           1", "           1", "2025030300000001"]
    names = {"InvestorID": "1002", "ActionFlag": "0", "ExchangeID": "DCE"}
    assert other.error("ReqOrderAction", **names, OrderSysID="1") == 25
    assert other.error("ReqOrderAction", **names, OrderSysID=ids[1]) == 0
    assert (other.order["InstrumentID"], other.order["OrderStatus"]) == ("m2505", "5")


def test_both_sides_of_a_self_trade_have_one_trade_id(other):
    other.insert("rb2505", 3200)
    other.insert("rb2505", 3200, sells=True)
    assert [it["TradeID"] for it in other.all("OnRtnTrade")] == ["           1"] * 2


def test_cancel_of_a_finished_order_and_of_an_unknown_one_are_refused_on_both_streams(trader):
    trader.insert("rb2505", 3200)
    trader.cancel(trader.order)
    twice = ["OnRspOrderAction:{0}", "OnErrRtnOrderAction:{0}"]
    assert steps_of(trader.cancel(trader.order)) == [it.format(26) for it in twice]
    assert steps_of(trader.send_marker()) == [it.format(25) for it in twice]


def test_one_investor_cannot_cancel_anothers_order_or_trade_for_it(trader, other):
    trader.insert("rb2505", 3200)
    assert error_in(other.cancel(trader.order, InvestorID="1002")) == 25
    assert error_in(other.insert("rb2505", 3200, InvestorID="1001")) == 9


def test_reference_must_rise_within_a_session_but_a_new_session_may_repeat_it(rig, trader):
    errors = [error_in(trader.insert("rb2505", 3200, OrderRef=it)) for it in ("7", "7", "6", "x")]
    assert errors == [0, 22, 22, 22]
    assert error_in(rig.log_in().insert("rb2505", 3200, OrderRef="7")) == 0
    assert len(rig.reached(audit.Order)) == 2


def test_order_before_the_statement_is_confirmed_gets_42(rig):
    peer = rig.connect()
    peer.try_login()
    assert peer.ask("ReqQrySettlementInfoConfirm", InvestorID="1001") == []
    assert steps_of(peer.insert("rb2505", 3200)) == [
        "OnRspOrderInsert:42",
        "OnErrRtnOrderInsert:42",
    ]


@pytest.mark.parametrize(
    ("instrument", "fields", "error"),
    [
        ("zz1", {}, 16),
        ("rb2505", {"ExchangeID": "DCE"}, 16),
        ("rb2505", {"VolumeTotalOriginal": 0}, 15),
        ("rb2505", {"CombOffsetFlag": ""}, 15),
        ("rb2505", {"TimeCondition": "4"}, 15),
        ("rb2505", {"VolumeTotalOriginal": 400}, 31),
        ("rb2505", {"Direction": "1", "CombOffsetFlag": "3"}, 50),
        ("rb2505", {"Direction": "1", "CombOffsetFlag": "1", "VolumeTotalOriginal": 4}, 51),
        ("m2505", {"CombOffsetFlag": "1"}, 30),
    ],
)
def test_order_that_the_broker_refuses_never_reaches_the_exchange(
    rig, trader, instrument, fields, error
):
    assert error_in(trader.insert(instrument, 3200, **fields)) == error
    assert rig.reached(audit.Order) == []


def test_working_close_holds_its_lots_until_it_is_cancelled(trader):
    close = {"sells": True, "CombOffsetFlag": "1"}
    trader.insert("rb2505", 3200, 2, **close)
    assert error_in(trader.insert("rb2505", 3200, 2, **close)) == 51
    trader.cancel(trader.order)
    assert error_in(trader.insert("rb2505", 3200, 3, **close)) == 0


def test_rejection_by_the_exchange_has_no_error_field_and_a_code_only_on_shfe(trader):
    assert steps_of(trader.insert("rb2505", 3200.5)) == ["O:a", "O:5"]
    assert trader.order["OrderSubmitStatus"] == "4"
    assert trader.order["StatusMsg"].startswith("48:")
    trader.insert("m2505", 2900.5)
    assert trader.order["StatusMsg"].startswith("已撤单")


def test_czce_cuts_a_price_to_its_tick(rig, trader):
    assert steps_of(trader.insert("SR505", 5900.5)) == ["O:a", "O:3"]
    assert rig.reached(audit.Order)[0].price == 5900


def test_order_stays_unknown_while_the_exchange_lags_and_czce_will_not_cancel_it(rig, trader):
    rig.set(exchange_lag_ms=300)
    assert steps_of(trader.insert("SR505", 5900)) == ["O:a"]
    assert error_in(trader.cancel(trader.order)) == 157
    trader.insert("rb2505", 3200)
    assert trader.cancel(trader.order) == []
    trader.close()
    rig.turn(299)
    assert rig.reached(audit.Order) == []
    rig.turn(1)
    assert [it["OrderStatus"] for it in rig.log_in().ask("ReqQryOrder")] == ["3", "5"]


def test_order_that_is_rejected_while_its_cancel_is_on_the_way_stays_rejected(rig, trader):
    rig.set(exchange_lag_ms=10)
    trader.insert("rb2505", 3200.5)
    trader.cancel(trader.order)
    rig.turn(10)
    assert steps_of(trader.heard) == ["O:a", "O:5", "OnErrRtnOrderAction:91"]
    assert trader.ask("ReqQryOrder")[0]["OrderSubmitStatus"] == "4"


def test_order_that_a_control_places_on_the_fronts_seat_is_nobodys(rig, trader):
    trader.insert("rb2505", 3200)
    order = SeatOrder(instrument="rb2505", direction=1, price=to_units(3200), volume=1)
    rig.turn(steps=rig.market.insert(rig.market.seats[SEAT], order, external=True))
    assert steps_of(trader.heard) == ["O:a", "O:3", "O:3", "O:0", "T"]


def test_cancel_that_the_exchange_refuses_is_submit_status_5(rig, trader):
    trader.insert("rb2505", 3200)
    rig.turn(steps=rig.market.set_status(Segment(status=TradingStatus.NO_TRADING)))
    assert steps_of(trader.cancel(trader.order)) == ["O:3", "OnErrRtnOrderAction:91"]
    assert trader.order["OrderSubmitStatus"] == "5"


@pytest.mark.parametrize(
    ("fields", "wanted"),
    [
        (FAK, {"type": OrderType.FAK}),
        (FAK | {"VolumeCondition": "2", "MinVolume": 1}, {"min_volume": 1}),
        (FAK | {"VolumeCondition": "3"}, {"type": OrderType.FOK}),
        (FAK | {"OrderPriceType": "1"}, {"type": OrderType.MARKET, "price": 0}),
        ({"ContingentCondition": "2", "StopPrice": 2950}, {"trigger_type": 2}),
        ({"OrderRef": "100000000420"}, {"local_id": 42, "external": False}),
        ({"OrderRef": "42"}, {"local_id": 0, "external": True}),
    ],
)
def test_order_reaches_the_audit_log_with_its_terms(rig, trader, fields, wanted):
    trader.insert("m2505", 2900, **fields)
    (line,) = rig.reached(audit.Order)
    assert (line.account, line.error_no) == ("1001", 0)
    assert {name: getattr(line, name) for name in wanted} == wanted


def test_spread_fills_as_one_report_and_a_trade_for_each_leg(rig, trader, other):
    spread = next(it.id for it in rig.front.broker.contracts.values() if it.listing.legs)
    other.insert("m2505", 2900, sells=True)
    other.insert("m2509", 3000)
    assert steps_of(trader.insert(spread, -100, CombOffsetFlag="00"))[-3:] == ["O:0", "T", "T"]
    trades = [(it["InstrumentID"], it["Direction"], it["Price"]) for it in trader.all("OnRtnTrade")]
    assert trades == [("m2505", "0", 2900), ("m2509", "1", 3000)]
    assert error_in(trader.insert(spread, -100, sells=True, CombOffsetFlag="10")) == 0
    assert rig.reached(audit.Order)[-1].offset == Offset.CLOSE1_OPEN2


def test_exercise_stands_until_it_is_cancelled(rig, trader):
    terms = {"InvestorID": "1001", "InstrumentID": "m2505-C-2900", "ActionType": "1"}
    terms |= {"OffsetFlag": "1", "HedgeFlag": "1"}
    assert trader.error("ReqExecOrderInsert", **terms, Volume=3) == 30
    trader.send("ReqExecOrderInsert", **terms, Volume=2, ExecOrderRef="5")
    assert rig.reached(audit.Order)[0].flag == OrderFlag.EXERCISE
    (standing,) = trader.ask("ReqQryExecOrder")
    names = {it: standing[it] for it in ("InvestorID", "ExchangeID", "ExecOrderSysID")}
    trader.send("ReqExecOrderAction", ActionFlag="0", **names)
    assert [it["ExecResult"] for it in trader.all("OnRtnExecOrder")] == ["n", "n", "n", "c"]


def test_quote_derives_two_orders_replaces_the_last_and_is_cancelled_whole(rig, trader, other):
    terms = {"InvestorID": "1001", "InstrumentID": "m2505-C-2900", "BidPrice": 50, "AskPrice": 70}
    for side in ("Bid", "Ask"):
        terms |= {f"{side}Volume": 2, f"{side}OffsetFlag": "0", f"{side}HedgeFlag": "1"}
    trader.send("ReqQuoteInsert", **terms)
    trader.send("ReqQuoteInsert", **terms)
    other.insert("m2505-C-2900", 70)
    old, new = trader.ask("ReqQryQuote")
    assert (old["QuoteStatus"], new["QuoteStatus"]) == ("5", "3")
    (trade,) = trader.all("OnRtnTrade")
    assert (trade["OrderSysID"], trade["OrderRef"]) == (new["AskOrderSysID"], new["AskOrderRef"])
    names = {it: new[it] for it in ("InvestorID", "FrontID", "SessionID", "QuoteRef")}
    trader.send("ReqQuoteAction", ActionFlag="0", **names)
    assert [it["OrderStatus"] for it in trader.ask("ReqQryOrder")] == ["5"] * 4
    assert trader.all("OnRtnQuote")[-1]["QuoteStatus"] == "5"
    trader.send("ReqQuoteInsert", **terms | {"BidPrice": 80})
    assert trader.all("OnRtnQuote")[-1]["OrderSubmitStatus"] == "4"


def test_other_terminals_orders_reach_the_investor_and_its_operator_only(rig, trader, other):
    operator = rig.log_in("op")
    fields = LIMIT_ORDER | {"InvestorID": "1001", "InstrumentID": "rb2505", "LimitPrice": 3200}
    placed = rig.steer("place", fields=fields)
    assert placed == trader.order == operator.order
    assert (placed["OrderStatus"], placed["FrontID"]) == ("3", 9)
    assert other.all("OnRtnOrder") == []
    assert steps_of(operator.cancel(placed)) == ["O:3", "O:5"]
