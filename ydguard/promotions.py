"""The times that this guard's ydServer has become the primary: why, and after how long."""

from collections import Counter

from ydcluster.consensus.timing import Millis
from ydcluster.monitoring.durations import Durations
from ydcluster.monitoring.status import MAX_PROMOTIONS
from ydproto.generated.cluster_pb2 import PRIMARY, Heartbeat, PromotionNote

# The rules give their reasons in words. The first of these that a reason contains gives its label.
_LABEL_BY_REASON = {
    "asked for a switchover": "switchover",
    "the exchange": "seat",
    "has lost its ydServer": "crash",
    "is starting": "crash",
    "has closed its connections": "disconnect",
    "has been silent": "silence",
    "made no progress": "hang",
    "cannot commit": "cannot_commit",
    "no primary was running": "no_primary",
    "a cluster of one has started": "no_primary",
}
LABELS = (*dict.fromkeys(_LABEL_BY_REASON.values()), "other")


def label_of(reason: str) -> str:
    return next((label for words, label in _LABEL_BY_REASON.items() if words in reason), "other")


class Promotions:
    """The notes and counts of this host's promotions."""

    def __init__(self, node: str) -> None:
        self.notes: list[PromotionNote] = []
        self.failovers: Counter[str] = Counter()
        self.gaps = Durations()
        self._node = node

    def see(self, beat: Heartbeat, gap: Millis | None, wall_time: Millis) -> None:
        """Notes a promotion if the heartbeat shows a new one.

        `gap` is how long this host has been without a primary, if it ever knew one.
        """
        is_noted = self.notes and beat.epoch <= self.notes[-1].epoch
        if is_noted or beat.role != PRIMARY or not beat.can_commit:
            return
        reason = beat.reason.removeprefix("promoted because ")
        note = PromotionNote(
            epoch=beat.epoch, node=self._node, wall_time=wall_time, reason=reason, gap_ms=gap
        )
        self.notes = [*self.notes, note][-MAX_PROMOTIONS:]
        if gap is not None:
            self.gaps.add(gap / 1000)
        if gap is not None or label_of(reason) != "no_primary":  # a first start is no failover
            self.failovers[label_of(reason)] += 1
