import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from ydcluster import config
from ydops.__main__ import main
from ydops.backoffice.tables.loading import read_inputs
from ydops.lab.chaos import daemons
from ydops.lab.chaos.scenarios import SCENARIOS
from ydops.lab.chaos.scenarios.links import PARTITIONS, is_two_way
from ydops.lab.scratch import ScratchCluster


def ydctl(folder, *arguments):
    return subprocess.run(
        [sys.executable, "-m", "ydops", *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)},
        capture_output=True,
        text=True,
    )


def staging(folder, fault, repair):
    options = ["--fault", fault, "--repair", repair, "--accounts", "accounts.csv"]
    return ydctl(folder, "chaos", *options, "--duration", 0.1, "--json")


@pytest.fixture
def in_process(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["ydctl", "chaos", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


def cluster_in(folder, testing):
    inputs = read_inputs([], None, [])
    return ScratchCluster(folder, inputs, testing=testing)


def test_every_scenario_is_listed_and_in_the_manual(in_process):
    lines = in_process("--list")[1].splitlines()
    assert [line.split()[0] for line in lines] == list(SCENARIOS)
    manual = (Path(__file__).parents[4] / "docs/operators/chaos.md").read_text()
    assert [name for name in SCENARIOS if f"`{name}`" not in manual] == []


def test_no_partition_is_left_out():
    assert len(set(PARTITIONS)) == 2**6 - 1
    assert sum(map(is_two_way, PARTITIONS)) == 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["power-cat"], "Did you mean power-cut?"),
        (["--duration", "nan"], "--duration is nan"),
        (["--report", "missing/report.html"], "Cannot write the report"),
        (["power-cut", "--ticks", "ticks.csv"], "Only random and steady take --instruments"),
        (["random", "--ticks", "ticks.csv"], "Add --instruments"),
        (["--seat", "ctp", "--mode", "both"], "cannot send first"),
        (["--seat", "ctp", "steady"], "Run it with --seat simulated"),
        (["ctp-late-order"], "Run it with --seat ctp"),
        (["--fault", "true"], "takes --fault, --repair and --accounts"),
    ],
)
def test_bad_input_gets_one_message(in_process, arguments, message):
    code, out, error = in_process(*arguments)
    assert (code, out) == (2, "")
    assert message in error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "modes"),
    [([], ["send-first"]), (["--mode", "both"], ["send-first", "commit-first"])],
)
def test_a_scenario_passes_and_leaves_only_its_report(tmp_path, options, modes):
    done = ydctl(tmp_path, "chaos", "power-cut", *options, "--json", "--report", "report.html")
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)["scenarios"]
    assert [result["mode"] for result in results] == modes
    for result in results:
        assert (result["name"], result["passed"], result["lost"]) == ("power-cut", True, 0)
        assert result["orders"] and result["trades"] and result["failovers"]
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_the_daemons_with_failpoints_pass_over_a_compiled_module(tmp_path):
    (tmp_path / "hot.py").write_text("")
    (tmp_path / "hot.so").write_text("not a library")

    def imports(first):
        code = f"from ydops.lab.chaos import daemons; {first}; import hot"
        return not subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode

    assert imports("daemons.prefer_source()") and not imports("pass")


async def test_a_cluster_that_is_not_for_testing_is_refused(tmp_path):
    with cluster_in(tmp_path, testing=False) as cluster:
        path = cluster.config.path
        done = subprocess.run([*daemons.COMMAND, "ydarb", "-c", path], capture_output=True)
        assert done.returncode == 2 and b"not marked for testing" in done.stderr

        cluster.start_all()
        await cluster.until_started()
        # What counts is the running nodes' word.
        path.write_text(path.read_text().replace("testing = false", "testing = true"))
        assert config.load(path).testing
        done = staging(tmp_path, "touch hurt", "true")
    assert done.returncode == 2 and "for testing" in done.stderr
    assert not (tmp_path / "hurt").exists() and not cluster.audit.read_text().count('"order"')


@pytest.mark.slow
async def test_staging_passes_and_then_keeps_the_evidence_of_a_broken_promise(tmp_path):
    with cluster_in(tmp_path, testing=True) as cluster:
        cluster.start_all()
        primary = (await cluster.until_started()).primary
        done = staging(tmp_path, "echo $YD_PRIMARY > hurt", "touch mended")
        assert done.returncode == 0, done.stderr
        assert (tmp_path / "hurt").read_text().strip() == primary
        assert (tmp_path / "mended").exists()

        # The accounts have traded by now. The exchange's log is made to show an order twice.
        repeat = f"line=$(grep -m1 '\"order\"' {cluster.audit}); echo $line >> {cluster.audit}"
        done = staging(tmp_path, repeat, "true")
    (result,) = json.loads(done.stdout)["scenarios"]
    assert (done.returncode, result["passed"], result["duplicated"]) == (1, False, 1)
    kept = {path.name for path in Path(result["evidence"]).iterdir()}
    assert {"report.html", "client-trader1.json"} <= kept
