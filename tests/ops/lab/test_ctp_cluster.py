"""`ydctl init --ctp`: a newcomer's cluster on the CTP seat, with no broker."""

import sys

import pytest

import ydapi
from ydapi import Direction, Offset, OrderStatus
from ydcluster import config
from ydops.cluster.local import LocalCluster
from ydops.lab.ctp_cluster import OUTSIDER, front_of
from ydops.lab.scratch import claim_ports, output_of, run_ydctl


async def close_one_lot(cluster):
    await cluster.until(lambda now: now.trading)
    front_of(cluster.config).place(OUTSIDER, InstrumentID="rb2505", LimitPrice=3210)
    async with ydapi.connect(cluster.logs / "client.ini", "ann.b", "pw") as client:
        order = await client.insert_order("rb2505", Direction.SELL, Offset.CLOSE, 3210)
        assert order.status == OrderStatus.ALL_TRADED


@pytest.mark.ctp
async def test_account_closes_carried_lots_against_another_investor_on_two_days(tmp_path):
    accounts, positions = tmp_path / "accounts.csv", tmp_path / "positions.csv"
    accounts.write_text("account,password,balance\nann.b,pw,1000000\n", encoding="utf-8")
    positions.write_text("account,instrument,direction,volume,price\nann.b,rb2505,long,2,3200\n")
    folder, (claim, port) = tmp_path / "a trial", claim_ports()
    options = "--accounts", accounts, "--instruments", positions, "--base-port", str(port)
    output_of(
        run_ydctl(
            sys.executable, "init", folder, "--ctp", "--single", "--day", "20250303", *options
        )
    )
    with claim, LocalCluster(config.load(folder / "cluster.toml"), folder) as cluster:
        cluster.start_all()
        await cluster.until_started()
        await close_one_lot(cluster)
        for words in ("close --day 20250303", "open --day 20250304"):
            output_of(run_ydctl(sys.executable, "-c", cluster.config.path, "day", *words.split()))
        await close_one_lot(cluster)


def test_real_hosts_are_refused_before_anything_is_written(tmp_path):
    hosts = "127.0.0.2,127.0.0.3,127.0.0.4"
    done = run_ydctl(sys.executable, "init", tmp_path / "new", "--ctp", "--hosts", hosts)
    assert done.returncode == 2 and "docs/operators/ctp.md" in done.stderr
    assert not (tmp_path / "new").exists()
