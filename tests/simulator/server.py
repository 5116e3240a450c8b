"""Drives a counter as ydServer does, and speaks for it when it is down as ydGuard does."""

import pickle
from contextlib import contextmanager
from functools import partial

from tests.simulator.host import Host
from tests.simulator.safety import is_sent_first
from tests.simulator.schedule import HEARTBEAT, TIMEOUT
from ydcluster.config import Address, SeatConfig, Trading
from ydproto.generated.cluster_pb2 import DOWN, Heartbeat, PeerMessage
from ydproto.generated.exchange_pb2 import FromExchange, SeatRequests, ToExchange
from ydserver.counter import Counter, Setup
from ydserver.seats.simulated import SimulatedKind, logon_message, news_of

_SEAT_PATIENCE = TIMEOUT + HEARTBEAT
_CHECKPOINT = b"checkpoint"


class Server(Host):
    def __init__(self, world, name, batches):
        super().__init__(world, name, batches)
        self.counter = None
        self.seats = {}
        """Those that have a connection, by name."""
        self.wall_offset = 0
        self._down = Heartbeat(role=DOWN, reason="has lost its ydServer", run=1)

    @property
    def is_trading(self):
        return self.node and not self.is_frozen and self.counter.is_trading

    def read_datagram(self, data, on_read):
        on_read()
        self.counter.requests.receive_datagram(data, self.now)

    def accept(self, client):
        """Returns the client's end of a new connection."""
        near, far = self.world.network.connect(client, self)
        far.on_open = partial(self._greet, far)
        return near

    def check_password(self, hashed, password, then):
        self.post_after(self.schedule.between(0, 5), then, hashed == password)

    def random_bytes(self, count):
        return self.schedule.dice.randbytes(count)

    def dial_seat(self, name):
        self.seats[name] = Seat(self, name)

    def _greet(self, end):
        connections = self.counter.connections
        session = connections.connect(_Transport(self, end), end.other.owner.name, 0)
        end.on_data = partial(connections.receive, session)
        end.on_close = partial(connections.forget, session)

    def _started(self):
        configs = [SeatConfig(name, Address("exchange", 0)) for name in self.world.seats]
        seats = [(it, SimulatedKind(it)) for it in configs]
        trading = Trading(send_first=self.world.send_first_setting)
        setup = Setup(seats, trading=trading, wall_time=self._wall_time)
        if checkpoint := self.disk.pages.get(_CHECKPOINT):
            self.schedule.tally["starts from a checkpoint"] += 1
            setup = setup._replace(saved=pickle.loads(checkpoint))
        self._checkpoint, self._timer_at, self._synced = None, 0, None
        self.is_timer_due = self._has_peer_news = False
        self.counter = Counter(self.node, self.disk.pages.__getitem__, self, setup)
        for name in self.world.seats:
            self.dial_seat(name)

    def _wall_time(self):
        return 1_740_000_000_000 + self.schedule.now + self.wall_offset

    def hear(self, session, news):
        with self._watching():
            self.counter.on_reports(session, news, self.now)

    def _take(self, message):
        self._has_peer_news = True
        super()._take(message)

    def lose(self, name):
        self._has_peer_news = True
        super().lose(name)

    def _work(self, now):
        """Takes only the ways in that ydServer would."""
        for seat in list(self.seats.values()):
            seat.watch()
        counter = self.counter
        synced, self._synced = self._synced, self.syncs
        with self._watching():
            if self.is_timer_due or now >= self._timer_at:
                counter.on_timer(now)
            elif self._has_peer_news or synced != self.syncs:
                counter.on_commit(now)
            else:
                counter.on_requests(now)
        self.is_timer_due = self._has_peer_news = False
        messages = counter.take_messages(now)
        for reply in counter.admin.take_replies():
            self.world.administrator.hear(self, reply)
        self.world.safety.prices.stepped(self)
        if self.world.makes_checkpoints:
            self._make_checkpoint()
        self._timer_at = counter.next_timer(now)
        if counter.has_work:
            self.wake()
        return messages

    @contextmanager
    def _watching(self):
        """For the moments at which faults are aimed."""
        counter, router = self.counter, self.counter.router
        waiting = counter.flow.state.day.conditional.by_id
        before, was_recovering = len(waiting), router.is_recovering
        yield
        if was_recovering and router.is_in_doubt and not router.is_recovering:
            self.world.load.in_doubt()
        if len(waiting) < before and counter.flow.is_leading:
            self.world.moment("firing", self)

    def _make_checkpoint(self):
        """As in ydServer, it may hold uncommitted records, and counts once they have committed."""
        log = self.node.log
        if self._checkpoint is None:
            if self.schedule.chance(0.03) and (saved := self.counter.flow.saved()):
                self._checkpoint = saved.state.seq, pickle.dumps(saved)
        elif self._checkpoint[0] <= log.committed:
            log.keep_page(_CHECKPOINT, self._checkpoint[1])
            self._checkpoint = None

    def _announce_exit(self):
        self._say_down(self.life)

    def _say_down(self, life):
        if life != self.life or self.is_kept_down:
            return
        self._down.number += 1
        for name in self.world.hosts:
            if name != self.name:
                self.world.network.send(
                    PeerMessage(sender=self.name, to=name, heartbeat=self._down)
                )
        self.schedule.after(HEARTBEAT, self._say_down, life)


