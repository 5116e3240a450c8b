"""Trades two made-up days on a real cluster, and packs what it stored and what it said.

It made a0b3bda.tar.xz, and runs under that release, never under today's code:

    python -m tests.releases.installing a0b3bda tests/releases/make_fixture.py OUT.tar.xz

A committed fixture is never made again. A later release gets a file of its own.

| In the archive | What |
|---|---|
| cluster/ | three stopped hosts on the second day, their exchange, and the first day in days/ |
| cluster/flow.backup | a backup from the moment before they stopped |
| cluster/resume/ | the bookmark of li's client, which has confirmed the second day's third event |
| said/DAY/REF.notifications | all that an account was sent, as it came off the wire |
| said/DAY/TABLE.csv | ydctl export |
| said/flow.jsonl | ydctl flow --json |
| said/resume.login | the Login with which li's client would resume after three notifications |
"""

import asyncio
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zlib
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from busting_seat import BUST
from raw_client import log_in

import ydapi
from ydapi import Direction, Offset, OrderType, Protection, Trigger
from ydcluster import config
from ydops import load
from ydops.chaos import dealer
from ydops.day.calendar import trading_day
from ydops.exchange import audit, control
from ydops.inputs import read_inputs
from ydops.scratch import ScratchCluster
from ydproto.generated.client_pb2 import Login, Resume
from ydproto.generated.seat_pb2 import SeatOrder
from ydproto.units import SCALE

BUY, SELL, OPEN = Direction.BUY, Direction.SELL, Offset.OPEN
TODAY = trading_day(datetime.now(UTC), ())
STOCK_CALL, STOCK_PUT, CALENDAR = "10000001", "10000002", "m2505,-m2509"

TABLES = f"""\
account,password,balance,flags,admin,max_order_count,max_login_count,addresses
li,one,50000000,SelectConnection RawProtocol,,100000,50,127.0.0.0/8
王,two,50000000,NotifyOrderAccept UsePositionProfit,,,,
007,three,20000,,,,,
risk,four,0,,yes,,,

InstrumentID,ExchangeID,VolumeMultiple,PriceTick,PreSettlementPrice,LowerLimitPrice,\
UpperLimitPrice,MarginRatio,OpenRatioByMoney,OpenRatioByVolume,CloseRatioByVolume,\
CloseTodayRatioByVolume,MaxMarginSideAlgorithm,ExpireDate
rb2505,SHFE,10,1,3200,2880,3520,10%,0.0001,,3,6,1,
cu2505,SHFE,5,10,78000,70200,85800,12%,0.00005,,20,40,1,
m2505,DCE,10,1,2900,2610,3190,10%,,1.5,1.5,0.75,,
m2509,DCE,10,1,3000,2700,3300,9%,,1.5,1.5,0.75,,
SR505,CZCE,10,1,5900,5310,6490,7%,,3,3,0,1,{TODAY}
IF2506,CFFEX,300,0.2,3900,3510,4290,12%,0.000023,,27,270,1,
m2505-C-2900,DCE,10,0.5,60,0.5,350,,,1,1,0.5,,
m2505-P-2900,DCE,10,0.5,60,0.5,350,,,1,1,0.5,,
m2505-C-2800,DCE,10,0.5,120,0.5,410,,,1,1,0.5,,{TODAY}
m2505-P-2800,DCE,10,0.5,5,0.5,295,,,1,1,0.5,,{TODAY}
SP m2505&m2509,DCE,10,1,,,,,,,,,,

InstrumentID,ExchangeID,VolumeMultiple,PriceTick,OptionsType,StrikePrice,Underlying,\
PreSettlementPrice,UnderlyingClosePrice,OpenRatioByVolume
{STOCK_CALL},SSE,10000,0.0001,call,2.7,510050,0.085,2.75,1.3
{STOCK_PUT},SSE,10000,0.0001,put,2.7,510050,0.0312,2.75,1.3

InstrumentID,InvestorID,MarginRatio,IsRelative
rb,li,2%,1

InstrumentID,InvestorID,OpenRatioByVolume,StrikeRatioByVolume
m_o,王,0.8,1

ProductID,OrderCommByVolume,OrderActionCommByVolume
IF,1,1

ProductID,OTR,MessageCount,CommissionRate
rb,0,400,0.25
rb,2,400,0.5

CombPositionID,CombPositionType,LeftInstrumentID,LeftDirection,RightInstrumentID,RightDirection
"{CALENDAR}",2,m2505,long,m2509,short
"-m2505-C-2900,-m2505-P-2900",7,m2505-C-2900,short,m2505-P-2900,short

account,InstrumentID,Direction,Position,OpenPrice
li,m2505,long,40,2880
li,m2509,short,40,3010
li,rb2505,long,5,3150
li,SR505,long,2,5850
王,SR505,short,2,5850
li,m2505-C-2800,long,3,100
王,m2505-C-2800,short,3,100
王,m2505-P-2800,long,1,9
007,rb2505,short,4,3150

account,CombPositionID,Position
li,"{CALENDAR}",20

account,InstrumentID,Shares,Locked
li,510050,50000,10000

account,ProductID,OpenLimit,PositionLimit,CancelLimit
007,cu,10,10,100

account,ProductID,MaxMessage
007,rb,1000

GeneralRiskParamType,AccountID,ExtendedID,IntValue1,IntValue2,FloatValue
14,,cu2505,50,,
1019,王,IF2506,2,2,

TradingRight,account,ProductID
close_only,007,IF

Name,Target,Value
MarginBasePrice,Futures,2
"""

