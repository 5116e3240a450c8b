"""Which of a peer's two paths a message takes."""

from dataclasses import replace

import pytest

from ydcluster import daemon
from ydcluster.config import Address
from ydcluster.consensus.timing import Timing
from ydcluster.transport.peers import PeerNetwork
from ydproto.generated.cluster_pb2 import PeerMessage


class Sender:
    """Node a, connected to the arbiter by two paths that are never written to."""

    def __init__(self, config, monkeypatch):
        self.now = 1000
        monkeypatch.setattr(daemon, "now", lambda: self.now)
        arbiter = config.hosts["arb"]
        config.hosts["arb"] = replace(arbiter, peer=(*arbiter.peer, Address("127.0.0.1", 1)))
        self.network = PeerNetwork(config, config.hosts["a"], None, None)
        self.first, self.backup = self.network._paths["arb"]
        self.first.is_connected = self.backup.is_connected = True

    def beat(self, is_echoed=True):
        """True if the next heartbeat takes both paths."""
        if is_echoed:
            self.network._echoed["arb"] = self.now - 50
        self.now += 50
        message = PeerMessage(to="arb", heartbeat={"sent_at": self.now})
        self.network.send(message)
        takes_both = message in self.backup._beats._messages
        assert message in self.first._beats._messages and takes_both != message.needs_no_answer
        return takes_both


@pytest.fixture
async def sender(make_cluster, monkeypatch):
    return Sender(make_cluster().config, monkeypatch)


async def test_every_fourth_heartbeat_checks_both_paths(sender):
    assert [sender.beat() for _ in range(8)] == [False, False, False, True] * 2


async def test_heartbeats_take_both_paths_once_the_peer_stops_echoing_them(sender):
    assert not sender.beat()
    assert all(sender.beat(is_echoed=False) for _ in range(8))


async def test_the_flow_moves_to_the_backup_while_the_first_path_does_not_answer(sender):
    sender.first.unanswered_since = 0
    assert all(sender.beat() for _ in range(8))
    sender.network.send(ack := PeerMessage(to="arb", ack={"seq": 1}))
    assert await sender.backup.flow.get() == ack


async def test_with_a_short_timeout_every_heartbeat_takes_both_paths(make_cluster, monkeypatch):
    sender = Sender(replace(make_cluster().config, timing=Timing(timeout=350)), monkeypatch)
    assert all(sender.beat() for _ in range(8))
