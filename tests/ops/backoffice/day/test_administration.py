"""ydctl's administration, against a real cluster."""

import asyncio
import io
import json
import sys

import pytest

import ydapi
from tests.ops.backoffice.day.test_days import BUY, SELL, cross
from ydapi import Offset
from ydops.cluster import commands, status
from ydops.exchange import control
from ydproto.errors import ErrorNo, SetupError


def account(broker, name="007"):
    return json.loads(broker.ydctl("account", "list", name, "--json"))[0]


async def refusal(client, instrument="rb2505", price=3000):
    try:
        await client.insert_order(instrument, BUY, Offset.OPEN, price, 1)
    except ydapi.Rejected as rejected:
        return rejected.error_no
    return None


def test_money_moves_once_and_the_kill_switch_cancels_what_works(start, monkeypatch):
    broker = start()
    broker.ydctl("money", "deposit", "007", "100", "--id", "slip-1")
    assert "not done again" in broker.ydctl("money", "deposit", "007", "100", "--id", "slip-1")
    steps = [
        ("deposit-to", "500", "deposit", 500),
        ("freeze", "70", "frozen_withdraw", 70),
        ("unfreeze", "20", "frozen_withdraw", 50),
        ("withdraw", "30", "frozen_withdraw", 20),
        ("try-withdraw", "0.01", "withdraw", 30.01),
        ("withdraw-to", "40", "withdraw", 40),
        ("usage", "50%", "max_money_usage", 0.5),
        ("force-usage", "0.25", "max_money_usage", 0.25),
    ]
    for command, amount, figure, expected in steps:
        broker.ydctl("money", command, "007", amount)
        assert account(broker)[figure] == expected
    slips = {
        ("deposit", "007", "200", "--id", "slip-1"): "another request has had this ID",
        ("withdraw", "007", "1e9"): "MONEY_USAGE_TOO_LOW",
        ("deposit", "nobody", "1"): "no such account",
        ("deposit", "007", "1,5"): "is not a number",
        ("deposit", "007", "0"): "is zero",
    }
    for arguments, message in slips.items():
        with pytest.raises(SetupError, match=message):
            broker.ydctl("money", *arguments)

    async def both(client, other):
        return [await refusal(client), await refusal(other)]

    assert broker.trade(both) == [None, None]
    assert "Cancels sent: 1. Orders still working: 0" in broker.ydctl("stop", "007")
    assert [bool(error) for error in broker.trade(both)] == [True, False]
    assert "Cancels sent: 2. Orders still working: 0" in broker.ydctl("stop", "--all")
    assert "Everybody is still stopped" in broker.ydctl("stop", "007", "--lift")
    broker.ydctl("stop", "--all", "--lift")
    assert broker.trade(both) == [None, None]
    with pytest.raises(SetupError, match="Name one account, or give --all"):
        broker.ydctl("stop")

    async def silence(*_):
        raise SetupError("It may or may not have been done.")

    monkeypatch.setattr(commands, "administer", silence)
    with pytest.raises(SetupError, match=r"repeat it today with --id \w{16}"):
        broker.ydctl("money", "deposit", "007", "1")


@pytest.mark.slow
def test_accounts_apps_rights_and_stops_outlast_the_day(start, monkeypatch):
    broker = start()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("first\n口令\r\n".encode())))
    broker.ydctl("account", "add", "[li]", "--balance", "50000", "--flags", "RawProtocol")
    broker.ydctl("account", "password", "[li]")
    broker.ydctl("account", "set", "[li]", "--max-order-count", 9, "--addresses", "127.0.0.1")
    monkeypatch.setenv("YD_AUTH_CODE", "码")
    broker.ydctl("app", "allow", "algo")
    broker.ydctl("right", "close-only", "[li]", "--product", "rb")
    broker.ydctl("right", "forbidden", "[li]", "--instrument", "m2505", "--today")
    broker.ydctl("right", "forbidden", "--all", "--exchange", "czce")
    broker.ydctl("money", "usage", "007", "50%")
    broker.ydctl("stop", "007")

    async def tries(**app):
        async with ydapi.connect(broker.folder / "client.ini", "[li]", "口令", **app) as client:
            orders = (("rb2505", 3000), ("m2505", 2900), ("SR505", 5900))
            return [await refusal(client, *order) == ErrorNo.NO_TRADING_RIGHT for order in orders]

    assert asyncio.run(tries(app_id="algo", auth_code="码")) == [True, True, True]
    broker.ydctl("day", "close")
    broker.ydctl("day", "open")
    assert asyncio.run(tries(app_id="algo", auth_code="码")) == [True, False, True]
    with pytest.raises(Exception, match="CLIENT_APP"):
        asyncio.run(tries())
    assert broker.ydctl("app", "list") == "algo\n"
    assert "any program may log in" in broker.ydctl("app", "withdraw", "algo")
    broker.ydctl("right", "allow", "--all", "--exchange", "CZCE")
    assert asyncio.run(tries()) == [True, False, False]
    li, first = account(broker, "[li]"), account(broker)
    assert (li["flags"], li["max_order_count"], li["addresses"]) == (4, 9, ["127.0.0.1/32"])
    assert (first["stopped"], first["max_money_usage"]) == (True, 0.5)
    rows = [line.split()[:2] for line in broker.ydctl("account", "list").splitlines()]
    assert rows[1:] == [["007", "5,000,000.00"], ["../王", "10,000,000.00"], ["[li]", "50,000.00"]]