PRICES = f"""\
InstrumentID,SettlementPrice
rb2505,3290
cu2505,77950
m2505,2911
m2509,2994
SR505,5921
IF2506,3912.4
m2505-C-2900,64.5
m2505-P-2900,55
m2505-C-2800,111
m2505-P-2800,0.5
{STOCK_CALL},0.0901
{STOCK_PUT},0.0288
510050,2.762
"""

# So many that the second day opens in two parts.
NEWLY_LISTED = "InstrumentID,InstrumentName,ExchangeID,VolumeMultiple,PriceTick\n" + "".join(
    f"zz{number},{'名' * 80},DCE,1,1\n" for number in range(1000, 1900)
)

SETTINGS = """
[trading]
missing_order_gap = 1
"""

BUSTING_SEAT = """
[seats.oms]
kind = "busting"
address = "{}"
"""


def ydctl(cluster, *arguments):
    """From the cluster's folder, so that the record of actions has no path of this machine."""
    command = [sys.executable, "-P", "-m", "ydops", *arguments]
    return subprocess.check_output(command, cwd=cluster.folder)


async def ask(cluster, *arguments):
    return await asyncio.to_thread(ydctl, cluster, *arguments)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


async def refused(call):
    with suppress(ydapi.Rejected):
        await call
        raise AssertionError("it was not refused")


async def cross(buyer, seller, instrument, price, volume=1, offset=OPEN):
    await seller.insert_order(instrument, SELL, offset, price, volume)
    return await buyer.insert_order(instrument, BUY, offset, price, volume)


