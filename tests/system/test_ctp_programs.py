"""A CTP program on the real binding trades through our library while the primary is killed."""

import asyncio
from collections import Counter

import pytest

from tests.api.ctp import binding
from tests.api.ctp.trader import scripts
from tests.api.ctp.trader.programs import pick
from tests.ctp_front import Caller
from tests.system.conftest import started
from tests.system.steps import audited, roles
from ydops.exchange import audit
from ydops.lab.ctp_cluster import add_ctp_seats, front_of
from ydops.verify.command import verify

pytestmark = pytest.mark.ctp

REPORT = "OrderRef", "FrontID", "SessionID", "OrderSysID", "OrderStatus", "VolumeTraded"
UNMOVED_BY_PRICES = "PreBalance", "Commission", "CloseProfit", "FrozenMargin", "FrozenCommission"


def rows(day, name):
    return [it[1] for it in day["callbacks"] if it[0] == name]


def reports(day):
    return [tuple(row[name] for name in REPORT) for row in rows(day, "OnRtnOrder")]


def assert_exchange_agrees(cluster, day, direction):
    """Each order that the program was told of reached the exchange once, and no other did."""
    placed = [it for it in audited(cluster, audit.Order) if it.direction == direction]
    assert [(it["LimitPrice"], it["VolumeTotalOriginal"]) for it in day["Order"]] == [
        (it.price, it.volume) for it in placed
    ]
    refs = {it.sys_id: row["OrderRef"] for it, row in zip(placed, day["Order"], strict=True)}
    matches = audited(cluster, audit.Trade)
    expected = [(refs[(it.buy, it.sell)[direction]], it.price, it.volume) for it in matches]
    trades = rows(day, "OnRtnTrade")
    assert [(it["OrderRef"], it["Price"], it["Volume"]) for it in trades] == expected
    assert trades == day["Trade"]
    [position] = day["InvestorPosition"]
    assert position["Position"] == sum(it.volume for it in matches)


def assert_front_agrees(cluster, day, investor):
    """The broker's answers to its investor are ours to the program."""
    compared = {
        "Order": ("LimitPrice", "Direction", "OrderStatus", "VolumeTraded"),
        "Trade": ("Price", "Volume", "Direction", "OffsetFlag"),
        "InvestorPosition": ("PosiDirection", "PositionDate", "Position", "OpenCost"),
    }
    with Caller(front_of(cluster.config), investor) as broker:
        broker.log_in()
        for table, names in compared.items():
            theirs = broker.ask(f"ReqQry{table}", BrokerID="9999", InvestorID=investor)
            assert [pick(it, *names) for it in day[table]] == [pick(it, *names) for it in theirs]


def assert_each_order_is_told_once(day):
    names = Counter(it[0] for it in day["callbacks"])
    assert (names["OnFrontConnected"], names["OnFrontDisconnected"]) == (1, 0)
    ends = [it["OrderRef"] for it in day["Order"] + rows(day, "OnRspOrderInsert")]
    assert sorted(map(int, ends)) == list(range(100_000_000_001, 100_000_000_001 + len(ends)))
    numbers = rows(day, "OnRtnPrivateSeqNo")
    assert numbers == list(range(1, len(numbers) + 1))
    assert {it["OrderStatus"] for it in day["Order"]} <= {"0", "5"}


@pytest.mark.parametrize("path", ["send_first", "commit_first", "ctp_seat"])
async def test_the_program_stays_logged_in_and_misses_nothing(make_cluster, ydctp, tmp_path, path):
    cluster = make_cluster()
    cluster.configure(trading={"send_first": path == "send_first"})
    if path == "ctp_seat":
        cluster.config = add_ctp_seats(cluster.config, cluster.inputs)
    primary, standby = await roles(await started(cluster))
    logins = [(row.id, row.password) for row in cluster.inputs.accounts]
    variables = ydctp | {"YD_CLIENT_CONFIG": str(cluster.client_ini)}

    program = binding.start(scripts.keep_trading, variables, *logins, cwd=tmp_path)
    try:
        assert await asyncio.to_thread(program.stdout.readline) == "busy\n", program.stderr.read()
        await cluster.kill(primary)
        print("finish", file=program.stdin, flush=True)
        days = await asyncio.to_thread(binding.finish, program)
    finally:
        program.kill()

    assert (await cluster.until(lambda now: now.primary)).primary == standby
    for direction, day in enumerate(days):
        assert_each_order_is_told_once(day)
        assert_exchange_agrees(cluster, day, direction)
        if path == "ctp_seat":
            assert_front_agrees(cluster, day, investor=str(1001 + direction))
    later = await asyncio.to_thread(binding.run, scripts.look, variables, *logins[0], cwd=tmp_path)
    assert reports(later) == reports(days[0])
    assert later["Trade"] == days[0]["Trade"]
    funds = [pick(it["TradingAccount"][0], *UNMOVED_BY_PRICES) for it in (later, days[0])]
    assert funds[0] == funds[1]
    cluster.start(primary)
    await cluster.settle()
    assert (await asyncio.to_thread(verify, cluster.config)).problems == []