@pytest.mark.slow
def test_rates_changed_in_the_day_hold_on_the_next(start):
    broker = start(
        "account,InstrumentID,MarginRatio\n007,m2505,30%",
        "InstrumentID,ExchangeID,VolumeMultiple,PriceTick,MarginRatio,PreSettlementPrice\n"
        "m2505,DCE,10,1,10%,3000\nm2509,DCE,10,1,10%,3000",
        "InstrumentID,ExchangeID,VolumeMultiple,PriceTick,OptionsType,Strike,Underlying\n"
        "90000001,SZSE,10000,0.0001,call,4.2,159919",
        "ProductID,MessageCount,CommissionRate\nm,4000,1",
    )
    broker.trade(lambda client, other: cross(client, other, "m2505", 3000, 1))

    def margins():
        return [each["margin"] for each in json.loads(broker.ydctl("account", "list", "--json"))]

    assert margins() == [9000, 3000]
    broker.ydctl("rate", "margin", "--all", "--product", "m", "--ratio", "5%", "--relative")
    broker.ydctl("rate", "margin", "../王", "--short", "20%", "--per-lot", "1")
    broker.ydctl("rate", "messages", "007", "--product", "m", "--max", 3)
    broker.ydctl("shares", "007", "159919", 30000)
    assert margins() == [9000, 6001]
    broker.ydctl("day", "close")
    listed = "InstrumentID,ExchangeID,Multiple,Tick,MarginRatio\nm2601,DCE,10,1,20%"
    broker.ydctl("day", "open", "--instruments", broker.save("new.csv", listed))
    assert margins() == [9000, 6001]

    async def look(client, _):
        assert [(each.instrument, each.held) for each in client.shares] == [("159919", 30000)]
        errors = [await refusal(client, "m2601") for _ in range(2)]
        assert [bool(error) for error in errors] == [False, True]
        assert client.account.margin == 9000 + 7500  # its own rate, and everybody's

    broker.trade(look)


@pytest.mark.slow
def test_a_missing_order_is_cleared_once_the_exchange_denies_having_it(start):
    broker = start()
    seat = broker.cluster.config.seats[0]

    async def lose_one(client, _):
        await client.insert_order("rb2505", SELL, Offset.OPEN, 3300, 1)
        await control.swallow(seat.address, seat.name)
        placing = asyncio.ensure_future(refusal(client))
        await anext(client.events(ydapi.MissingOrderEvent))
        placing.cancel()
        await control.release(seat.address, seat.name, process=False)

    broker.trade(lose_one)
    [order] = json.loads(broker.ydctl("missing", "list", "--json"))
    assert [row["status"] for row in broker.export("orders")] == ["queuing", "accepted"]
    assert "no longer missing" in broker.ydctl("missing", "clear", order["local_id"])
    assert broker.ydctl("missing", "list") == "No order is missing.\n"
    assert [row["status"] for row in broker.export("orders")] == ["queuing", "rejected"]


def test_a_command_outlasts_one_moment_in_which_no_host_answers(start, monkeypatch):
    broker, ask, stalls = start(), status.ask, iter(["it timed out"])

    async def stalled_once(*arguments):
        return next(stalls, None) or await ask(*arguments)

    monkeypatch.setattr(status, "ask", stalled_once)
    assert account(broker)["balance"] == 10**7
    assert next(stalls, None) is None
