import asyncio
import json
import os
import signal

import pytest

from tests import orderflow
from tests.system.conftest import PATIENT, started
from tests.system.steps import audited, run, until
from ydapi import Offset
from ydops.backoffice.tables.loading import Inputs, made_up_accounts, read_inputs
from ydops.exchange import audit
from ydops.exchange.control import set_phase
from ydops.verify.command import verify
from ydproto.units import to_float, to_units


@pytest.mark.slow
@pytest.mark.timeout(600)  # some 5,000 round trips, one after another
async def test_a_real_days_order_flow_gives_the_published_trades_through_three_kills(
    data, make_cluster, tmp_path
):
    steps, published = orderflow.rebuild(data, "601825")
    table = tmp_path / "stock.csv"
    table.write_text("InstrumentID,ExchangeID,VolumeMultiple,PriceTick\n601825,SSE,1,0.01\n")
    instruments = read_inputs([table], None, []).instruments
    inputs = Inputs(instruments, made_up_accounts(2, balance=10**10))
    cluster = await started(make_cluster(inputs, **PATIENT))
    kills = {len(steps) * quarter // 4 for quarter in (1, 2, 3)}

    async with cluster.connect(0) as buyer, cluster.connect(1) as seller:
        orders, clients, under_way, last_client = {}, {}, [], None
        for number, step in enumerate(steps):
            if isinstance(step, orderflow.Add):
                clients[step.id] = (buyer, seller)[step.side]
            client = None if isinstance(step, orderflow.Phase) else clients[step.id]
            if client is not last_client:
                # Only one client's calls keep their order among themselves.
                await asyncio.gather(*under_way)
                under_way, last_client = [], client
            if number in kills:
                victim = await cluster.server_pid((await cluster.until()).primary)
            if client is None:
                await set_phase(*cluster.config.exchange.address, step.phase)
            elif isinstance(step, orderflow.Cancel):
                under_way.append(client.cancel_order(await orders[step.id]))
            else:
                call = client.insert_order(
                    "601825",
                    step.side,
                    Offset.OPEN,
                    to_float(step.price),
                    step.volume,
                    order_ref=step.id,
                )
                orders[step.id] = asyncio.ensure_future(call)
                under_way.append(orders[step.id])
            if number in kills:
                await asyncio.sleep(0)  # the request leaves, so the kill finds it under way
                os.kill(victim, signal.SIGKILL)
        await until(lambda: min(len(buyer.trades), len(seller.trades)) >= len(published))

    assert [
        (bought.order_ref, sold.order_ref, to_units(bought.price), bought.volume)
        for bought, sold in zip(buyer.trades, seller.trades, strict=True)
    ] == published
    at_exchange = audited(cluster, audit.Trade)
    assert (len(at_exchange), sum(trade.volume for trade in at_exchange)) == (5370, 5_185_669)
    assert len(audited(cluster, audit.Order)) == len(orders)
    assert (await cluster.until()).epoch == 4
    assert verify(cluster.config).problems == []


@pytest.mark.slow
async def test_the_demo_runs_on_real_instruments_and_ticks(data):
    ran = await run(
        "ydctl",
        *("demo", "--json", "--instruments", data / "preday/future_instrument.csv"),
        *("--ticks", data / "ticks/SHFE_ru1901_20181009_night.csv.gz"),
    )
    outcome = json.loads(ran.out)
    assert (ran.code, outcome["lost"], outcome["duplicated"]) == (0, 0, 0)
    assert outcome["trades"] > 0


async def test_init_takes_the_real_tables_together(data, tmp_path):
    ran = await run(
        "ydctl",
        *("init", tmp_path, "--instruments", data / "instruments/localctp_instrument.csv"),
        *("--instruments", data / "instruments/openctp_fees_20250312.csv"),
    )
    assert ran.code == 0
    assert "789 futures, 1 option, 2 spreads" in ran.out
    assert "794 instruments" in ran.out  # 793 in the two files, and the option's index
