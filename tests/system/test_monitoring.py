"""What real hosts tell Prometheus, load balancers, clients and their logs."""

import asyncio
import json
import os
import re
import signal
import socket
from importlib.metadata import version

import pytest

import ydapi
from tests.system.conftest import PATIENT, started
from tests.system.monitoring import MANUAL, eventually, get, let_loops_hang, scrape, scrape_until
from tests.system.steps import buy, program, roles, ydctl
from ydarb import promotions as history
from ydcluster import config
from ydcluster.config import tls
from ydcluster.transport import rpc
from ydops.cluster import commands, status
from ydproto import wire
from ydproto.generated.client_pb2 import Greeting
from ydproto.generated.cluster_pb2 import Command
from ydproto.generated.cluster_pb2_grpc import ControlStub


async def codes(cluster, name):
    return [(await get(cluster, name, path))[0] for path in ("/healthz", "/readyz", "/primary")]


async def told_of(names, address):
    """Reads the name server's frames until a greeting names that address."""
    while True:
        length = await names.readexactly(2)
        frame = length + await names.readexactly(int.from_bytes(length, "little") - 2)
        if frame != wire.HEARTBEAT and Greeting.FromString(frame[16:]).primary == str(address):
            return


async def test_a_crash_shows_in_metrics_routes_names_history_and_logs(make_cluster, monkeypatch):
    monkeypatch.setenv("YD_LOG_FORMAT", "json")
    cluster = await started(make_cluster(**PATIENT))
    hosts, (old, new) = cluster.config.hosts, await roles(cluster)
    names, writer = await asyncio.open_connection(*hosts["arb"].names)
    await told_of(names, hosts[old].clients)
    assert await names.readexactly(len(wire.HEARTBEAT)) == wire.HEARTBEAT
    for name, host in hosts.items():
        seen = await scrape_until(cluster, name, lambda now: now["yd_can_fail_over"])
        assert await codes(cluster, name) == [200, 200, 200 if name == old else 503]
        assert seen[f"yd_build_info {rpc.PROTOCOL} {version('yd-oms')}"] == 1
        assert seen["yd_lmdb_size_bytes"] > 0 < seen["yd_disk_free_bytes"]
        assert seen["yd_fsync_seconds_count"] > 0 and "yd_fsync_seconds_bucket 5e-05" in seen
        expiry = tls.expiries(cluster.config, host)["node"]
        assert seen["yd_certificate_expiry_timestamp_seconds node"] == expiry
        assert sum(v for key, v in seen.items() if key.startswith("yd_failovers_total")) == 0
        documented = set(re.findall(r"yd_\w+", MANUAL.read_text()))
        served = {re.sub(r"(_bucket|_sum|_count)?( .*)?$", "", key) for key in seen}
        assert {m for m in served if re.match("yd_(?!server_process)", m)} <= documented

    row = cluster.inputs.accounts[0]
    with pytest.raises(ydapi.Error):
        async with ydapi.connect(cluster.folder / "client.ini", row.id, "not-" + row.password):
            pass
    await cluster.kill_server(old)
    await told_of(names, hosts[new].clients)
    writer.close()
    seen = await scrape_until(cluster, new, lambda now: now["yd_seat_open oms"])
    assert (seen["yd_role primary"], seen["yd_epoch"]) == (1, 2)
    assert (seen["yd_failovers_total crash"], seen["yd_failover_seconds_count"]) == (1, 1)
    assert seen["yd_event_loop_lag_seconds_count ydserver"] > 0
    await scrape_until(cluster, old, lambda now: now["yd_server_restarts_total exit"] == 1)
    assert [(await codes(cluster, name))[2] for name in (old, new)] == [503, 200]

    async def history():
        page = json.loads((await get(cluster, "arb", "/status.json"))[1])
        return [(row["epoch"], row["node"], row["reason"]) for row in page["promotions"]]

    rows = await eventually(history, lambda rows: len(rows) == 2)
    assert rows[1] == (2, new, f"primary {old} has lost its ydServer")

    logs = {name: (cluster.folder / f"{name}.log").read_text() for name in cluster.processes}
    events = [json.loads(line) for log in logs.values() for line in log.splitlines()]
    told = {(e["program"], e["node"], e["epoch"], e["reason"].split(":")[0]) for e in events}
    assert ("ydserver", new, 2, "now primary") in told
    assert ("ydguard", old, 1) in {event[:3] for event in told}
    assert row.id in logs[old] and row.password not in "".join(logs.values())

    async with rpc.channel(cluster.config, hosts["arb"].peer[0]) as channel:
        reply = await ControlStub(channel).Obey(Command(administer=b"anything"))
    assert "ask the primary" in reply.refusal


