"""Peer messages, which may go astray in any way, and connections, which keep their order."""

from collections import Counter, deque

from google.protobuf import text_format

from tests.simulator.schedule import TIMEOUT

OPENED, CLOSED = object(), object()


class Network:
    def __init__(self, schedule, hosts):
        self.schedule = schedule
        self.blocked = Counter()
        """By (from, to): how many faults block that direction."""
        self.loss = self.delay = self.repeat = 0.0
        self.ends = {}
        self._hosts = hosts
        self._latency = schedule.dice.choice([1, 1, 2, 4])

    def latency(self):
        return self.schedule.between(0, self._latency)

    def send(self, message):
        schedule = self.schedule
        if (message.sender, message.to) in self.blocked:
            return
        if self.loss and schedule.chance(self.loss):
            schedule.tally["messages lost"] += 1
            return
        delay = self.latency()
        if self.delay and schedule.chance(self.delay):
            schedule.tally["messages delayed"] += 1
            delay = self._long_delay()
        schedule.after(delay, self._arrive, message)
        if self.repeat and schedule.chance(self.repeat):
            schedule.tally["messages repeated"] += 1
            schedule.after(self._long_delay(), self._arrive, message)

    def send_datagram(self, client, server, data, on_read):
        """One in five is lost, one in five comes twice, and some come late."""
        schedule = self.schedule
        if (client.name, server.name) in self.blocked or schedule.chance(0.2):
            schedule.tally["datagrams lost"] += 1
            return
        for _ in range(1 + schedule.chance(0.2)):
            schedule.tally["datagrams delivered"] += 1
            delay = self._long_delay() if schedule.chance(0.2) else self.latency()
            schedule.after(delay, server.post, server.read_datagram, data, on_read)

    def block(self, paths):
        self.blocked.update(paths)

    def unblock(self, paths):
        self.blocked -= Counter(paths)
        for end in list(self.ends):
            end.flow()

    def connect(self, caller, listener):
        """Returns both ends. The listener's owner hears of it as it would of data."""
        near, far = End(self, caller), End(self, listener)
        near.other, far.other = far, near
        near.write(OPENED)
        return near, far

    def _long_delay(self):
        return self.schedule.between(2, self.schedule.dice.choice([10, 60, 3 * TIMEOUT]))

    def _arrive(self, message):
        if self.schedule.trace:
            self.schedule.say("    " + _describe(message))
        self._hosts[message.to].receive(message)


class End:
    """One end of a connection. Its owner has a `name`, and runs what is given to its `post`."""

    def __init__(self, network, owner):
        self.owner = owner
        self.other = None
        self.is_closed = False
        self.on_open = self.on_data = self.on_close = lambda *_: None
        self._network = network
        self._schedule = network.schedule
        self._in_flight = deque()
        self._stalled_until = 0
        self._is_due = False
        network.ends[self] = None

    @property
    def gets_through(self):
        return (
            self._schedule.now >= self._stalled_until
            and (self.owner.name, self.other.owner.name) not in self._network.blocked
        )

    def write(self, data, on_read=None):
        if not self.is_closed:
            self._in_flight.append((data, on_read))
            self.flow()

    def close(self):
        self.write(CLOSED)
        self.is_closed = True

    def abort(self):
        """What is in flight may or may not arrive."""
        if not self.is_closed:
            while self._in_flight and self._schedule.chance(0.4):
                self._in_flight.pop()
            self.close()

    def reset(self):
        """The network breaks the connection, and this end is the first to know."""
        if not self.is_closed:
            self.abort()
            self.owner.post(self.on_close)

    def stall(self, duration):
        self._stalled_until = max(self._stalled_until, self._schedule.now + duration)
        self._schedule.after(duration, self.flow)

    def flow(self):
        if self._in_flight and not self._is_due:
            self._is_due = True
            self._schedule.after(self._network.latency(), self._deliver)

    def _deliver(self):
        self._is_due = False
        while self._in_flight and self.gets_through:
            data, on_read = self._in_flight.popleft()
            if not self.other.is_closed:
                self.other.owner.post(self.other._read, data, on_read)
        if self.is_closed and not self._in_flight:
            self._network.ends.pop(self, None)

    def _read(self, data, on_read):
        if self.is_closed:
            return
        if data is OPENED:
            self.on_open()
        elif data is CLOSED:
            self.close()
            self.on_close()
        else:
            if on_read:
                on_read()
            self.on_data(data)


def _describe(message):
    if not message.HasField("append"):
        return text_format.MessageToString(message, as_one_line=True)
    append = message.append
    return (
        f'sender: "{message.sender}" to: "{message.to}" append {{ epoch: {append.epoch} '
        f"after: {append.prev_epoch}/{append.prev_seq} batches: {len(append.batches)} "
        f"committed: {append.committed} }}"
    )
