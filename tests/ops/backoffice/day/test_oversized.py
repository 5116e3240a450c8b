"""Figures that do not fit the next day's first records stop one account, and not the day."""

import json

import pytest

import ydapi
from tests.books.market import LONG, REFS, Trader, carried
from tests.ops.backoffice.day.test_days import BUY, MARKET, POSITIONS, SELL, cross, today
from ydapi import Offset
from ydbooks.money.settlement import settle
from ydops.exchange import control
from ydproto.display import money, yuan
from ydproto.generated.seat_pb2 import SeatOrder
from ydproto.units import MAX_VOLUME, to_units

ACCOUNTS = "account,password,balance\nann,one,10000000\nbob,two,10000000\ncat,three,10000000\n"
FREE = MARKET + "m2505,DCE,10,1,10%,3000\nm2509,DCE,10,1,10%,3000\nSP m2505&m2509,DCE,10,1\n"


def stopped(broker):
    accounts = json.loads(broker.ydctl("account", "list", "--json"))
    return [account["account"] for account in accounts if account["stopped"]]


def close_at_a_billion(start):
    broker = start(
        FREE,
        POSITIONS + "ann,m2505,long,1000\nbob,m2505,short,1000\ncat,m2505,long,1",
        accounts=ACCOUNTS,
    )

    async def trade(ann, bob):
        for _ in range(10):
            await cross(bob, ann, "m2505", 10**9, 100, Offset.CLOSE, Offset.CLOSE)

    broker.trade(trade)
    assert "m2505 is settled at its last price of 1000000000" in broker.ydctl("day", "close")
    return broker


@pytest.mark.slow
def test_two_accounts_that_close_at_a_billion_are_stopped_and_the_day_opens(start):
    broker = close_at_a_billion(start)
    first = today(broker)
    balances = [row["balance"] for row in broker.export("funds")]
    assert balances[:2] == ["9999980000000", "-9999960000000"]
    said = broker.ydctl("day", "open")
    assert "account ann: Its balance of 9,999,980,000,000.00 is too large" in said
    assert "account bob: Its balance of -9,999,960,000,000.00 is too large" in said
    assert today(broker) > first and stopped(broker) == ["ann", "bob"]

    async def look(ann, _):
        assert "Its balance of 9,999,980,000,000.00 is too large" in ann.statement
        assert ann.account.pre_balance == 9 * 10**12
        with pytest.raises(ydapi.Rejected, match="NO_TRADING_RIGHT"):
            await ann.insert_order("m2509", BUY, Offset.OPEN, 3000)

    broker.trade(look)
    second = today(broker)
    broker.ydctl("day", "close")
    statement = (broker.folder / "days" / str(second) / "statement-ann.txt").read_text()
    assert "previous balance stands in for a larger one" in statement
    broker.ydctl("day", "open", "--accounts", broker.save("a.csv", "account,balance\nann,5"))
    broker.ydctl("stop", "ann", "--lift")
    assert stopped(broker) == ["bob"]


@pytest.mark.slow
def test_an_account_whose_balance_a_file_gives_is_not_stopped(start):
    broker = close_at_a_billion(start)
    price = broker.save("i.csv", "InstrumentID,PreSettlementPrice\nm2505,3000")
    balance = broker.save("a.csv", "account,balance\nann,10000000")
    said = broker.ydctl("day", "open", "--instruments", price, "--accounts", balance)
    assert "account ann" not in said and stopped(broker) == ["bob"]
    assert broker.export("funds", "--account", "cat")[0]["pre_balance"] == "10000000"


@pytest.mark.slow
def test_lots_that_another_system_adds_beyond_a_positions_size_stop_that_account(start):
    broker = start(FREE, POSITIONS + f"ann,m2505,long,{MAX_VOLUME}", accounts=ACCOUNTS)

    async def trade(ann, bob):
        await bob.insert_order("m2505", SELL, Offset.OPEN, 3000, 2)
        order = SeatOrder(account="ann", instrument="m2505", exchange="DCE", hedge=1, volume=2)
        order.price = to_units(3000)
        seat = broker.cluster.config.seats[0]
        await control.place_external(seat.address, seat.name, order)
        async for _ in ann.events():
            if ann.trades:
                break

    broker.trade(trade)
    broker.ydctl("day", "close")
    assert broker.export("positions", "--account", "ann")[0]["carried"] == str(MAX_VOLUME + 2)
    assert "account ann: Its 2,147,483,649 long lots of m2505" in broker.ydctl("day", "open")
    assert stopped(broker) == ["ann"]


def test_an_oversized_position_is_settled_in_full_and_carried_as_far_as_it_fits():
    trader = Trader(*[carried("m1", MAX_VOLUME)] * 3)
    settled = settle(trader.ledger, {REFS["m1"]: to_units(3501)})
    assert settled.position_profit == to_units(10) * 3 * MAX_VOLUME
    assert settled.margin == to_units(3501) * 3 * MAX_VOLUME
    assert [fact.position.volume for fact in settled.facts] == [MAX_VOLUME]
    assert settled.oversized == {(REFS["m1"], LONG, 1): 3 * MAX_VOLUME}


@pytest.mark.parametrize(
    ("units", "text"),
    [
        (-4_999, "0.00"),
        (-5_000, "-0.01"),
        (1_234_565_000, "1,234.57"),
        (10**36 + 10_000, f"{10**30:,}.01"),
    ],
)
def test_money_of_any_size_is_written_exactly(units, text):
    assert money(units) == text
    assert yuan(units).as_integer_ratio()[0] * 10**6 == units * yuan(units).as_integer_ratio()[1]
