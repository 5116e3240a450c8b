"""Counter-examples from the model, played against the real rules. They need no spin."""

import pytest

from ydcluster.consensus.log import Log
from ydcluster.consensus.node import Node
from ydcluster.consensus.timing import Timing
from ydproto.generated.cluster_pb2 import CANDIDATE, Append, Heartbeat, PeerMessage
from ydstorage.batch import Batch
from ydstorage.store import Stored


@pytest.mark.parametrize("rebuilt", [False, True])
def test_a_rebuilt_node_does_not_feed_a_candidate_that_chose_its_former_log(rebuilt):
    # What it has since taken from a deposed primary would cut the candidate's committed batches.
    log = Log(Stored(forgetful=rebuilt), lambda seq, size: [])
    arbiter = Node("arb", ["a", "b", "arb"], log, Timing(), run=2, now=0)
    append = Append(epoch=1, batches=[Batch.of(1, 1, 1, b"").data])
    arbiter.receive(PeerMessage(sender="b", append=append), 0)
    asking = Heartbeat(role=CANDIDATE, epoch=3, partner="arb", run=1, number=1)
    arbiter.receive(PeerMessage(sender="a", heartbeat=asking), 0)
    log.take_writes()
    log.synced()
    fed = [message.to for message in arbiter.step(1) if message.HasField("append")]
    assert fed == ([] if rebuilt else ["a"])
