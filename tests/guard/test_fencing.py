"""The guard kills a silent ydServer at once if it was the primary and has been superseded."""

from unittest.mock import Mock

import pytest

from ydcluster import daemon
from ydguard.guard import Guard
from ydproto.generated.cluster_pb2 import PRIMARY, STANDBY, GuardMessage, PeerMessage


@pytest.mark.parametrize(
    ("role", "arbiters_epoch", "is_killed"),
    [(PRIMARY, 3, True), (PRIMARY, 2, False), (STANDBY, 3, False)],
)
async def test_it_goes_by_the_last_heartbeat_even_if_no_report_followed(
    make_cluster, monkeypatch, role, arbiters_epoch, is_killed
):
    config, now = make_cluster().config, 0
    monkeypatch.setattr(daemon, "now", lambda: now)
    monkeypatch.setattr("ydcluster.logs.follow_epoch", lambda _: None)
    guard, link, server = Guard(config, config.hosts["a"]), Mock(), Mock()
    guard._server = server
    guard._from_server(link, GuardMessage(report={"stance": {"role": STANDBY, "epoch": 1}}))
    beat = PeerMessage(sender="a", to="arb", heartbeat={"role": role, "epoch": 2})
    guard._from_server(link, GuardMessage(peer=beat))
    guard._from_peer(PeerMessage(sender="arb", to="a", heartbeat={"epoch": arbiters_epoch}))
    while now <= config.timing.timeout:
        now += config.timing.heartbeat
        guard.watch()
    assert server.kill.called == is_killed
