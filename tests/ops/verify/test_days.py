import json

import pytest

from tests.system.steps import buy, sell, until, ydctl
from ydapi import Direction, Offset


@pytest.mark.slow
async def test_verify_and_flow_cover_every_day(patient_cluster):
    cluster = patient_cluster
    async with cluster.connect(0) as buyer, cluster.connect(1) as seller:
        await buy(buyer, volume=3)
        await sell(seller, volume=2)
    for step in ("close", "open"):
        ran = await ydctl(cluster, "day", step)
        assert ran.code == 0, ran.err
    async with cluster.connect(0) as holder, cluster.connect(1) as other:
        await holder.insert_order("rb2505", Direction.SELL, Offset.CLOSE, 3200, 1)
        await buy(other)
        await until(lambda: holder.trades)
    findings = json.loads((await ydctl(cluster, "verify", "--json")).out)
    assert (findings["problems"], findings["orders"], findings["trades"]) == ([], 4, 2)
    words = (await ydctl(cluster, "flow")).out
    assert "the day is settled" in words and "sell close 1 rb2505 at 3200" in words
    assert "  group: \n" not in words

    await cluster.kill("a", "b", "arb", "exchange")
    lines = [json.loads(line) for line in cluster.audit.read_text().splitlines()]
    next(line for line in lines if line["event"] == "trade")["price"] += 1
    cluster.audit.write_text("".join(json.dumps(line) + "\n" for line in lines))
    problems = json.loads((await ydctl(cluster, "verify", "--json")).out)["problems"]
    first_day = json.loads((await ydctl(cluster, "flow", "--json")).out.splitlines()[0])
    assert {problem.split(",")[0] for problem in problems} == {f"on day {first_day['trading_day']}"}
