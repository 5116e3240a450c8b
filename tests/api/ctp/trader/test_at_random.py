"""Random trading with failovers. Whatever happens, a program is told one consistent story."""

import random
from collections import Counter

import pytest

from tests.api.ctp.trader.programs import LIMIT_ORDER, pick
from tests.api.ctp.trader.test_queries import funds

MARKETS = {"rb2505": 3200, "m2505": 2900, "SR505": 5900, "m2505-C-2900": 60}
SPELLINGS = "231", "231", "231", "211", "213", "111"
TOLD = "OrderRef", "SessionID", "OrderSysID", "OrderStatus", "VolumeTraded", "TradeID", "Volume"


def story(program):
    """The numbered reports, without what only the session that asked is given."""
    pairs = zip(program.callbacks, program.callbacks[1:], strict=False)
    return [
        (number.data, str(it), [it.data.get(name) for name in TOLD] if not it.error else None)
        for number, it in pairs
        if number.name == "OnRtnPrivateSeqNo"
    ]


def act(dice, program, ref):
    if dice.random() < 0.3:
        key = pick(program.session, "FrontID", "SessionID")
        target = str(dice.randint(max(ref - 9, 1), ref))
        program.post("ReqOrderAction", ActionFlag="0", OrderRef=target, **key)
        return []
    instrument, price = dice.choice(list(MARKETS.items()))
    names = "OrderPriceType", "TimeCondition", "VolumeCondition"
    terms = dict(zip(names, dice.choice(SPELLINGS), strict=True)) | {
        "InstrumentID": instrument,
        "LimitPrice": price + dice.randint(-1, 1),
        "VolumeTotalOriginal": dice.randint(1, 4),
        "Direction": dice.choice("01"),
        "CombOffsetFlag": dice.choice("00003"),
    }
    program.post("ReqOrderInsert", **LIMIT_ORDER | terms, OrderRef=str(ref))
    return [str(ref)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
async def test_live_reports_replays_and_queries_agree(cluster, seed):
    dice = random.Random(seed)
    rig = cluster.start(
        balance=10**13, flags=8 + 16 * (seed // 2 % 2), trading={"send_first": seed % 2 == 0}
    )
    ann, bob, sent = await cluster.log_in("ann"), await cluster.log_in("bob"), []
    for ref in range(1, 200):
        sent += act(dice, ann, ref)
        act(dice, bob, ref)
        if dice.random() < 0.03:
            rig.is_writing = False
            await ann.settle()
            rig.restart(after=dice.choice([500, 5000]))
        if dice.random() < 0.4:
            await ann.settle()
    orders, trades = await ann.query("Order"), await ann.query("Trade")
    refused = [it.data for it in ann.callbacks if it.name == "OnRspOrderInsert"]
    assert Counter(it["OrderRef"] for it in orders + refused) == Counter(sent)
    assert trades == [it.data for it in ann.callbacks if it.name == "OnRtnTrade"] != []
    reports = [it.data for it in ann.callbacks if it.name == "OnRtnOrder"]
    latest = {it["OrderRef"]: it for it in reports}
    for order in orders:
        lots = sum(it["Volume"] for it in trades if it["OrderSysID"] == order["OrderSysID"])
        assert (latest[order["OrderRef"]], order["VolumeTraded"]) == (order, lots)
    working = sum(it["OrderStatus"] in "13" for it in orders)
    assert working == len(rig.state.day.traders[0].live)
    account, positions = await funds(ann), await ann.query("InvestorPosition")
    for name in ("Commission", "CashIn", "CloseProfit", "PositionProfit"):
        assert sum(it[name] for it in positions) == pytest.approx(account[name], abs=1e-6)
    assert story(await cluster.log_in("ann")) == story(ann)
