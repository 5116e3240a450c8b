"""The bench's arithmetic, without a cluster."""

import asyncio
import gc
import time
from itertools import pairwise

import pytest
from typer.testing import CliRunner

from ydapi import Direction, OrderType
from ydops.cli.main import app
from ydops.lab.bench import cluster, measure
from ydops.lab.bench.results import Baseline, Comparison, Latency, Results, Throughput
from ydops.lab.bench.targets import judge
from ydproto.errors import SetupError


@pytest.fixture(autouse=True)
def thawed():
    yield
    gc.unfreeze()


async def test_a_stall_is_charged_to_every_request_that_it_made_late():
    stalls = [0.05]

    def request():
        time.sleep(stalls.pop() if stalls else 0)
        return asyncio.sleep(0)

    samples = await measure.paced(request, rate=1000, seconds=0.02)
    assert [b.due - a.due for a, b in pairwise(samples)] == pytest.approx([0.001] * 19, abs=1e-6)
    assert all(sample.called >= sample.due for sample in samples)
    assert measure.latency_of(samples).median_ms >= 40


async def test_no_answer_is_awaited_for_ever(monkeypatch):
    monkeypatch.setattr(measure, "PATIENCE", 0.01)
    never = asyncio.get_running_loop().create_future
    for measuring in (
        measure.paced(never, 200, 0.01),
        measure.in_flight(never, 0.01),
        measure.gap_ms(never, never),
    ):
        with pytest.raises(SetupError, match="Gave up waiting"):
            await measuring


def test_percentiles_are_in_milliseconds():
    it = measure.spread(ms / 1000 for ms in range(1, 101))
    figures = it.count, it.median_ms, it.p99_ms, it.max_ms, it.mean_ms
    assert figures == pytest.approx((100, 50, 99, 100, 50.5), rel=0.002)


@pytest.mark.parametrize("percent", [0, 1, 20, 99, 100])
def test_that_share_of_the_orders_trades(percent):
    kinds = [cluster.terms(Direction.BUY, number, percent)[1] for number in range(100)]
    assert kinds.count(OrderType.LIMIT) == percent


def test_a_target_that_rests_on_etcd_has_no_verdict_without_it():
    def latency(to_exchange, answer):
        return Latency(measure.spread([answer]), None, measure.spread([to_exchange]), [])

    results = Results(
        settings=None, machine="", compiled=True, latency={"oms": latency(0.0002, 0.0015)}
    )
    results.throughput["oms"] = Throughput(9000, [])
    assert [target.met for target in judge(results)] == [None] * 3
    results.latency["etcd"], results.throughput["etcd"] = latency(0, 0.001), Throughput(3001, [])
    assert [target.met for target in judge(results)] == [True, False, False]


@pytest.mark.parametrize(
    ("compiled", "limits"), [(True, [3000, 2500, 50_000, 10]), (False, [1500, 1300, 18_000, 10])]
)
def test_the_limits_follow_the_build_and_the_mode(compiled, limits):
    rates = {"oms": Throughput(2000, []), "etcd": Throughput(1000, [])}
    results = Results(settings=None, machine="", compiled=compiled, throughput=rates)
    results.commit_first, results.core_per_second = Comparison(throughput=rates), 30_000
    results.idle_percent = {"oms": {"total": 8}, "baseline": {"total": 20}}
    results.baseline = Baseline(core_per_second=10_000)
    targets = judge(results)
    assert [target.limit for target in targets] == limits
    assert [target.ratio for target in targets] == [2, 2, 3, 0.4]
    assert [target.met for target in targets] == [not compiled] * 3 + [True]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("core --svg x.svg", "Add that part"),
        ("core --baseline missing/python", "Cannot run"),
        ("core --save missing/x.json", "Cannot write"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_measured(words, message):
    assert message in str(CliRunner().invoke(app, ["bench", *words.split()]).exception)
