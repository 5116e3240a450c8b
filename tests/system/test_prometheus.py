"""The shipped Prometheus and Grafana files, against the real Prometheus."""

import json
import re
import shutil
import subprocess
from contextlib import contextmanager, suppress
from urllib.parse import urlencode

import pytest
import yaml

from tests.system.monitoring import FILES, MANUAL, eventually, fetch, get
from tests.system.steps import roles
from ydops.cluster import init


def read(name):
    return yaml.safe_load((FILES / name).read_text())


RULES = read("prometheus/alerts.yml")["groups"][0]["rules"]
DASHBOARD = json.loads((FILES / "grafana/dashboards/yd.json").read_text())
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]


def promtool(*arguments, given=None):
    done = subprocess.run(["promtool", *arguments], input=given, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def test_every_alert_has_a_runbook_entry_and_a_case_in_which_it_fires():
    cases = [c for t in read("prometheus/alerts.test.yml")["tests"] for c in t["alert_rule_test"]]
    assert {c["alertname"] for c in cases if c["exp_alerts"]} == {r["alert"] for r in RULES}
    for rule in RULES:
        assert f"\n### {rule['alert']}\n" in MANUAL.read_text()
        assert (
            rule["annotations"]["runbook"]
            == f"docs/operators/monitoring.md#{rule['alert'].lower()}"
        )


def test_every_panel_reads_the_provisioned_data_source():
    (source,) = read("grafana/provisioning/datasources/prometheus.yml")["datasources"]
    assert {panel["datasource"]["uid"] for panel in PANELS} == {source["uid"]}


@pytest.mark.deploy
def test_promtool_accepts_the_configuration_and_passes_the_cases():
    folder = FILES / "prometheus"
    for command in (("check", "config", "prometheus.yml"), ("test", "rules", "alerts.test.yml")):
        code, said = promtool(*command[:2], folder / command[2])
        assert code == 0, said


@contextmanager
def prometheus(cluster, folder):
    """With the shipped files, but on this cluster's ports and in more of a hurry."""
    shutil.copytree(FILES / "prometheus", folder)
    text = (folder / "prometheus.yml").read_text().replace(": 5s", ": 1s")
    for port in range(init.PORTS):
        text = text.replace(f':{21000 + port}"', f':{cluster.base_port + port}"')
    (folder / "prometheus.yml").write_text(text)
    rules = folder / "alerts.yml"  # promtool's cases check the waits themselves
    rules.write_text(re.sub(r"for: 1?[05]s", "for: 1s", rules.read_text()))
    address = f"127.0.0.1:{cluster.base_port + init.PORTS - 2}"
    command = [
        "prometheus",
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/data",
        f"--web.listen-address={address}",
    ]

    async def query(expression):
        with suppress(OSError):  # it is starting
            code, body = await fetch(address, "/api/v1/query?" + urlencode({"query": expression}))
            if code != 503:
                assert code == 200, body
                return [row["metric"] for row in json.loads(body)["data"]["result"]]
        return []

    with subprocess.Popen(command) as process:
        try:
            yield query
        finally:
            process.kill()


@pytest.mark.deploy
async def test_prometheus_sees_the_role_move_and_alerts_fire(patient_cluster, trading, tmp_path):
    cluster = patient_cluster
    old, new = await roles(cluster)
    for name in cluster.config.hosts:
        _, page = await get(cluster, name, "/metrics")
        assert promtool("check", "metrics", given=page) == (0, "")

    with prometheus(cluster, tmp_path / "prometheus") as query:

        async def until(expression, label, *values):
            await eventually(
                lambda: query(expression), lambda rows: {r[label] for r in rows} == set(values)
            )

        await until('yd_role{role="primary"} == 1', "node", old)
        await until("count_over_time(yd_epoch[1m]) > 1", "node", "a", "b", "arb")
        async with trading(cluster) as busy:
            await busy.until_each_has_traded(20)
        for count in (
            "orders_total",
            "trades_total",
            "order_seconds_count",
            "commit_seconds_count",
        ):
            await until(f"rate(yd_{count}[1m]) > 0", "node", old)
        for target in (target for panel in PANELS for target in panel["targets"]):
            expression = target["expr"].replace("$cluster", "yd").replace("$__rate_interval", "1m")
            assert await query(expression), expression
        assert await query('ALERTS{severity="critical"}') == []

        await cluster.kill(old)
        await until('yd_role{role="primary"} == 1', "node", new)
        firing = 'ALERTS{alertstate="firing", alertname=~"%s"}'
        await until(firing % "YdFailedOver", "reason", "disconnect")
        await until(firing % "YdHostDown", "node", old)
        await until(firing % "YdCannotFailOver|YdNoPrimary", "alertname", "YdCannotFailOver")
        await cluster.kill(new)
        await until(firing % "YdCannotFailOver|YdNoPrimary", "alertname", "YdNoPrimary")
