"""The asyncio shell round the counter."""

import asyncio

import pytest

from tests.server.rig import Rig
from ydserver import garbage
from ydserver.counter import Counter
from ydserver.server import _TIMER, Server
from ydserver.trading.state import Day


@pytest.fixture(autouse=True)
def _plain_collector(monkeypatch):
    monkeypatch.setattr(garbage, "keep_pauses_short", lambda: None)


async def test_a_past_day_is_collected(make_cluster, monkeypatch):
    cluster, collected = make_cluster().config, asyncio.Event()
    past = Rig().state.day
    monkeypatch.setattr(garbage, "collect_all", collected.set)
    monkeypatch.setattr(Counter, "on_timer", lambda self, now: None)
    server = Server(cluster, cluster.hosts["a"], seats=[])
    for day in (past, Day()):
        assert not collected.is_set()
        server.counter.flow.state.day = day
        server._run(_TIMER)
    async with asyncio.timeout(60):
        await collected.wait()


async def test_a_server_with_endless_work_takes_one_step_a_turn(make_cluster, monkeypatch):
    cluster, steps = make_cluster().config, []
    monkeypatch.setattr(Counter, "has_work", True)
    monkeypatch.setattr(Counter, "on_timer", lambda self, now: steps.append(now))
    server = Server(cluster, cluster.hosts["a"], seats=[])
    for _ in range(10):
        server.on_timer()
        server._run(_TIMER)  # as its disk does
    steps.clear()
    await asyncio.sleep(0)
    monkeypatch.setattr(Counter, "has_work", False)
    assert len(steps) == 1