@pytest.mark.slow
async def test_a_pause_and_a_lagging_standby_show_before_they_matter(make_cluster):
    cluster = make_cluster(**PATIENT)
    path = cluster.config.path
    with_backups = re.sub(r'(peer = \["[\d.]+:(\d+)")', r'\1, "127.0.0.2:\2"', path.read_text())
    path.write_text(with_backups)
    cluster.config = config.load(path)
    primary, standby = await roles(await started(cluster))
    await cluster.until(lambda now: sum(link.up for link in now.links) == 12)
    await commands.set_paused(cluster.config, True)
    for name in cluster.config.hosts:
        seen = await scrape_until(cluster, name, lambda now: now["yd_failover_paused"])
        assert (seen["yd_can_fail_over"], seen["yd_has_primary"]) == (0, 1)
    await commands.set_paused(cluster.config, False)
    await scrape_until(cluster, standby, lambda now: now["yd_can_fail_over"])

    await cluster.kill(standby)
    async with cluster.connect(0) as client:
        await buy(client)
        await scrape_until(cluster, primary, lambda now: now["yd_clients"] == 1)
    for name in (primary, "arb"):
        seen = await scrape_until(cluster, name, lambda now: now[f"yd_lag_seconds {standby}"] > 1)
        assert seen[f"yd_lag_records {standby}"] >= 2
        for way in ("arbitration", "backup"):
            assert seen[f"yd_heartbeat_age_seconds {way} {standby}"] > 1
        assert seen["yd_can_fail_over"] == 0
    now = await status.read(cluster.config)
    assert now.nodes[standby].lag_records >= 2
    assert {link.sender for link in now.links if not link.up} == {standby}
    cluster.start(standby)
    await scrape_until(cluster, primary, lambda now: now[f"yd_lag_records {standby}"] == 0)


@pytest.mark.slow
async def test_a_guard_serves_its_host_while_ydserver_cannot_start(make_cluster):
    cluster = make_cluster(single=True)
    code = (
        "from ydguard import __main__, guard; import sys;"
        "guard.SERVER_COMMAND[:] = [sys.executable, '-c', 'exit(1)']; __main__.main()"
    )
    arguments = cluster.command("a")[4:]
    cluster.command = lambda _: [program("python"), "-c", code, *arguments, "--log-format", "json"]
    cluster.start("a")
    await cluster.until(lambda now: now.nodes["a"].role == "down")
    seen = await scrape_until(cluster, "a", lambda now: now["yd_server_restarts_total exit"])
    assert (seen["yd_role down"], seen["yd_has_primary"], seen["yd_orders_total"]) == (1, 0, 0)
    assert seen["yd_lmdb_size_bytes"] > 0
    assert await codes(cluster, "a") == [200, 503, 503]
    first = json.loads((cluster.folder / "a.log").read_text().splitlines()[0])
    assert "exit code 1" in first["reason"]


@pytest.mark.slow
async def test_a_hung_primary_is_killed_once_superseded_and_a_hung_standby_shows(make_cluster):
    cluster = await started(make_cluster(heartbeat_timeout=1, hang_timeout=600))
    old, new = await roles(cluster)
    os.kill(await cluster.server_pid(old), signal.SIGSTOP)
    await scrape_until(cluster, old, lambda now: now["yd_server_restarts_total fenced"] == 1)
    assert await roles(cluster) == (new, old)
    assert (await scrape(cluster, new))["yd_failovers_total silence"] == 1

    hung = await cluster.server_pid(old)
    os.kill(hung, signal.SIGSTOP)
    stall = "yd_event_loop_stall_seconds ydserver"
    seen = await scrape_until(cluster, old, lambda now: now[stall] > 1.5)
    assert (seen["yd_role silent"], await codes(cluster, old)) == (1, [503, 503, 503])
    assert await cluster.server_pid(old) == hung


