"""Installed outside the checkout. pip fetches the dependencies as it is configured to."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(600)]

ROOT = Path(__file__).parents[3]


def do(*command, cwd):
    ran = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    return ran.stdout


def wheel(tmp_path):
    """From what the image's build is given, so that .dockerignore leaves out nothing needed."""
    context = tmp_path / "context"
    context.mkdir()
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    for name in (line[1:] for line in lines if line.startswith("!")):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, context / name)
    do(sys.executable, "-m", "pip", "wheel", "--no-deps", context, cwd=tmp_path)
    return next(tmp_path.glob("*.whl"))


def git_url(tmp_path):
    return f"git+{ROOT.as_uri()}"


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    """Shared, so that the dependencies are fetched once."""
    folder = tmp_path_factory.mktemp("venv")
    do(sys.executable, "-m", "venv", "--without-pip", folder, cwd=folder)
    yield folder
    shutil.rmtree(folder)


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_runs_the_demo_and_writes_out_every_file(source, venv, tmp_path):
    pip, ydctl = (sys.executable, "-m", "pip", "--python", venv / "bin/python"), venv / "bin/ydctl"
    if ydctl.exists():
        do(*pip, "uninstall", "--yes", "yd-oms", cwd=tmp_path)
    do(*pip, "install", "--no-compile", source(tmp_path), cwd=tmp_path)

    outcome = json.loads(do(ydctl, "demo", "--json", cwd=tmp_path))
    assert (outcome["lost"], outcome["duplicated"], outcome["trades"] > 0) == (0, 0, True)
    assert do(ydctl, "--version", cwd=tmp_path).startswith("yd-oms ")
    do(ydctl, "init", "prod", "--hosts", "oms-a,oms-b,oms-arb", cwd=tmp_path)
    written = do(
        ydctl, "-c", "prod/operator/cluster.toml", "deploy-files", "out", cwd=tmp_path
    ).split()
    kept = do("git", "ls-files", cwd=ROOT / "ops/ydops/deploy/files").split()
    assert sorted(written) == sorted(f"out/{name}" for name in [*kept, "prometheus/ca.pem"])
    do("promtool", "check", "config", "out/prometheus/prometheus.yml", cwd=tmp_path)
