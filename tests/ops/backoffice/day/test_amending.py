"""ydctl's changes to an open day, against a real cluster."""

import asyncio
import json

import pytest

import ydapi
from tests.ops.backoffice.day.test_days import BUY, cross
from ydapi import Offset
from ydops.lab.scratch import output_of
from ydproto.errors import ErrorNo, SetupError

pytestmark = pytest.mark.slow

HEAD = "InstrumentID,ExchangeID,ProductID,VolumeMultiple,PriceTick,PreSettlementPrice,"
HEAD += "LowerLimitPrice,UpperLimitPrice,LongMarginRatio,ShortMarginRatio\n"
LISTED = (
    HEAD + "rb2505,SHFE,rb,10,1,3000,2800,3200,0.1,0.1\nm2505,DCE,m,10,1,2700,2500,2900,0.1,0.1\n"
)
# The option comes before its future, and the server takes them only the other way round.
NEW = HEAD + "m2509-C-2700,DCE,m_o,10,0.5,50,1,300,,\nm2509,DCE,m,10,1,2700,2500,2900,0.1,0.1\n"
RATES = "InvestorID,InstrumentID,LongMarginRatio,ShortMarginRatio\n007,rb2505,0.3,0.3\n"


def margins(broker):
    return [each["margin"] for each in json.loads(broker.ydctl("account", "list", "--json"))]


def rates(broker, *arguments):
    rows = json.loads(broker.ydctl("rate", "list", *arguments, "--json"))
    return [(row["whose"], row["scope"], row["words"]) for row in rows]


def test_rates_are_set_listed_and_taken_back_and_last_overnight(start, monkeypatch):
    broker = start(LISTED, RATES)
    broker.trade(lambda first, second: cross(first, second, "rb2505", 3000, 1))
    said = broker.ydctl("rate", "margin", "--all", "--product", "rb", "--ratio", "12%")
    assert "Own rates stay in force for 007" in said and "below" not in said
    assert margins(broker) == [9000, 3600]
    said = broker.ydctl("rate", "margin", "--group", "vip", "--exchange", "SHFE", "--ratio", "8%")
    assert "below the exchange's 10%" in said
    assert "for the group vip" in broker.ydctl("rate", "fee", "--group", "vip", "--open", "2/lot")
    assert "no rates" in broker.ydctl("account", "set", "../王", "--group", "vipp")
    assert "no rates" not in broker.ydctl("account", "set", "../王", "--group", "vip")
    assert margins(broker) == [9000, 2400]
    listed = [
        ("007", "rb2505", "long 30%, short 30%"),
        ("group vip", "SHFE", "long 8%, short 8%"),
        ("group vip", "all", "open 2 a lot"),
        ("everybody", "rb", "long 12%, short 12%"),
    ]
    assert sorted(rates(broker)) == sorted(listed)
    assert rates(broker, "007") == [listed[0], listed[3]]
    assert rates(broker, "--product", "m") == [listed[2]]

    broker.ydctl("day", "close")
    broker.ydctl("day", "open")
    assert sorted(rates(broker)) == sorted(listed) and margins(broker) == [9000, 2400]
    monkeypatch.setenv("YD_NEW_PASSWORD", "three")
    broker.ydctl("account", "add", "new", "--group", "vip", "--name", "张三")
    assert sorted(rates(broker, "new")) == sorted(listed[1:])

    assert "Nothing was changed" in broker.ydctl("rate", "unset", "margin", "007", "--dry-run")
    assert margins(broker)[0] == 9000
    assert "taken back" in broker.ydctl("rate", "unset", "margin", "007", "--product", "rb")
    assert margins(broker)[0] == 3600
    broker.ydctl("rate", "margin", "--all", "--instrument", "rb2505", "--ratio", "50%")
    broker.ydctl("rate", "unset", "margin", "--all", "--exchange", "SHFE")
    assert margins(broker)[:2] == [3000, 2400]
    slips = {
        ("unset", "fee", "007"): "No such rate is set for 007",
        ("fee", "007", "--open", "1.5"): "yuan a lot or a share",
        ("fee", "007", "--open", "1/lot", "--product", "RB"): "RB is not listed",
        ("fee", "nobody", "--open", "1/lot"): "no account nobody",
        ("margin", "007", "--group", "vip", "--ratio", "1%"): "Name one account",
    }
    for arguments, message in slips.items():
        with pytest.raises(SetupError, match=message):
            broker.ydctl("rate", *arguments)


def test_tables_change_the_open_day_under_a_client_and_survive_a_failover(start):
    broker = start(LISTED, RATES, single=False)
    files = [
        broker.save("new.csv", NEW),
        broker.save("fees.csv", "InstrumentID,OpenRatioByVolume\nm2509,3\nrb2505,4\n"),
        broker.save("rates.csv", RATES.replace("007,rb2505", "007,m2509")),
        broker.save("limits.csv", "ProductID,PositionLimit\nm,3\n"),
        broker.save("rules.csv", "GeneralRiskParamType,ExtendedID,IntValue1\n13,rb,2\n"),
    ]

    async def refusal(client, instrument, price, volume):
        with pytest.raises(ydapi.Rejected) as raised:
            await client.insert_order(instrument, BUY, Offset.OPEN, price, volume)
        return raised.value.error_no

    async def story(first, second):
        async def ydctl(*arguments):
            return output_of(await asyncio.to_thread(broker.cluster.ydctl, *map(str, arguments)))

        assert "Nothing was changed" in await ydctl("load", *files, "--dry-run")
        assert await refusal(first, "rb2505", 3300, 1) == ErrorNo.PRICE_OUT_OF_LIMIT
        assert "lists m2509" in await ydctl("load", *files)
        assert "already" in await ydctl("load", *files)
        await ydctl("limit-prices", "rb2505", "2700", "3300")
        await ydctl("switchover")
        await first.confirm_statement(), await second.confirm_statement()  # they have caught up
        assert first.instruments["m2509-C-2700"].underlying == "m2509"
        assert [limit.position for limit in first.limits] == [3]
        await cross(first, second, "m2509", 2700, 3)
        await cross(first, second, "rb2505", 3300, 1)
        assert [trade.commission for trade in first.trades] == [9, 4]
        assert await refusal(first, "m2505", 2700, 1) == ErrorNo.POSITION_LIMIT_EXCEEDED
        assert await refusal(first, "rb2505", 3000, 3) == ErrorNo.INVALID_ORDER_VOLUME

    broker.trade(story)
    assert [row[1] for row in rates(broker, "007")] == ["rb2505", "m2509"]
    broker.ydctl("verify", exit_code=0)
    broker.ydctl("day", "close")
    broker.ydctl("day", "open")
    kept = json.loads(broker.ydctl("limits", "--json"))
    assert [(it["scope"], it["values"]) for it in kept] == [
        ("m", {"position": 3}),
        ("rb", {"type": 13, "int1": 2}),
    ]
    broker.ydctl("load", "--replace", broker.save("limits.csv", "ProductID,PositionLimit\nrb,9\n"))
    assert [it["scope"] for it in json.loads(broker.ydctl("limits", "--json"))] == ["rb", "rb"]

    wrong = {
        "keeps its multiple": "InstrumentID,VolumeMultiple\nrb2505,5\n",
        "cannot load any account": "account,password,balance\nx,y,1\n",
        "cannot load any position": "account,InstrumentID,direction,volume\n007,m2505,long,1\n",
    }
    for message, text in wrong.items():
        with pytest.raises(SetupError, match=message):
            broker.ydctl("load", broker.save("wrong.csv", text))
