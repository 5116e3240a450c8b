from ydcluster.consensus.log import Log
from ydcluster.consensus.node import Node
from ydcluster.consensus.timing import Timing
from ydproto.generated.cluster_pb2 import (
    ARBITER,
    CANDIDATE,
    PRIMARY,
    STANDBY,
    Echo,
    Heartbeat,
    PeerMessage,
)
from ydstorage.store import Stored

RUN = 7


def hear(node, sender, now, **fields):
    beat = Heartbeat(run=1, number=now, echo=Echo(run=RUN, sent_at=now), **fields)
    node.receive(PeerMessage(sender=sender, to=node.name, heartbeat=beat), now)
    node.step(now)
    if node.log.take_writes():
        node.log.synced()
        node.step(now)


def test_a_candidate_that_has_lost_its_epoch_waits_for_no_timeout():
    node = Node("a", ["a", "b", "arb"], Log(Stored(), lambda *_: []), Timing(), RUN, 0)
    node.ready = True
    hear(node, "arb", 1, role=ARBITER, invites="a", reason="no primary was running")
    hear(node, "b", 2, role=CANDIDATE, epoch=1)
    hear(node, "arb", 3, role=ARBITER, epoch=1, partner="b")
    assert (node.role, node.log.promised) == (CANDIDATE, 1)
    hear(node, "b", 4, role=PRIMARY, epoch=1, can_commit=True)
    assert (node.role, node.log.promised) == (STANDBY, 1)
