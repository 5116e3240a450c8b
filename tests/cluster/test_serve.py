import asyncio

import pytest

from ydops.cluster import status
from ydproto.generated.cluster_pb2 import ARBITER, PRIMARY, STANDBY, Heartbeat, HostReport
from ydserver import garbage
from ydserver.counter import Counter
from ydserver.server import _TIMER, Server
from ydserver.trading.state import Day


@pytest.fixture(autouse=True)
def _plain_collector(monkeypatch):
    monkeypatch.setattr(garbage, "keep_pauses_short", lambda: None)


async def test_a_past_day_is_collected(make_cluster, monkeypatch):
    cluster, collected = make_cluster().config, asyncio.Event()
    monkeypatch.setattr(garbage, "collect_all", collected.set)
    monkeypatch.setattr(Counter, "on_timer", lambda self, now: None)
    server = Server(cluster, cluster.hosts["a"], seats=[])
    for day in (Day(traders=["somebody"]), Day()):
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


def test_status_does_not_count_on_a_standby_whose_disk_hangs(make_cluster):
    roles = {"a": PRIMARY, "b": STANDBY, "arb": ARBITER}
    reports = {
        name: HostReport(node=name, stance=Heartbeat(role=role, epoch=1, can_commit=True))
        for name, role in roles.items()
    }
    cluster = make_cluster().config
    assert status.assess(cluster, reports).can_fail_over
    reports["b"].disk_wait_ms = 400
    now = status.assess(cluster, reports)
    assert (now.primary, now.can_fail_over, now.nodes["b"].role) == ("a", False, "stalled")
