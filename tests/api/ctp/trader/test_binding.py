"""What needs the real binding or real sockets: the arguments of Init, and finding the cluster."""

import asyncio

import pytest

import ydapi
from tests.api.ctp import binding
from tests.api.ctp.remote import remote
from tests.api.ctp.trader import scripts
from tests.api.venue import PASSWORD, trade
from tests.system.conftest import make_cluster, started  # noqa: F401
from tests.system.steps import until, ydctl
from ydapi.ctp import cluster as finding

pytestmark = pytest.mark.ctp


async def test_the_ways_to_resume_work_from_one_process_to_the_next(venue, ydctp, tmp_path):
    buyer, seller = await venue.trader(), await venue.trader()
    variables = ydctp | {"YD_CLIENT_CONFIG": str(venue.cluster.client_ini)}

    async def numbers(*topic):
        login = buyer.account.id, PASSWORD, topic, f"{tmp_path}/流 folder/Td"
        day = await asyncio.to_thread(binding.run, scripts.look, variables, *login)
        return [it[1] for it in day["callbacks"] if it[0] == "OnRtnPrivateSeqNo"]

    await trade(buyer, seller, "rb2505", 3200)
    assert await numbers(1) == [1, 2, 3, 4, 5]
    await trade(buyer, seller, "rb2505", 3200)
    assert await numbers(1) == [6, 7, 8, 9, 10]
    assert await numbers(2) == []
    assert await numbers(4, 9) == [9, 10]


async def test_a_program_waits_for_the_cluster_and_reads_its_statement_next_day(
    make_cluster,  # noqa: F811
    ydctp,
    tmp_path,
    monkeypatch,
    caplog,
):
    cluster = make_cluster(single=True)
    monkeypatch.setattr(finding, "_PATIENCE", 0.01)
    waiting = asyncio.create_task(finding.until_open(ydapi.Config.load(cluster.client_ini)))
    await until(lambda: "Waiting for a primary" in caplog.text)
    assert not waiting.done()
    login = {"UserID": cluster.inputs.accounts[0].id, "Password": cluster.passwords[0]}

    async def log_in():
        await program.send("ReqUserLogin", "ReqUserLogin", **login)
        return (await program.wait_for("OnRspUserLogin"))[0]["TradingDay"]

    variables = ydctp | {"YD_CLIENT_CONFIG": str(cluster.client_ini)}
    with remote("trader", variables, cwd=tmp_path) as program:
        await asyncio.gather(program.connect(), started(cluster), waiting)
        first_day = await log_in()
        for step in ("close", "open"):
            assert (ran := await ydctl(cluster, "day", step)).code == 0, ran.err
        await program.wait_for("OnFrontDisconnected")
        await program.wait_for("OnFrontConnected")
        assert await log_in() > first_day
        texts = [
            "".join(it["Content"] for it in await program.query("SettlementInfo", TradingDay=day))
            for day in ("", first_day, "19990104")
        ]
    assert login["UserID"] in texts[0]
    assert texts[1:] == [texts[0], ""]
