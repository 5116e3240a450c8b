"""An expiry on a real cluster, as a client and an operator meet it."""

import asyncio
import json

import pytest

import ydapi
from tests.ops.backoffice.day.test_crashes import fail_over
from tests.ops.backoffice.day.test_days import POSITIONS, today
from ydbooks.reference.sessions import day_after
from ydproto.errors import SetupError

MARKET = """\
InstrumentID,ExchangeID,VolumeMultiple,PriceTick,MarginRatio,PreSettlementPrice
m2505,DCE,10,1,10%,3100
m2505-C-3100,DCE,10,0.5,,40
cu2505,SHFE,5,10,10%,78000
cu2505C78000,SHFE,5,2,,900
rb2505,SHFE,10,1,10%,3200
"""
HELD = """\
007,m2505-C-3100,long,3
007,cu2505C78000,long,3
007,cu2505C78000,short,2
007,rb2505,long,2
../王,m2505-C-3100,short,3
"""
PRICES = "合约,结算价\nm2505,3150\ncu2505,78000\ncu2505C78000,900\nrb2505,3250\n"


def lots(client):
    return [(it.instrument, it.direction.name, it.volume, it.open_price) for it in client.open_lots]


@pytest.mark.slow
def test_options_become_futures_and_a_delivery_is_booked_once_through_failovers(start):
    broker = start(MARKET, POSITIONS + HELD, single=False)
    broker.ydctl("day", "close")
    last_day = day_after(today(broker), ())
    ends = f"InstrumentID,ExpireDate\nm2505-C-3100,{last_day}\nrb2505,{last_day}\n"
    broker.ydctl("day", "open", "--day", last_day, "--instruments", broker.save("ends.csv", ends))

    async def ask(holder, _):
        await holder.abandon("m2505-C-3100", 1)
        await holder.self_close("cu2505C78000", ydapi.SelfClose.OFFSET_OPTION, 2)
        await fail_over(broker.cluster)

    broker.trade(ask)
    close = "day", "close", "--prices", broker.save("prices.csv", PRICES), "--assignments"
    assigned = "客户号,合约,买/卖,行权数量\n../王,m2505-C-3100,卖,"
    with pytest.raises(SetupError, match=r"line 2: the row takes 4 short lots"):
        broker.ydctl(*close, broker.save("assigned.csv", assigned + "4"))
    assert "2 lots assigned" in broker.ydctl(*close, broker.save("assigned.csv", assigned + "2"))
    assert "listed once the next day has opened" in broker.ydctl("delivery", "list")
    asyncio.run(fail_over(broker.cluster))
    broker.ydctl("day", "open")
    assert today(broker) > last_day

    [waiting] = json.loads(broker.ydctl("delivery", "list", "--json"))
    shown = [waiting[key] for key in ("account", "instrument", "volume", "value", "margin")]
    assert shown == ["007", "rb2505", 2, 65_000, 6500]
    assert "65,000.00" in broker.ydctl("delivery", "list", "007")
    book = "delivery", "book", "007", waiting["id"], "--amount", "-65000", "--fee", "20"

    async def next_morning(holder, writer):
        assert sorted(lots(holder)) == [
            ("cu2505C78000", "LONG", 1, 900),
            ("m2505", "LONG", 2, 3100),
        ]
        assert lots(writer) == [("m2505", "SHORT", 2, 3100)]
        assert (holder.account.margin, holder.account.delivery_margin) == (6300 + 6500, 6500)

    async def booked(holder, _):
        assert holder.account.margin == 6300
        assert holder.account.available == 10**7 + 1000 + 1000 - 65_020 - 6300

    broker.trade(next_morning)
    said = broker.ydctl(*book, "--note", "warrant 77")
    assert "The account pays 65,000.00, and its fee is 20.00" in said
    asyncio.run(fail_over(broker.cluster))
    broker.trade(booked)
    with pytest.raises(SetupError, match="is booked already"):
        broker.ydctl(*book)
    assert broker.ydctl("delivery", "list") == "No delivery is waiting.\n"
    assert "amount -65000.0, fee 20.0, note warrant 77" in broker.ydctl("flow")
    assert json.loads(broker.ydctl("verify", "--json", exit_code=0))["problems"] == []
