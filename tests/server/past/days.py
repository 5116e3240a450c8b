"""Days that are traded on the rig, settled, and read back from its flow."""

from copy import deepcopy

from tests.server import day
from tests.server.day import CALL, INDEX, LATER_MEAL, MEAL, PUT, REBAR, SUGAR, TODAY
from tests.server.rig import Rig
from ydproto.enums import AlterMoney, Hedge, Offset, PositionDirection
from ydproto.generated import request_pb2 as pb
from ydproto.generated.day_pb2 import (
    Fact,
    FeeRate,
    MessageRate,
    Parameter,
    PreCombination,
    Rate,
    Scope,
)
from ydproto.units import RATE_SCALE, to_units
from ydserver.past.replay import Keep, Replay

LONG, SHORT = PositionDirection.LONG, PositionDirection.SHORT
PRICES = {
    "rb2505": 3213,
    "m2505": 2950,
    "m2509": 3010,
    "SR505": 5920,
    "IF2506": 3911.2,
    "m2505-C-2900": 50,
    "m2505-P-2900": 33.5,
}


def replayed(rig):
    replay = Replay(Keep.ALL_NOTICES)
    replay.take(rig.disk.batches)
    return replay.today


def settle(rig, prices=PRICES):
    rig.ydctl(close_day=True)
    units = {name: to_units(price) for name, price in prices.items()}
    assert rig.ydctl(end_day=pb.EndDay(prices=units)).error_no == 0
    return replayed(rig)


def pay(rig, account, yuan, id=""):
    kind = AlterMoney.DEPOSIT if yuan > 0 else AlterMoney.WITHDRAW
    payment = pb.AlterMoney(type=kind, amount=to_units(abs(yuan)))
    assert rig.ydctl(account=account, id=id, alter_money=payment).error_no == 0


def cross(buyer, seller, instrument, price, lots, buy=Offset.OPEN, sell=Offset.OPEN):
    assert seller.sell(price, lots, instrument=instrument, offset=sell).error_no == 0
    assert buyer.buy(price, lots, instrument=instrument, offset=buy).traded == lots


def carried(instrument, side, *lots, hedge=Hedge.SPECULATION):
    """Of ann. Each of `lots` is a volume, an open price and an open date."""
    fact = day.from_yesterday(instrument, sum(each[0] for each in lots), side)
    fact.position.hedge = hedge
    for volume, price, date in lots:
        fact.position.lots.add(volume=volume, open_price=to_units(price), open_date=date)
    return fact


def busy_rig(**terms):
    """Ann has a little of everything, and the last day of a call, of sugar and of the index."""
    instruments = deepcopy(day.INSTRUMENTS)
    for ref in (CALL, SUGAR, INDEX):
        instruments[ref].expire_date, instruments[ref].days_to_expiry = TODAY, 0
    instruments[REBAR].single_side_margin = True
    fees = Rate(by_money=23 * RATE_SCALE // 10**6)
    facts = [
        Fact(
            parameter=Parameter(
                name="BrokerName", target="System", value="示例期货 Example Futures"
            )
        ),
        Fact(
            fee_rate=FeeRate(scope=Scope(product="IF"), open=fees, delivery=fees, per_order=10**6)
        ),
        Fact(fee_rate=FeeRate(scope=Scope(product="m_o"), exercise=Rate(by_volume=to_units(1)))),
        Fact(message_rate=MessageRate(product="rb", messages=1, fee=to_units(0.25))),
        carried(REBAR, LONG, (2, 3100, 20250305), (3, 3150, 20250310)),
        carried(MEAL, LONG, (1, 2880, 20250311)),
        carried(LATER_MEAL, SHORT, (1, 3020, 20250311)),
        carried(LATER_MEAL, SHORT, (2, 3030, 20250307), hedge=Hedge.HEDGE),
        carried(SUGAR, LONG, (2, 5850, 20250303)),
        Fact(account=0, combined=PreCombination(combination=0, volume=1)),
    ]
    rig = Rig(facts, instruments=instruments, **terms)
    ann, bob = rig.log_in(), rig.log_in("bob")
    pay(rig, "ann", 5000.25, id="bank-17")
    pay(rig, "ann", -1200)
    cross(bob, ann, REBAR, 3207, 3, sell=Offset.CLOSE)
    cross(bob, ann, REBAR, 3209, 1)
    cross(ann, bob, REBAR, 3203, 4)
    cross(ann, bob, INDEX, 3900.2, 1)
    cross(ann, bob, CALL, 61.5, 2)
    cross(bob, ann, PUT, 58.5, 3)
    cross(ann, bob, PUT, 55, 1, buy=Offset.CLOSE, sell=Offset.CLOSE)
    return rig
