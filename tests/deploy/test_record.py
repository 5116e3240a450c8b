"""The record of what operators did."""

import asyncio
import json
import os
import signal
from datetime import UTC, datetime

import pytest

from tests.cluster.steps import roles, run, until, ydctl
from tests.deploy.steps import made
from ydcluster import actions
from ydops import commands
from ydproto.errors import SetupError


def test_the_record_is_bounded_and_keeps_the_latest(tmp_path, monkeypatch):
    monkeypatch.setattr(actions, "MAX_FILE_BYTES", 300)
    for number in range(50):
        actions.append(tmp_path, actions.begun("ann", "a", str(number)))
    assert len(list(tmp_path.iterdir())) == 1 + actions.OLD_FILES
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}
    kept = [int(one.action) for one in actions.latest(tmp_path, 1000)[0]]
    assert 20 <= len(kept) < 50
    assert kept == list(range(50 - len(kept), 50))
    assert [one.action for one in actions.latest(tmp_path, 2)[0]] == ["48", "49"]


def test_a_line_torn_by_a_crash_is_reported_and_spoils_no_other(tmp_path):
    actions.append(tmp_path, actions.begun("ann", "a", "pause"))
    with (tmp_path / actions.FILE).open("ab") as file:
        file.write(b'{"id":"12')
    actions.append(tmp_path, actions.begun("bob", "a", "resume"))
    found, troubles = actions.latest(tmp_path, 9)
    assert ([one.operator for one in found], len(troubles)) == (["ann", "bob"], 1)


async def test_administer_says_at_once_that_a_stopped_cluster_is_unchanged(make_cluster):
    cluster = make_cluster().config
    with pytest.raises(SetupError, match="Nothing was changed"):
        await commands.administer(cluster, b"")
    with pytest.raises(SetupError, match="the limit is"):
        await commands.administer(cluster, bytes(commands.MAX_REQUEST_BYTES + 1))


async def test_an_offline_action_that_cannot_be_recorded_is_not_done(tmp_path):
    cluster = made(tmp_path)
    (tmp_path / actions.FILE).mkdir()
    ran = await run("ydctl", "-c", cluster.path, "backup", tmp_path / "backup")
    assert (ran.code, "cannot record" in ran.err, (tmp_path / "backup").exists()) == (
        2,
        True,
        False,
    )


@pytest.mark.slow
async def test_actions_lists_who_did_what_and_when(patient_cluster, tmp_path):
    cluster, began = patient_cluster, datetime.now(UTC)
    primary, _ = await roles(cluster)
    assert (await ydctl(cluster, "certs", "operator", "ann", tmp_path / "ann")).code == 0
    as_ann = ("ydctl", "-c", tmp_path / "ann/cluster.toml")
    assert (await run(*as_ann, "switchover")).code == 0
    assert (await run(*as_ann, "certs", "renew")).code == 2
    assert (await ydctl(cluster, "backup", tmp_path / "backup")).code == 0
    assert (await ydctl(cluster, "rebuild", "arb")).code == 2

    listed = json.loads((await run(*as_ann, "actions", "--json")).out)["actions"]
    ann, admin = f"ann ({commands.user()})", f"admin ({commands.user()})"
    assert [
        (one["operator"], one["where"], one["action"], one["outcome"][:6]) for one in listed
    ] == [
        (admin, "ydctl", "certs operator ann", "done"),
        (ann, primary, "switchover", "done"),
        (ann, "ydctl", "certs renew", "failed"),
        (admin, "ydctl", f"backup to {tmp_path / 'backup'}", "done"),
        (admin, "ydctl", "rebuild arb", "failed"),
    ]
    assert all(began < datetime.fromisoformat(one["at"]) < datetime.now(UTC) for one in listed)

    await cluster.kill(primary)
    ran = await run(*as_ann, "actions")
    assert (ran.code, f"Some may be missing. {primary}:" in ran.err) == (1, True)
    ran = await ydctl(cluster, "actions")  # where its folder is
    assert (ran.code, f"{ann}: switchover [{primary}] done" in ran.out) == (0, True)


@pytest.mark.slow
async def test_administer_follows_a_failover_with_the_same_request(patient_cluster):
    cluster = patient_cluster
    primary, standby = await roles(cluster)

    def outcomes(name):
        return [one.outcome for one in actions.latest(cluster.config.hosts[name].data, 99)[0]]

    os.kill(await cluster.server_pid(primary), signal.SIGSTOP)
    asking = asyncio.create_task(commands.administer(cluster.config, b""))
    await until(lambda: outcomes(primary))
    await cluster.kill(primary)
    await asking
    assert ("done" in outcomes(primary), outcomes(standby)[-1]) == (False, "done")
