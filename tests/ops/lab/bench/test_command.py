"""`ydctl bench` at a tiny size: the report's shape and arithmetic, and never its speed."""

import json
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest

YDCTL = [sys.executable, "-m", "ydops", "bench"]
TINY = "--rounds 2 --seconds 0.1 --failovers 1 --clients 3 --orders 1000 --traded 50"

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]


def bench(folder, words):
    command = [*YDCTL, *words.split(), *TINY.split(), "--save", "bench.json"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads((folder / "bench.json").read_text())
    for target in report["targets"]:
        value, limit = target["value"], target["limit"]
        if limit is not None:
            assert target["met"] == (value >= limit if target["at_least"] else value <= limit)
    return report, done.stdout


@pytest.mark.skipif(not shutil.which("etcd"), reason="needs Debian's etcd-server")
def test_the_cluster_is_judged_by_the_etcd_of_the_same_run(tmp_path):
    report, table = bench(tmp_path, "latency throughput load core --svg load.svg")
    latency, rates = report["latency"], report["throughput"]
    assert list(latency) == list(rates) == ["oms", "etcd", "floor"]
    assert all(each["answer"]["count"] == 40 for each in latency.values())
    assert all(len(each["rounds"]) == 2 for each in rates.values())
    for each in (latency["oms"], latency["floor"]):
        medians = [each[point]["median_ms"] for point in ("sent_late", "to_exchange", "answer")]
        assert medians == sorted(set(medians))
    steps = sum(step["mean_ms"] for step in report["stages"]["steps"].values())
    assert steps == pytest.approx(latency["oms"]["answer"]["mean_ms"], rel=0.01, abs=0.01)
    assert next(iter(report["stages"]["inside"].values()))["per_order"] == 1

    etcd = latency["etcd"]["answer"]
    limits = 0.2 * etcd["median_ms"], 1.2 * etcd["median_ms"], 1.2 * etcd["p99_ms"]
    assert [target["limit"] for target in report["targets"]] == pytest.approx(
        [*limits, 3 * rates["etcd"]["per_second"], 50_000], abs=0.001
    )
    assert table.count("MISSED") == sum(not target["met"] for target in report["targets"])
    assert "Latency against load" in table
    curves = ElementTree.parse(tmp_path / "load.svg").findall("{*}polyline")
    points = [len(curve.get("points").split()) for curve in curves]
    assert points[::2] == [len(report["load"][name]) for name in ("oms", "etcd")]


def test_every_kind_of_failover_is_timed(tmp_path):
    report, _ = bench(tmp_path, "gaps clients --no-etcd")
    gaps = report["gaps_ms"]["oms"]
    assert list(gaps) == ["killed", "switchover", "frozen"]
    assert gaps["frozen"][0] > report["timeout_ms"] / 2  # or the fault fell outside the measurement
    assert [target["limit"] for target in report["targets"]] == [100, 50, 500, 1]
    assert report["resumed"]["clients"] == 3


def test_a_day_is_filled_and_read_again(tmp_path):
    report, _ = bench(tmp_path, "day growth")
    day, (usual, tenfold) = report["day"], report["growth"]
    assert 1000 <= day["orders"] <= 1003  # the filling goes in fours
    assert day["working"] == 500
    assert day["memory"]["server_mb"] > 10
    assert all(day[f"{who}_catching_up"]["latency"]["count"] for who in ("client", "node"))
    assert (tenfold["orders"], tenfold["instruments"]) == (1000, 10 * usual["instruments"])
    ratios = [tenfold["costs"][cost] / before for cost, before in usual["costs"].items()]
    assert [target["value"] for target in report["targets"][-5:]] == pytest.approx(ratios, abs=0.01)
