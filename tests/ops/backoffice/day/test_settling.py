"""The prices that a close needs, its dry run, and settling again."""

import json
import shutil
from datetime import UTC, datetime

import pytest

from tests.ops.backoffice.day.test_crashes import after_each
from tests.ops.backoffice.day.test_days import BUY, INDEX, MARKET, POSITIONS, SELL, today
from ydapi import Offset
from ydops.backoffice.day import closing, progress
from ydops.backoffice.day.calendar import trading_day
from ydops.exchange import control
from ydproto.errors import SetupError
from ydproto.generated.request_pb2 import EndDay, Request

pytestmark = pytest.mark.slow

PRICES = "InstrumentID,SettlementPrice\n"
ASSIGNED = "account,InstrumentID,Direction,Volume\n../王,m2505-C-3100,short,1"


def with_options(start):
    last = trading_day(datetime.now(UTC))
    market = [
        f"IO2612-C-3600,CFFEX,100,0.2,,80,,,{last}",
        "m2505,DCE,10,1,10%,3000,3300,2700,",
        f"m2505-C-3100,DCE,10,1,,40,,,{last}",
        "m2505-C-3900,DCE,10,1,,5,100,0.5,",
        "m2505-C-2500,DCE,10,1,,500,,,",
        f"c2505,DCE,10,1,10%,2000,,,{last}",
    ]
    held = ["007,IO2612-C-3600,long,10", "007,m2505-C-3900,long,1", "007,m2505-C-2500,long,1"]
    held += ["007,m2505-C-3100,long,2", "../王,m2505-C-3100,short,2", "007,c2505,long,1"]
    accounts = "account,password,balance\n007,one,10000000\n../王,two,5000\n"
    return start(MARKET + "\n".join(market), POSITIONS + "\n".join(held), accounts=accounts)


def test_every_needed_price_must_be_in_the_files_and_a_dry_run_changes_nothing(start):
    broker = with_options(start)
    dalian = "m2505,3150\nm2505-C-3900,0\nm2505-C-2500,650\nc2505,2010\nIO2612-C-3600,190"
    first = "--prices", broker.save("dce.csv", PRICES + dalian)
    second = "--prices", broker.save("index.csv", PRICES + "000300,3790")
    before = broker.ydctl("flow")
    with pytest.raises(SetupError, match=r"no price for 000300.*IO2612-C-3600 expires today"):
        broker.ydctl("day", "close", *first)
    with pytest.raises(SetupError, match="for m2505 differs from"):
        broker.ydctl(
            "day", "close", *first, "--prices", broker.save("b.csv", PRICES + "m2505,3151")
        )
    worthless = broker.save("zero.csv", PRICES + dalian.replace(",650", ",0"))
    with pytest.raises(SetupError, match="m2505-C-2500 the price 0, but that option is in the"):
        broker.ydctl("day", "close", "--prices", worthless, *second)

    guessed = json.loads(broker.ydctl("day", "close", "--dry-run", "--json"))["assumed_prices"]
    assert {row["instrument"] for row in guessed} == {
        *("000300", "m2505", "m2505-C-3900", "m2505-C-2500", "c2505")
    }
    shown = broker.ydctl("day", "close", "--dry-run", *first, *second)
    for words in ("007: 2 long m2505-C-3100 exercised", "../王: 2,300.00", "of 1 long c2505"):
        assert words in shown
    assert "Account ../王: No file of assignments was given" in shown and "WARNING" not in shown
    at_close = "--prices", broker.save("close.csv", PRICES + "000300,3795.5")
    doubt = "WARNING: IO2612-C-3600 is given the price 190, but pays 195.5"
    assert doubt in broker.ydctl("day", "close", "--dry-run", *first, *at_close)
    tried = json.loads(broker.ydctl("day", "close", "--dry-run", "--json", *first, *second))
    assert tried["accounts"][0]["exercise_profit"] == 190_000 and not tried["assumed_prices"]
    assert broker.ydctl("flow") == before and not list(broker.folder.glob("days/2*"))

    said = broker.ydctl("day", "close", *first, *second)
    assert "../王: 2,300.00" in said and "No file of assignments was given" in said
    settled = [float(row["balance"]) for row in broker.export("funds")]
    assert settled == [account["balance"] for account in tried["accounts"]]

    assigned = "--assignments", broker.save("assigned.csv", ASSIGNED)
    said = broker.ydctl("day", "close", *assigned)
    assert "short m2505-C-3100 exercised or assigned 2 -> 1" in said
    assert "balance 4,000.00 -> 4,500.00" in said
    assert "already closed" in broker.ydctl("day", "close", *first, *second, *assigned)
    broker.ydctl("day", "open")

    async def look(client, other):
        assert [(p.instrument, p.volume) for p in other.positions] == [("m2505", 1)]
        assert client.instruments["m2505-C-3900"].pre_settlement <= 1

    broker.trade(look)


