"""What must hold after every step. Each check looks only at what the step changed.

The reference is the ledger: every batch that any host has ever counted as committed.
"""

from collections import defaultdict
from itertools import combinations
from operator import attrgetter

from ydops.exchange import audit
from ydproto import wire
from ydproto.errors import ErrorNo
from ydproto.generated.client_pb2 import LoginReply
from ydproto.generated.cluster_pb2 import PRIMARY
from ydproto.generated.flow_pb2 import Records
from ydserver.trading.apply import apply
from ydserver.trading.state import State
from ydstorage.batch import Point

_UNSTATED_AGE = 10
"""ydapi does not state the age of a request that leaves sooner than this."""


class Violation(Exception):
    def __init__(self, kind, text):
        super().__init__(f"{kind}: {text}")
        self.kind = kind


class Safety:
    def __init__(self, schedule, hosts, first_batches):
        self.state = State()
        self.stories = defaultdict(list)
        """Each account's notifications, as the ledger has them."""
        self.last_ref = 0
        self.clock_faults = 0
        """How far the servers' clocks have jumped. An age may be short by that much."""
        self._schedule = schedule
        self._hosts = hosts
        self._ledger = {}  # by first sequence number
        self._commits = {}  # by the epoch in which it was committed: the latest batch
        self._primaries = {}
        self._entered = {}  # by local ID: the OrderEntered and its sequence number
        self._decided = set()
        self._cancelled = set()
        self._never_placed = set()
        self._at_exchange = set()
        self._acting_epoch = 0
        self._made_at = {}
        self._transit = defaultdict(int)
        for batch in first_batches:
            self._enter(batch)

    # The logs

    def after_step(self, host):
        node = host.node
        log = node.log
        if node.role == PRIMARY and self._primaries.get(log.promised) is not node:
            self._promoted(node)
        while host.checked_seq < log.committed:
            batch = log.read(host.checked_seq + 1, 1)[0]
            if batch.last > log.committed:
                raise Violation("lost", f"{host.name} has committed a part of a batch")
            if batch.first > self.state.seq:
                self._check_copies(batch, f"{host.name} commits")
                self._check_cannot_be_outvoted(batch)
                self._commits[log.promised] = batch
                for epoch, primary in self._primaries.items():
                    if epoch > log.promised:
                        _check_leads_with(primary, batch)
                self._enter(batch)
            elif self._ledger.get(batch.first) != batch:
                raise Violation("lost", f"{host.name} commits another record {batch.first}")
            host.checked_seq = batch.last

    def after_cut(self, host, batches):
        self._schedule.tally["log tails cut"] += 1
        for batch in batches:
            if self._ledger.get(batch.first) == batch:
                self._check_copies(batch, f"{host.name} cuts committed")

    def _promoted(self, node):
        log = node.log
        self._schedule.tally["promotions"] += 1
        if log.promised in self._primaries:
            raise Violation("two primaries", f"{node.name} is the second in epoch {log.promised}")
        self._primaries[log.promised] = node
        for epoch, batch in self._commits.items():
            if epoch < log.promised:
                _check_leads_with(node, batch)

    def _check_copies(self, batch, doing):
        copies = 0
        for host in self._hosts.values():
            copies += host.disk.holds(batch) or any(disk.holds(batch) for disk in host.lost_disks)
        if 2 * copies <= len(self._hosts):
            raise Violation("lost", f"{doing} record {batch.first}, which is on {copies} disks")

    def _check_cannot_be_outvoted(self, batch):
        """Whichever two hosts elect the next primary, the later of their logs must hold it."""
        if any(host.lost_disks for host in self._hosts.values()):
            return  # then not every two may elect, and only real promotions are checked
        disks = [host.disk for host in self._hosts.values()]
        for pair in combinations(disks, 2):
            if not max(pair, key=attrgetter("last")).holds(batch):
                raise Violation("lost", f"record {batch.first} is committed, but can be outvoted")

    def _enter(self, batch):
        self._ledger[batch.first] = batch
        for record in Records.FromString(batch.payload).records:
            if self._schedule.trace:
                fact = " ".join(str(record).split())
                self._schedule.say(f"committed {batch.epoch}/{self.state.seq + 1}: {fact}")
            self._note(record)
            for account, frame in apply(self.state, record):
                self.stories[account].append(frame)

    def _note(self, record):
        kind = record.WhichOneof("fact")
        fact = getattr(record, kind)
        if kind in ("order_entered", "cancel_entered"):
            key = fact.account, fact.client, fact.request
            if key in self._decided:
                raise Violation("decided twice", f"request {key}")
            self._decided.add(key)
        if kind == "order_entered":
            self._entered[fact.local_id] = fact, self.state.seq + 1
        elif kind == "cancel_entered":
            self._cancelled.add(fact.local_id)
        if kind in ("order_entered", "order_updated") and 0 < fact.error_no < 1000:
            if fact.error_no == ErrorNo.CANNOT_SEND_TO_EXCHANGE:
                self._schedule.tally["rejected as never placed"] += 1
            if fact.local_id in self._at_exchange:
                raise Violation("revived", f"order {fact.local_id} is placed, and yet rejected")
            self._never_placed.add(fact.local_id)

    # The clients

    def before_telling(self, server, data):
        if data == wire.HEARTBEAT:
            return
        self.after_step(server)
        for frame in wire.take_frames(bytearray(data)):
            _, _, kind, number, account = wire.DOWN_HEADER.unpack_from(frame)
            if number and self.stories[account][number - 1 : number] != [frame]:
                raise Violation("uncommitted", f"{server.name} sends notification {number}")
            if kind == wire.Down.LOGIN_REPLY:
                self._check_login(server, LoginReply.FromString(frame[wire.HEADER_SIZE :]))

    def told(self, client, frame):
        _, _, _, number, account = wire.DOWN_HEADER.unpack_from(frame)
        had = client.talk.notifications
        if number and (account, number) != (client.account, had + 1):
            raise Violation("story", f"{client.name} gets notification {number} after {had}")

    def _check_login(self, server, reply):
        if reply.client and not any(
            reply.client in trader.clients
            and reply.last_request <= trader.clients[reply.client].last_request
            and reply.notifications <= trader.notifications
            for trader in self.state.traders
        ):
            raise Violation("uncommitted", f"{server.name} answers client {reply.client}'s login")

    def order_made(self):
        """Returns a reference that no other order has."""
        self._schedule.tally["orders"] += 1
        self.last_ref += 1
        self._made_at[self.last_ref] = self._schedule.now
        return self.last_ref

    def orders_read(self, refs, sent_at):
        """No server can know how long a request took to reach it."""
        for ref in refs:
            self._transit[ref] = max(self._transit[ref], self._schedule.now - sent_at)

    # The exchange

    def before_sending(self, seat, requests):
        server = seat.server
        self.after_step(server)
        # `checked_seq`: the server's own commit, as far as the ledger has confirmed it.
        if seat.logon_seq is None or server.checked_seq <= seat.logon_seq:
            raise Violation("unconfirmed", f"{server.name} sends with no commit since its logon")
        for request in requests:
            if request.HasField("order"):
                self._check_order(seat, request.order)
            elif request.cancel.local_id not in self._cancelled:
                raise Violation("uncommitted", f"{server.name} cancels {request.cancel.local_id}")

    def _check_order(self, seat, order):
        name, schedule = seat.server.name, self._schedule
        entered, seq = self._entered.get(order.local_id, (None, 0))
        if entered is None or _terms(entered) != _terms(order):
            raise Violation("uncommitted", f"{name} sends order {order.local_id}")
        ref = entered.order_ref
        age = schedule.now - self._made_at[ref]
        unknowable = _UNSTATED_AGE + self._transit[ref] + self.clock_faults
        if age - unknowable > schedule.timing.max_resend_age:
            raise Violation("stale", f"{name} sends order {order.local_id} at the age of {age} ms")
        if seq <= seat.logon_seq:
            schedule.tally["orders in doubt sent"] += 1

    def at_exchange(self, event):
        if isinstance(event, audit.Trade):
            self._schedule.tally["trades"] += 1
        if not isinstance(event, audit.Order | audit.Cancel):
            return
        if event.epoch < self._acting_epoch:
            raise Violation("old epoch", f"epoch {event.epoch} acts after {self._acting_epoch}")
        self._acting_epoch = event.epoch
        if isinstance(event, audit.Order):
            if event.local_id in self._at_exchange:
                raise Violation("placed twice", f"order {event.local_id}")
            if event.local_id in self._never_placed:
                raise Violation("revived", f"order {event.local_id} is rejected, and yet placed")
            self._at_exchange.add(event.local_id)


def _check_leads_with(primary, batch):
    if not primary.log.has(Point(batch.epoch, batch.last)):
        raise Violation("lost", f"{primary.name} leads without committed record {batch.last}")


def _terms(order):
    return order.direction, order.offset, order.type, order.price, order.volume
