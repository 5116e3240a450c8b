"""What a host makes of heartbeats and reports, with no processes."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from tests.system.steps import until
from ydarb import promotions as history
from ydcluster import daemon
from ydcluster.consensus.timing import Timing
from ydcluster.monitoring import observer
from ydcluster.monitoring.poller import StatusPoller
from ydcluster.monitoring.status import assess
from ydguard.metrics import GuardMetrics
from ydguard.promotions import Promotions, label_of
from ydproto.generated.cluster_pb2 import (
    DOWN,
    PRIMARY,
    STANDBY,
    Counts,
    Distribution,
    Heartbeat,
    HostReport,
)
from ydproto.generated.request_pb2 import DAY_CLOSING, DAY_ENDED, DAY_OPEN


@pytest.fixture
def seen():
    return observer.Observer(SimpleNamespace(timing=Timing(), hosts=["a", "b", "arb"]))


def leading(seq=0, epoch=1, **more):
    return Heartbeat(
        role=PRIMARY, epoch=epoch, can_commit=True, last_seq=seq, committed=seq, **more
    )


def lag_of(seen, name, now):
    return next((lag.records, lag.ms) for lag in seen.lags(now) if lag.node == name)


def test_lag_runs_from_the_first_record_that_a_copy_lacks(seen):
    for now, seq in ((1000, 10), (2000, 20), (3000, 30)):
        seen.hear("a", leading(seq), now)
    seen.hear("b", Heartbeat(role=STANDBY, last_seq=10), 3000)
    assert (lag_of(seen, "a", 3500), lag_of(seen, "b", 3500)) == ((0, 0), (20, 1500))
    seen.hear("b", Heartbeat(role=DOWN), 4000)
    assert lag_of(seen, "b", 9000) == (20, 7000)


def test_a_copy_that_is_gone_for_hours_costs_no_memory_and_keeps_its_lag(seen):
    for seq in range(1, 5001):
        seen.hear("a", leading(seq), 1000 * seq)
    assert lag_of(seen, "b", 5_000_000) == (5000, 4_999_000)
    assert len(seen._marks) <= observer.MAX_MARKS


def test_a_primary_counts_only_while_it_is_heard_in_the_latest_epoch(seen):
    seen.hear("a", leading(can_hand_over=True), 0)
    assert (seen.primary(399), seen.can_fail_over(399)) == ("a", True)
    assert (seen.primary(400), seen.can_fail_over(400)) == (None, False)
    seen.hear("b", Heartbeat(role=STANDBY, epoch=2), 500)
    seen.hear("a", leading(), 500)
    assert (seen.primary(500), seen.without_primary(500)) == (None, 500)


def test_a_heartbeat_that_the_slower_path_brings_changes_nothing(seen):
    seen.hear("a", leading(run=7, number=2), 0)
    seen.hear("a", Heartbeat(role=STANDBY, run=7, number=1), 10)
    assert seen.primary(20) == "a"


def test_a_first_start_is_history_but_no_failover_and_each_epoch_counts_once():
    promotions = Promotions("b")
    promotions.see(leading(reason="promoted because no primary was running"), None, 0)
    for _ in range(2):
        reason = "promoted because primary a has been silent for 400 ms"
        promotions.see(leading(epoch=3, reason=reason), 450, 0)
    assert [note.epoch for note in promotions.notes] == [1, 3]
    assert (promotions.failovers, promotions.gaps.distribution().seconds) == ({"silence": 1}, 0.45)
    assert label_of("whatever a later release may say") == "other"


def test_what_ydserver_counts_is_exported():
    commit = Distribution(buckets=[1, 2, *[0] * 14, 1], seconds=9)
    counts = Counts(
        orders=5, trades=2, rejections={2: 3, 1234: 1}, seats={"x": True}, commit=commit
    )
    counts.dropped["bad_key"], counts.failed_logins = 4, 6
    config = SimpleNamespace(seats=[SimpleNamespace(name="x"), SimpleNamespace(name="y")])
    restarts = Promotions("a").failovers
    collector = GuardMetrics(config, Promotions("a"), restarts)
    found = {
        (s.name, *s.labels.values()): s.value
        for f in collector.collect(HostReport(counts=counts))
        for s in f.samples
    }
    expected = {
        ("yd_orders_total",): 5,
        ("yd_trades_total",): 2,
        ("yd_rejections_total", "2"): 3,
        ("yd_rejections_total", "9"): 0,
        ("yd_rejections_total", "1234"): 1,
        ("yd_seat_open", "x"): 1,
        ("yd_seat_open", "y"): 0,
        ("yd_dropped_requests_total", "bad_key"): 4,
        ("yd_failed_logins_total",): 6,
        ("yd_commit_seconds_bucket", "0.0001"): 3,
        ("yd_commit_seconds_count",): 4,
        ("yd_order_seconds_count",): 0,
    }
    assert {key: found[key] for key in expected} == expected


def test_the_order_rate_starts_afresh_with_a_new_ydserver(make_cluster, monkeypatch):
    poller, rates = StatusPoller(make_cluster(single=True).config, here={}), []
    for now, orders in ((0, 1000), (500, 1100), (1000, 10), (1500, 20)):
        monkeypatch.setattr(daemon, "now", lambda now=now: now)
        poller._note("a", HostReport(node="a", stance=leading(), counts=Counts(orders=orders)))
        rates.append(poller.status().order_rate)
    assert rates == [None, 200, None, 20]


def test_a_host_that_refuses_is_not_said_to_need_starting(make_cluster):
    config = make_cluster(single=True).config
    assert "To start them" in assess(config, {"a": "127.0.0.1:1 cannot be reached"}).why
    why = assess(config, {"a": "127.0.0.1:1 shows a certificate that has expired"}).why
    assert "has expired" in why and "To start them" not in why


@pytest.mark.parametrize(
    "damage",
    [b"", b"\xff\x00", b"[1]", b'{"promotions": [{"ep', b'{"promotions": [{"wallTime": "1e18"}]}'],
)
def test_a_damaged_history_does_not_stop_the_arbiter(damage, tmp_path):
    (tmp_path / history.FILE).write_bytes(damage)
    assert history.PromotionHistory(tmp_path).notes == []


async def test_after_an_idle_spell_the_status_is_fresh_or_else_the_last_known(
    make_cluster, monkeypatch
):
    now, asked = 0, []
    monkeypatch.setattr(daemon, "now", lambda: now)
    monkeypatch.setattr("ydcluster.monitoring.poller.EVERY_SECONDS", 0.001)
    monkeypatch.setattr("ydcluster.monitoring.poller.IDLE_SECONDS", 3600)

    def report():
        asked.append(now)
        return HostReport(node="a", stance=leading(seq=now), counts=Counts(orders=now // 10))

    poller = StatusPoller(make_cluster(single=True).config, here={"a": report})
    polling = asyncio.create_task(poller.run())
    await until(lambda: len(asked) > 2)
    now = 60_000
    await until(lambda: now in asked)
    now = 120_000
    for status in await asyncio.gather(poller.fresh_status(), poller.fresh_status()):
        assert (status.primary, status.nodes["a"].last_seq, status.order_rate) == ("a", now, 100)
    assert asked.count(60_000) == 1
    polling.cancel()  # as if the host were slow to answer
    now = 180_000
    assert (await poller.fresh_status()).primary == "a"


@pytest.mark.parametrize(
    ("stage", "hours_left", "trading", "words"),
    [
        (DAY_OPEN, 2, True, "A failover would work."),
        (DAY_CLOSING, 2, False, "Day 20260312 is closing, so orders are refused."),
        (DAY_ENDED, 0.5, False, "A session is near, and its day is not open."),
        (DAY_OPEN, -1, True, "A session has started, and its day is not open."),
    ],
)
def test_the_status_knows_the_day_from_the_primarys_heartbeat(stage, hours_left, trading, words):
    due = int(time.time() + 3600 * hours_left)
    beat = leading(day={"trading_day": 20260312, "stage": stage, "next_starts": due})
    hosts = {"a": SimpleNamespace(name="a", metrics="")}
    config = SimpleNamespace(timing=Timing(), hosts=hosts, seats=[])
    now = assess(config, {"a": HostReport(node="a", stance=beat, trading=True)})
    assert (now.trading_day, now.trading, now.day_late) == (20260312, trading, hours_left < 1)
    assert now.is_whole and words in now.why