async def orders_and_instructions(li, wang, poor):
    await cross(li, wang, "rb2505", 3201, 4)
    await cross(wang, li, "rb2505", 3207, 1, Offset.CLOSE_TODAY)
    await cross(wang, li, "IF2506", 3900.2, 2)  # a risk rule now restricts the buyer
    await cross(wang, li, STOCK_CALL, 0.0862, 3)
    await cross(li, wang, STOCK_PUT, 0.0305, 2)
    await cross(li, wang, "SP m2505&m2509", -99, 2)
    await refused(poor.insert_order("cu2505", BUY, OPEN, 78000))
    await refused(li.insert_order("cu2505", BUY, OPEN, 78001))
    await li.insert_order("rb2505", BUY, OPEN, 3000, order_ref=5, group=3, user_ref=77)
    await refused(li.insert_order("rb2505", BUY, OPEN, 3000, order_ref=5, group=3))
    await li.cancel_by_id("SHFE", order_ref=5, group=3)
    await refused(li.cancel_by_id("SHFE", 999999))
    await li.cancel_order(await li.insert_order("IF2506", BUY, OPEN, 3800))
    trigger = {"trigger_type": ydapi.TriggerType.STOP_LOSS, "trigger_price": 3005}
    await li.insert_order("m2509", BUY, OPEN, 2800, **trigger)
    await li.insert_order("m2505", BUY, OPEN, 2700, good_in_session=True)
    await li.insert_order("m2509", BUY, OPEN, 3006, hedge=ydapi.Hedge.HEDGE)
    await wang.insert_order("m2509", SELL, OPEN, 3006)
    await li.cancel_quote(await li.insert_quote("m2505-C-2900", 50, 1, 70, 1))
    await wang.request_quote("m2505-P-2900")
    await li.combine(CALENDAR, 2)
    await li.split(CALENDAR, 1)
    await li.exercise("m2505-C-2800", 1)
    await li.freeze_shares("510050", 10000)
    await li.cover(STOCK_CALL, 1)
    await li.rank_seats("SHFE", [0])
    await li.set_trading_right(ydapi.TradingRight.CLOSE_ONLY, product="SR")


async def held_orders(li, wang):
    await li.park_order("rb2505", BUY, OPEN, 3001, 1)
    await li.park_cancel(await li.insert_order("rb2505", BUY, OPEN, 3002))
    never = Trigger("bid", "<", 2900, ticks=3)
    held = await li.insert_conditional_order("rb2505", BUY, OPEN, 2900, 1, trigger=never)
    await li.modify_held(held, price=2901)
    await li.pause_held(held)
    await li.resume_held(held)
    soon = Trigger("last", ">=", 78100, ticks=2)
    await li.insert_conditional_order("cu2505", BUY, OPEN, 77000, 1, trigger=soon)
    opened = await cross(li, wang, "cu2505", 78000, 2)
    await li.protect(opened, Protection(trailing=50, close="last", slip=10))
    for price in (78100, 78120, 78050):
        await cross(li, wang, "cu2505", price)
        await asyncio.sleep(0.3)  # how far the ticks were watched is recorded only so often


async def acts_of_the_exchange(cluster, li, wang, admin):
    address = cluster.config.exchange.address

    def external(account, price, **terms):
        order = SeatOrder(account=account, instrument="rb2505", price=price * SCALE, **terms)
        order.volume, order.hedge = 1, 1
        return control.place_external(address, "oms", order)

    def bust(trade_id, corrected):
        # The put has no limit prices, and a FAK sale that nobody takes has just one report.
        order = SeatOrder(account=BUST, instrument=STOCK_PUT, direction=SELL, type=OrderType.FAK)
        order.price, order.detail_id, order.volume, order.hedge = trade_id * SCALE, corrected, 1, 1
        return control.place_external(address, "oms", order)

    await external("li", 3100)
    await wang.insert_order("rb2505", SELL, OPEN, 3100)
    await external("stranger", 3000, type=OrderType.FAK)
    for corrected in (0, 3204):
        await cross(li, wang, "rb2505", 3203)
        await bust(li.trades[-1].trade_id, corrected)
    await bust(99999, 0)  # a report that cannot be booked
    working = await li.insert_order("rb2505", BUY, OPEN, 3003)
    await control.set_status(address, ydapi.TradingStatus.NO_TRADING, product="rb")
    await refused(li.cancel_order(working))
    await control.set_status(address, ydapi.TradingStatus.CONTINUOUS)
    await control.swallow(address, "oms")
    lost = asyncio.create_task(refused(li.insert_order("rb2505", BUY, OPEN, 3004)))
    missing = await anext(li.events(ydapi.MissingOrderEvent))
    await admin.clear_missing_order(missing.order.local_id, account="li")
    await lost
    await control.release(address, "oms", process=False)


