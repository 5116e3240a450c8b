"""An upgrade: the flow starts at feature level 1, and one host reads no more until it restarts.

Nothing of level 2 may reach a disk before `level_raised`, nor that before every host has said 2.
"""

from tests.simulator.violation import Violation
from ydproto.generated.flow_pb2 import Records

# The highest field number of each message that a run writes, as release a0b3bda knows them.
_LEVEL_1 = {
    "Record": 22, "ReportRead": 3, "ReportSkipped": 2, "EpochStarted": 6, "SeatLoggedOn": 3,
    "ClientJoined": 6, "ClientReturned": 0, "LocalIdsSkipped": 1, "TicksWatched": 2,
    "OrderEntered": 21, "OrderExtras": 10, "OrderUpdated": 8, "Traded": 9, "OrderMissing": 2,
    "CancelEntered": 11, "CancelRefused": 4, "QuoteEntered": 5, "QuoteAnswered": 6,
    "Decided": 19, "Answer": 7, "Sweep": 4, "CancelAll": 5, "Scope": 3, "Funds": 5,
    "HeldChanged": 5, "HeldOrder": 21, "Trigger": 8, "Protection": 13,
    "DayPart": 6, "Fact": 21, "Instrument": 37, "Rate": 2, "Account": 10, "PrePosition": 8,
}  # fmt: skip


class Upgrade:
    def __init__(self, world, first_batches):
        self.old_host = world.schedule.dice.choice(list(world.hosts.values()))
        """None once it has the new release."""
        self._world = world
        self._have_said_2 = set()
        self._is_raised_by = {}  # by batch: whether the flow up to its end has level 2
        self.written(first_batches, len(first_batches))

    def finish(self):
        if host := self.old_host:
            self._world.schedule.tally["upgrades"] += 1
            self.old_host = None
            if host.node:
                host.exit("upgraded", self._world.schedule.between(1, 100))

    def said(self, host, messages):
        """A cluster of one has nobody to tell."""
        is_alone = len(self._world.hosts) == 1 and host is not self.old_host
        if is_alone or any(message.heartbeat.level >= 2 for message in messages):
            self._have_said_2.add(host.name)

    def written(self, batches, count):
        """The last `count` of a disk's batches are new there."""
        for index in range(len(batches) - count, len(batches)):
            batch = batches[index]
            if batch not in self._is_raised_by:
                was_raised = index > 0 and self._is_raised_by[batches[index - 1]]
                self._is_raised_by[batch] = was_raised or self._raises(batch)

    def _raises(self, batch):
        for seq, record in enumerate(Records.FromString(batch.payload).records, batch.first):
            if record.HasField("level_raised"):
                if silent := sorted(self._world.hosts.keys() - self._have_said_2):
                    raise Violation("level", f"the level is raised, but {silent} have not said 2")
                return True
            for name in _above_level_1(record):
                raise Violation("level", f"record {seq} has {name}, and the level is not raised")
        return False


def _above_level_1(message):
    for field, value in message.ListFields():
        if field.number > _LEVEL_1[message.DESCRIPTOR.name]:
            yield field.full_name
        elif field.message_type:
            for each in value if field.is_repeated else [value]:
                yield from _above_level_1(each)