def test_without_prices_every_assumed_one_is_named(start):
    broker = with_options(start)
    said = broker.ydctl("day", "close")
    for name, price in (("m2505", 3000), ("m2505-C-3900", 5), ("m2505-C-2500", 500)):
        assert f"{name} is settled at its previous settlement price of {price}." in said
    assert "000300 " in said and "c2505 is settled" in said


def test_a_trade_during_the_close_that_needs_another_price_stops_it(start, monkeypatch):
    broker = start(MARKET + INDEX + "m2505,DCE,10,1,10%,3000", POSITIONS + "007,IF2506,long,1")
    broker.move_to_an_operators_machine()
    real = closing.ask

    async def trade_first(config, request):
        if request.close_day:
            monkeypatch.undo()
            async with broker.cluster.connect(0) as buyer, broker.cluster.connect(1) as seller:
                await seller.insert_order("m2505", SELL, Offset.OPEN, 3000, 1)
                await buyer.insert_order("m2505", BUY, Offset.OPEN, 3000, 1)
        return await real(config, request)

    monkeypatch.setattr(closing, "ask", trade_first)
    first = "--prices", broker.save("p.csv", PRICES + "IF2506,1500")
    with pytest.raises(SetupError, match=r"(?s)no price for m2505.*Trades have come since"):
        broker.ydctl("day", "close", *first)
    assert "is closing" in broker.ydctl("day", "status")
    broker.ydctl("day", "close", *first, "--prices", broker.save("q.csv", PRICES + "m2505,3001"))
    assert broker.export("funds")[0]["position_profit"] == "10"


def test_a_day_is_settled_again_on_the_record_until_the_next_opens(start, monkeypatch):
    broker = start(MARKET + INDEX, POSITIONS + "007,IF2506,long,10")
    day, here = today(broker), broker.folder

    def at(price):
        return "--prices", broker.save(f"{price}.csv", f"{PRICES}IF2506,{price}")

    broker.ydctl("day", "close", *at(1551))
    wrong = (here / f"days/{day}/statement-007.txt").read_bytes()
    said = broker.ydctl("day", "close", *at(1515))
    assert "IF2506: price 1551 -> 1515" in said
    assert "account 007: balance 10,153,000.00 -> 10,045,000.00" in said
    assert (here / f"days/{day}-earlier-1/statement-007.txt").read_bytes() == wrong
    assert "10045000.00" in (here / f"days/{day}/statement-007.txt").read_text().replace(",", "")
    record = (here / f"days/{day}/settlements.txt").read_text()
    assert record.count("by operator admin") == 2 and "1551 -> 1515" in record
    assert "settle again with 1 prices" in broker.ydctl("actions", exit_code=0)

    # Another operator, whose folder is out of date, exports and opens from the latest settlement.
    broker.move_to_an_operators_machine()
    shutil.copytree(here / f"days/{day}-earlier-1", broker.folder / f"days/{day}")
    assert broker.export("funds", "--day", day)[0]["balance"] == "10045000"

    async def settle_meanwhile(*_):
        wanted = EndDay(prices={"IF2506": 1516 * 10**6}, again=True)
        await closing.ask(broker.cluster.config, Request(id="once", end_day=wanted))

    after_each(monkeypatch, control, "open_day", settle_meanwhile)
    broker.ydctl("day", "open")
    assert json.loads(broker.ydctl("account", "list", "007", "--json"))[0]["balance"] == 10_048_000
    assert "1515 -> 1516" in (broker.folder / f"days/{day}/settlements.txt").read_text()
    assert "already closed" in broker.ydctl("day", "close", "--day", day, *at(1516))
    with pytest.raises(SetupError, match="its settlement is final"):
        broker.ydctl("day", "close", "--day", day, *at(1517))


def test_a_long_settlement_counts_its_accounts(start, monkeypatch):
    broker = start(MARKET + INDEX)
    monkeypatch.setattr(progress, "ACCOUNTS_A_LINE", 1)
    broker.ydctl("day", "close")
    assert "Statements written: 1 of 2\nStatements written: 2 of 2" in broker.errors