async def administration(cluster, li, admin):
    await admin.alter_money("007", ydapi.AlterMoney.DEPOSIT, 1000.5, request_id="slip-1")
    await ask(cluster, "money", "withdraw", "li", "2500.25")
    await ask(cluster, "money", "freeze", "li", "300")
    await ask(cluster, "money", "usage", "王", "80%")
    await ask(cluster, "rate", "margin", "--all", "--product", "rb", "--ratio", "13%")
    await admin.set_message_limit("li", 90000, product="rb")
    await admin.set_shares("王", "510050", 20000)
    await admin.set_account("late", create=True, password="five", balance=75000)
    await admin.set_app("terminal", "code")
    await admin.set_app("terminal", None)
    await refused(li.set_app("mine", "code"))
    await li.change_password("one", "other")
    await li.change_password("other", "one")
    await admin.survey()
    await admin.stop_trading("007")
    # More than a sweep takes in one record.
    for _ in range(13):
        await asyncio.gather(*(li.insert_order("rb2505", BUY, OPEN, 2950) for _ in range(40)))
    await li.cancel_all(product="rb", direction=BUY)


async def failures(cluster, li):
    """The primary dies with an order that only it has, and the next cannot reach the exchange."""

    def has_arrived():
        return any(getattr(event, "price", 0) == 3005 for event in audit.read(cluster.audit))

    def has_skipped():
        return b"local_ids_skipped" in ydctl(cluster, "flow", "--json")

    primary = (await cluster.until()).primary
    others = [name for name in cluster.config.hosts if name != primary]
    for name in others:
        await cluster.freeze(name)
    order = asyncio.ensure_future(li.insert_order("rb2505", BUY, OPEN, 3005))
    await until(has_arrived)
    await cluster.kill(primary, *others, "exchange")
    for name in others:
        cluster.start(name)
    await until(has_skipped)
    cluster.start("exchange")
    cluster.start(primary)
    await order
    await cluster.until()


async def until_copies_agree(cluster):
    def agree(now):
        return len({n for it in now.nodes.values() for n in (it.committed, it.last_seq)}) == 1

    await cluster.until(agree)


async def force_and_regrow(cluster):
    await until_copies_agree(cluster)
    await cluster.kill("a", "b", "arb")
    await ask(cluster, "force-primary", "a", "--yes")
    await ask(cluster, "regrow")
    cluster.config = config.load(cluster.config.path)
    for name in cluster.config.hosts:
        cluster.start(name)
    await cluster.until()


async def deal(cluster, orders):
    prices = dealer.prices(cluster.inputs.instruments)
    async with load.running(cluster.connect, 2, prices=prices, trader=dealer.Dealer) as busy:
        await busy.until_each_has_traded(orders)
        await busy.stop()


async def first_day(cluster):
    connect = cluster.connect
    await deal(cluster, 120)
    async with connect(0) as li, connect(1) as wang, connect(2) as poor, connect(3) as admin:
        await orders_and_instructions(li, wang, poor)
        await held_orders(li, wang)
        await acts_of_the_exchange(cluster, li, wang, admin)
        await administration(cluster, li, admin)
        ini = cluster.folder / "client.ini"
        async with ydapi.connect(ini, "王", "two", cancel_on_disconnect=0.1, app_id="x") as gone:
            left = await gone.insert_order("rb2505", SELL, OPEN, 3400)
        await until(lambda: any(o.local_id == left.local_id and o.finished for o in wang.orders))
        await failures(cluster, li)
    await force_and_regrow(cluster)
    async with connect(0) as li:
        await li.insert_order("rb2505", BUY, OPEN, 3006)


async def second_day(cluster):
    """It leaves li a bid for 3 lots at 3100, one of them filled, and a held order."""
    await deal(cluster, 30)
    ini = cluster.folder / "client.ini"
    async with ydapi.connect(ini, "li", "one", replay="resume") as li, cluster.connect(1) as wang:
        await li.confirm_statement()
        await li.insert_order("rb2505", BUY, OPEN, 3100, 3, order_ref=9001)
        await wang.insert_order("rb2505", SELL, OPEN, 3100)
        await li.insert_conditional_order(
            "rb2505", BUY, OPEN, 3050, 1, trigger=Trigger("last", ">=", 3400), order_ref=9002
        )
        li.confirm([await anext(li.events()) for _ in range(3)][-1])


