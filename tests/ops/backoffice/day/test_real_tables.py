"""Published margins and fees, reproduced through a real cluster and ydapi."""

import asyncio
import csv
import json

import pytest

from tests.ops.backoffice.day.test_days import BUY, SELL
from ydapi import Offset
from ydops.cluster import commands

pytestmark = pytest.mark.slow

RICH = "account,password,balance\none,p,1000000000\ntwo,p,1000000000\n"
FIGURES = ("available", "margin", "commission")


def check_both_servers_agree(broker, figures):
    def on_the_primary():
        [account] = json.loads(broker.ydctl("account", "list", "one", "--json"))
        return {name: account[name] for name in FIGURES}

    assert on_the_primary() == figures
    asyncio.run(broker.cluster.until())
    asyncio.run(commands.switch_over(broker.cluster.config))
    assert on_the_primary() == figures


async def fill(taker, maker, direction, prices):
    """One lot of each."""
    for client, side in ((maker, BUY if direction == SELL else SELL), (taker, direction)):
        await asyncio.gather(
            *(client.insert_order(name, side, Offset.OPEN, price) for name, price in prices.items())
        )
    async for _ in taker.events():
        if len(taker.trades) == len(prices):
            break
    return {position.instrument: position.margin for position in taker.positions}


def test_one_lot_of_each_of_789_futures_has_the_tables_margin_and_fee(start, data):
    path = data / "instruments/openctp_fees_20250312.csv"
    rows = {
        row["合约代码"]: row for row in csv.DictReader(path.read_text("utf-8-sig").splitlines())
    }
    prices = {name: float(row["最新价"]) for name, row in rows.items()}

    async def trade(client, other):
        margins = await fill(client, other, BUY, prices)
        figures = {name: getattr(client.account, name) for name in FIGURES}
        return margins, {t.instrument: t.commission for t in client.trades}, figures

    broker = start(path, single=False, accounts=RICH)
    margins, fees, figures = broker.trade(trade)
    check_both_servers_agree(broker, figures)
    assert len(margins) == len(fees) == 789
    assert (margins["rb2505"], round(fees["rb2505"], 2)) == (2258.2, 3.27)
    assert figures["margin"] == pytest.approx(sum(margins.values()), abs=0.005)
    for name, row in rows.items():
        assert margins[name] == pytest.approx(float(row["做多1手保证金"]), abs=0.005), name
        slack = prices[name] * float(row["合约乘数"]) * 0.0000005 + 0.01
        assert fees[name] == pytest.approx(float(row["1手开仓费用"]), abs=slack), name


def test_one_lot_sold_of_each_of_160_options_has_the_exchanges_margin(start, data):
    path = data / "preday/reff030416.txt"
    rows = [line.split("|") for line in path.read_text("gbk").splitlines()]
    prices = {row[1]: float(row[19]) for row in rows}
    broker = start(*sorted((data / "preday").glob("*.*")), single=False, accounts=RICH)

    async def trade(client, other):
        margins = await fill(client, other, SELL, prices)
        return margins, {name: getattr(client.account, name) for name in FIGURES}

    margins, figures = broker.trade(trade)
    check_both_servers_agree(broker, figures)
    assert (len(margins), margins["10000969"]) == (160, 5721.12)
    assert margins == {row[1]: float(row[24]) for row in rows}

    broker.ydctl("day", "close")
    assert "2071 instruments" in broker.ydctl("day", "open")
    kept = broker.export("positions", "--account", "one")
    assert {row["instrument"][2:-1]: float(row["margin"]) for row in kept} == margins
