import tracemalloc

from ydcluster.consensus.log import RECENT_BYTES, Log
from ydcluster.consensus.replication import APPEND_BYTES, Sender
from ydstorage.batch import Batch, Point
from ydstorage.store import Stored


def test_a_follower_that_never_answers_costs_its_sender_no_memory():
    def batch(seq):
        return Batch.of(1, seq, 1, bytes(10_000))

    log = Log(Stored(promised=1), read=lambda seq, max_bytes: [batch(seq)])
    sender, sent = Sender(log, Point(0, 0), resend_after=200, pace=0), []
    tracemalloc.start()
    try:
        for seq in range(1, 3001):  # 30 MB, a batch each millisecond
            log.append(batch(seq))
            log.take_writes()
            log.synced()
            if message := sender.next_append(now=seq):
                sent.append((message.append.prev_seq, message.ByteSize() < 2 * APPEND_BYTES))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * RECENT_BYTES
    assert sent == [(0, True)] * 15
