"""Three nodes that are stepped only when they ask to be."""

from collections import Counter

import pytest

from ydcluster.consensus.log import Log
from ydcluster.consensus.node import Node
from ydcluster.consensus.timing import Timing
from ydproto.generated.cluster_pb2 import PRIMARY
from ydstorage.store import Stored

NAMES = ["a", "b", "arb"]
TIMING = Timing()


class Cluster:
    """Its disks and network take no time."""

    def __init__(self):
        self.now = 1003
        self.nodes = {
            name: Node(name, NAMES, Log(Stored(), lambda *_: []), TIMING, run, self.now)
            for run, name in enumerate(NAMES, 1)
        }
        for node in self.nodes.values():
            node.ready = node.name != "arb"
        self.timers = dict.fromkeys(NAMES, self.now)
        self.steps = Counter()
        self.drops = lambda message: False

    def step(self, name):
        due = [name]
        while due:
            node = self.nodes[due.pop(0)]
            self.steps[node.name] += 1
            for message in node.step(self.now):
                if not self.drops(message) and self.nodes[message.to].receive(message, self.now):
                    due.append(message.to)
            self.timers[node.name] = node.next_timer(self.now)
            if node.log.take_writes():
                node.log.synced()
                due.append(node.name)

    def time_until(self, is_so):
        start = self.now
        while not is_so():
            name = min(self.timers, key=self.timers.get)
            assert self.now <= self.timers[name] < start + 10_000
            self.now = self.timers[name]
            self.step(name)
        return self.now - start

    def wait(self, ms):
        end = self.now + ms
        self.time_until(lambda: min(self.timers.values()) > end)
        self.now = end

    def append(self):
        self.nodes["a"].append(1, b"a record")
        self.step("a")
        return self.nodes["a"].log.last.seq


@pytest.fixture
def cluster():
    cluster = Cluster()
    cluster.time_until(lambda: cluster.nodes["a"].can_commit)
    cluster.append()
    cluster.wait(2000)
    return cluster


def test_an_idle_node_steps_once_in_each_heartbeat_interval(cluster):
    cluster.steps.clear()
    cluster.wait(20 * TIMING.heartbeat)
    assert cluster.steps == dict.fromkeys(NAMES, 20)


def test_a_silent_primary_is_replaced_as_soon_as_the_timeout_has_passed(cluster):
    cluster.drops = lambda message: "a" in (message.sender, message.to)
    waited = cluster.time_until(lambda: cluster.nodes["b"].role == PRIMARY)
    assert TIMING.timeout - TIMING.heartbeat <= waited <= TIMING.timeout


def test_the_relay_sends_what_it_has_gathered_without_a_further_event(cluster):
    cluster.append()
    seq = cluster.append()
    assert cluster.nodes["b"].log.last.seq < seq
    assert cluster.time_until(lambda: cluster.nodes["b"].log.last.seq == seq) == 25


def test_the_standby_commits_a_batch_that_the_arbiter_has_left_for_an_interval(cluster):
    cluster.drops = lambda message: message.to == "arb" and message.HasField("append")
    seq = cluster.append()
    waited = cluster.time_until(lambda: cluster.nodes["a"].log.committed == seq)
    assert waited == TIMING.heartbeat + 1


def test_a_change_just_after_a_review_is_announced_before_the_next_heartbeat(cluster):
    cluster.step("b")
    cluster.nodes["b"].ready = False
    cluster.step("b")
    seen = cluster.nodes["arb"].peers["b"]
    assert cluster.time_until(lambda: not seen.heartbeat.ready) == TIMING.heartbeat // 10
