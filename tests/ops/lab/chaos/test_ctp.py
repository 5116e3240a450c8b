"""Chaos on the CTP seat can fail: a missing fence and a false end marker are both caught."""

import asyncio

import pytest

from ydapi import NewOrder
from ydops.lab.chaos.ctp import CtpChanges
from ydops.lab.chaos.network import Proxy
from ydops.lab.chaos.runner import Options, on_scratch_cluster
from ydops.lab.chaos.scenario import Scenario
from ydops.lab.chaos.scenarios import SCENARIOS
from ydops.lab.ctp_cluster import front_of
from ydops.lab.load import Trader

pytestmark = [pytest.mark.ctp, pytest.mark.timeout(300)]


async def broken_by(scenario, folder, changes):
    options = Options(seed=1, duration=None, say=print, send_first=False, ctp=changes)
    result, _ = await on_scratch_cluster(scenario, folder, Proxy(), options)
    return result, {it.name: it.examples for it in result.promises if it.broken}


async def test_late_order_is_placed_once_behind_a_fence(tmp_path):
    result, broken = await broken_by(SCENARIOS["ctp-late-order"], tmp_path, CtpChanges())
    assert (broken, result.problems) == ({}, [])
    assert result.failovers and result.trades


async def test_late_order_is_placed_twice_without_a_fence(tmp_path):
    changes = CtpChanges({"fence": "none"}, {"silence_ms": 120_000}, has_own_login=False)
    result, broken = await broken_by(SCENARIOS["ctp-late-order"], tmp_path, changes)
    assert result.duplicated and broken.keys() >= {"Exactly once", "One primary"}


async def test_end_marker_that_overtakes_the_replay_has_an_order_placed_twice(tmp_path):
    async def steps(run):
        front = front_of(run.config)
        async with run.load.paused(run.patience):
            front.set(marker="early", stream_lag_ms=60_000, query_lag_ms=60_000)
            before = front.calls()["ReqOrderInsert"]
            placing = asyncio.ensure_future(
                run.load.regulars[0].place(NewOrder("SR505", price=5800))
            )
            await run.wait("the front has it", lambda: front.calls()["ReqOrderInsert"] > before)
            await run.kill(run.primary)
            await run.until(
                "the standby opens", lambda now: now.primary == run.standby and now.trading
            )
            front.set(marker="private", stream_lag_ms=0, query_lag_ms=0)
            await placing

    scenario = Scenario("false-marker", "", steps, trader=Trader, timing={"max_resend_age": 600})
    result, broken = await broken_by(scenario, tmp_path, CtpChanges(has_own_login=False))
    assert result.duplicated and "Exactly once" in broken