async def write_down(cluster, said):
    """What each account has been told today. Returns the first account's reply and frames."""
    address = cluster.config.hosts[(await cluster.until()).primary].clients
    accounts = [(row.id, row.password) for row in cluster.inputs.accounts] + [("late", "five")]
    logins = [Login(account=name, password=password) for name, password in accounts]
    stories = [await log_in(address, login.SerializeToString()) for login in logins]
    for ref, (reply, told) in enumerate(stories):
        folder = said / str(reply.trading_day)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{ref}.notifications").write_bytes(b"".join(told))
    return stories[0]


async def trade(cluster, said):
    cluster.start_all()
    await cluster.until_started()
    await first_day(cluster)
    await ask(cluster, "day", "close", "--prices", "../prices.csv")
    await write_down(cluster, said)
    await ask(cluster, "day", "open", "--instruments", "../listed.csv")
    await cluster.until()
    await second_day(cluster)
    reply, told = await write_down(cluster, said)
    resume = Resume(client=reply.client, token=reply.token, fingerprint=reply.fingerprint)
    resume.notifications, resume.last_checksum = 3, zlib.crc32(told[2])
    (said / "resume.login").write_bytes(Login(account="li", resume=resume).SerializeToString())
    await until_copies_agree(cluster)
    await ask(cluster, "backup", "flow.backup")
    await cluster.kill("a", "b", "arb")


def offer_busting_seat(folder):
    (folder / "busting-1.dist-info").mkdir()
    (folder / "busting-1.dist-info/METADATA").write_text("Name: busting\nVersion: 1\n")
    points = "[ydserver.seats]\nbusting = busting_seat:BustingKind\n"
    (folder / "busting-1.dist-info/entry_points.txt").write_text(points)
    os.environ["PYTHONPATH"] = f"{folder}:{Path(__file__).resolve().parent}"


def pack(scratch, out):
    def plain(member):
        if re.search(r"\.log$|/tls$|/old-\d+$", member.name):
            return None
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(out, "x:xz") as archive:
        for name in ("cluster", "said"):
            archive.add(scratch / name, name, filter=plain)


def main(scratch, out):
    offer_busting_seat(scratch)
    os.environ["LOGNAME"] = "operator"
    (scratch / "prices.csv").write_text(PRICES)
    (scratch / "listed.csv").write_text(NEWLY_LISTED)
    tables, said = [], scratch / "said"
    for number, text in enumerate(TABLES.split("\n\n")):
        tables.append(scratch / f"{number}.csv")
        tables[-1].write_text(text)
    with ScratchCluster(scratch / "cluster", read_inputs(tables, None, [])) as cluster:
        path, seat = cluster.config.path, BUSTING_SEAT.format(cluster.config.exchange.address)
        # Certificates would expire, so there are none.
        text = path.read_text().replace("[tls]", "[tls]\ngrpc = false")
        text = re.sub(r"(heartbeat_timeout|hang_timeout) = .*", r"\1 = 3.0", text)
        path.write_text(text + SETTINGS + seat)
        cluster.config = config.load(path)
        asyncio.run(trade(cluster, said))
    path.write_text(path.read_text().replace(seat, ""))
    (said / "flow.jsonl").write_bytes(ydctl(cluster, "flow", "--json"))
    for day in filter(Path.is_dir, said.iterdir()):
        for table in ("orders", "trades", "positions", "funds"):
            (day / f"{table}.csv").write_bytes(ydctl(cluster, "export", table, "--day", day.name))
    pack(scratch, out)


if __name__ == "__main__":
    folder = Path(tempfile.mkdtemp(prefix="yd-"))
    main(folder, sys.argv[1])
    shutil.rmtree(folder)  # after a failure, the logs stay