@pytest.mark.slow
async def test_a_hung_standby_is_killed_and_a_daemon_whose_own_loop_hangs_says_so(make_cluster):
    cluster = make_cluster(heartbeat_timeout=1, hang_timeout=1)
    hanging = let_loops_hang(cluster)
    _, standby = await roles(await started(cluster))
    os.kill(await cluster.server_pid(standby), signal.SIGSTOP)
    await scrape_until(cluster, standby, lambda now: now["yd_server_restarts_total hang"])
    assert "event loop that made no progress" in (cluster.folder / f"{standby}.log").read_text()

    async def see_it_hang(name, process):
        await cluster.until()
        with hanging(name):
            stall = f"yd_event_loop_stall_seconds {process}"
            seen = await scrape_until(cluster, name, lambda now: now[stall] > 1.1)
            assert seen["yd_role silent"] == 1
            assert await codes(cluster, name) == [503, 503, 503]
            assert "event loop has stood still" in (await get(cluster, name, "/healthz"))[1]
        seen = await scrape_until(cluster, name, lambda now: now[stall] < 1)
        in_time = seen[f"yd_event_loop_lag_seconds_bucket 1.0 {process}"]
        assert seen[f"yd_event_loop_lag_seconds_count {process}"] > in_time

    await see_it_hang("arb", "ydarb")
    await see_it_hang(standby, "ydguard")


@pytest.mark.slow
async def test_status_watch_follows_a_failover_whose_history_outlives_every_process(
    patient_cluster,
):
    cluster = patient_cluster
    old, new = await roles(cluster)
    watch = await asyncio.create_subprocess_exec(
        *(program("ydctl"), "-c", cluster.config.path, "status", "--watch"),
        stdout=asyncio.subprocess.PIPE,
        env=os.environ | {"COLUMNS": "200"},
    )
    try:
        await watch.stdout.readuntil(f"{old} is the primary. A failover would work.".encode())
        await watch.stdout.readuntil(b" 0 orders a second")
        await cluster.kill(old)
        await watch.stdout.readuntil(f"{new} is the primary. A failover would NOT".encode())
        await watch.stdout.readuntil(f"arb has not heard {old} on the arbitration path".encode())
        await watch.stdout.readuntil(b"promoted  ")
        await watch.stdout.readuntil(f"primary {old} has closed its connections".encode())
        before = (await status.read(cluster.config)).promotions
        kept = cluster.config.hosts["arb"].data
        await eventually(lambda: len(history.PromotionHistory(kept).notes) == len(before) == 2)
        await cluster.kill(new, "arb")
        await watch.stdout.readuntil(b"No node answers")
    finally:
        watch.send_signal(signal.SIGINT)
        await watch.communicate()
    assert watch.returncode == 0
    assert (await ydctl(cluster, "status")).code == 1
    cluster.start("arb")
    assert (await cluster.until(lambda now: now.promotions)).promotions == before


@pytest.mark.slow
async def test_systemd_hears_each_daemons_own_loop_and_no_child(make_cluster, tmp_path):
    cluster = make_cluster(**PATIENT)
    hanging, command = let_loops_hang(cluster), cluster.command
    path = f"@yd-test-{cluster.base_port}"
    settings = ["env", f"NOTIFY_SOCKET={path}", "WATCHDOG_USEC=400000"]
    cluster.command = lambda name: [*settings, *command(name)]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        systemd.bind("\0" + path[1:])
        systemd.setblocking(False)
        heard = []

        def hear():
            notice, [(_, _, sender)], *_ = systemd.recvmsg(100, socket.CMSG_SPACE(12))
            heard.append((int.from_bytes(sender[:4], "little"), notice.decode()))

        asyncio.get_running_loop().add_reader(systemd, hear)
        await started(cluster)
        pids = {name: process.pid for name, process in cluster.processes.items()}
        wanted = {(pid, notice) for pid in pids.values() for notice in ("READY=1", "WATCHDOG=1")}
        await eventually(lambda: wanted <= set(heard))
        assert set(heard) == wanted
        with hanging("a"):
            await scrape_until(cluster, "a", lambda n: n["yd_event_loop_stall_seconds ydguard"] > 1)
            heard.clear()
            await eventually(lambda: heard.count((pids["b"], "WATCHDOG=1")) > 5)
            assert {pid for pid, _ in heard} <= set(pids.values()) - {pids["a"]}
        asyncio.get_running_loop().remove_reader(systemd)
