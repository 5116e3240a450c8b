"""docs/traders/simnow.md, followed step by step with the simulated front in SimNow's place."""

import asyncio
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.api.ctp.libraries import binding_environment
from tests.ops.ctp.conftest import ydctl
from ydcluster import config
from ydops.cluster.local import LocalCluster
from ydops.exchange.ctp.setup import Carried, Investor
from ydops.lab.ctp import PASSWORD, running_front
from ydops.lab.scratch import claim_ports

PAGE = (Path(__file__).parents[3] / "docs/traders/simnow.md").read_text(encoding="utf-8")


@pytest.mark.ctp
def test_page_leads_to_a_first_order_and_the_next_days_tables_load(tmp_path, monkeypatch):
    binding_environment("ctp")
    folder, (claim, base_port) = tmp_path / "simnow", claim_ports()
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    *before, after = re.findall(r"(?s)```sh\n(.*?)```", PAGE)
    investors = {"123456": Investor(200_000, [Carried("m2505", True, 2, 2850)])}

    def shell(script):
        script = script.replace("ydctl init .", f"ydctl init . --base-port {base_port}")
        done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    with claim, running_front(tmp_path / "exchange", investors=investors) as front:
        [seats] = re.findall(r"(?s)```toml\n(.*?)```", PAGE)
        seats, count = re.subn(r'"[\d.]+:\d+"', f'"{front.url.removeprefix("tcp://")}"', seats)
        assert count == 2 == len(re.findall("address", seats))
        seats = seats.replace("simnow_client_test", front.setup.app_id)
        seats += (
            f'hours = "always"\nlibrary = "{front.environment["LD_LIBRARY_PATH"].split(":")[0]}"\n'
        )
        (folder / "seats.toml").write_text(seats)
        (folder / "password").write_text(PASSWORD)
        assert 'Set fence = "query"' in shell("".join(before))

        with LocalCluster(config.load(folder / "cluster.toml"), folder) as cluster:
            cluster.start_all()
            asyncio.run(cluster.until(lambda now: now.is_whole and now.trading))
            assert "200000" in shell(after).replace(",", "")
            assert front.calls()["ReqOrderInsert"] == 1
            assert "m2505" in ydctl("positions", "-a", "me")

            ydctl("day", "close")
            files = [f"--instruments={path}" for path in folder.glob("today/*.csv")]
            assert "Day 20250304 is open" in ydctl("day", "open", "--day=20250304", *files)