class _Transport:
    def __init__(self, server, end):
        self._server = server
        self._end = end
        self.close, self.abort = end.close, end.abort

    def write(self, data):
        self._server.world.safety.before_telling(self._server, data)
        self._end.write(data)

    def is_closing(self):
        return self._end.is_closed

    def get_write_buffer_size(self):
        return 0


class Seat:
    """A ydServer's connection to the exchange."""

    def __init__(self, server, name):
        self.server = server
        self.name = name
        self.node = server.node
        self.logon_seq = None
        """Where the server's log ended when the exchange took the logon."""
        self.end = server.world.exchange.accept(self)
        self.end.on_data, self.end.on_close = self._hear, partial(self._drop, "it closed")
        self._session = server.counter.router.sessions[name]
        self._is_alive = False
        self._heard_at = server.schedule.now

    def log_on(self, logon):
        world, message = self.server.world, logon_message(self.name, logon).SerializeToString()
        world.schedule.after(world.storm.logon_delay(), self.end.write, message)
        world.moment("logon", self.server)

    def committed(self, report):
        self.server.world.safety.before_forgetting(self, report)

    def send(self, requests):
        self.server.world.safety.before_sending(self, requests)
        self.end.write(ToExchange(requests=SeatRequests(requests=requests)).SerializeToString())
        is_first = any(is_sent_first(request.order) for request in requests)
        self.server.world.moment("sent first" if is_first else "sending", self.server)

    def close(self):
        server = self.server
        if server.seats.get(self.name) is self:
            self.end.abort()
            del server.seats[self.name]
            server.post_after(server.schedule.between(1, HEARTBEAT), server.dial_seat, self.name)

    def watch(self):
        """The exchange's heartbeats are not simulated: only whether they would arrive."""
        now = self.server.schedule.now
        if self._is_alive and self.end.other.gets_through:
            self._heard_at = now
        elif now - self._heard_at > _SEAT_PATIENCE:
            self._drop("the exchange has gone silent")

    def _hear(self, data):
        message = FromExchange.FromString(data)
        if message.closing:
            self._drop(message.closing)
            return
        if not self._is_alive:
            self._is_alive = True
            self._session.connected(self)
            self.server.is_timer_due = True
        if message.ticks:
            self.server.world.safety.prices.heard(self.server, message.ticks)
        self.server.hear(self._session, news_of(message))

    def _drop(self, reason):
        if self.server.seats.get(self.name) is self:
            self.close()
            self._session.dropped(reason)
            self.server.is_timer_due = True
            if self.logon_seq is not None:
                self.server.world.moment("seat lost", self.server)
