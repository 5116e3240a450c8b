"""A trader with a real conversation, kept connected as ydapi's dialer keeps it."""

from functools import partial

from tests.simulator.day import ACCOUNTS, PASSWORD
from tests.simulator.schedule import HEARTBEAT, TIMEOUT
from tests.simulator.trader import Trader
from tests.simulator.violation import Violation
from ydapi.errors import ServerRestarted
from ydapi.protocol.requests import RESEND_MS
from ydapi.protocol.state import LoginOptions, SessionState
from ydproto import wire
from ydproto.generated.client_pb2 import Greeting, LoginReply, Resend
from ydproto.wire import HEADER_SIZE, Down, Up

_WISHES = LoginOptions(recalc_mode="off")


class _Connection:
    def __init__(self, server, end, now):
        self.server = server
        self.end = end
        self.heard_at = now
        self.has_logged_in = False


class Client:
    def __init__(self, world, name, account, group):
        self.name = name
        self.account = account
        self.talk = SessionState(ACCOUNTS[account], PASSWORD, True, self._answer, _WISHES)
        self.trader = Trader(world, self, group)
        self.waiting = {}
        """By request number: an order's or a quote's reference, and who takes the answer."""
        self.active = None
        self._world = world
        self._schedule = world.schedule
        self._clock_offset = self._schedule.between(0, 100_000)
        self._uses_udp = self._schedule.chance(0.3)
        self._connections = {}

    @property
    def _now(self):
        return self._schedule.now + self._clock_offset

    def start(self):
        for server in self._world.servers:
            self._dial(server)
        self._schedule.after(HEARTBEAT, self._watch)

    def post(self, action, *arguments):
        action(*arguments)

    # Requests

    def request(self, kind, body, ref=None, on_answer=None):
        number = self.talk.request(kind, body, self._now)
        self._schedule.say(f"{self.name} makes request {number}: {kind.name} {ref or ''}")
        self.waiting[number] = ref, on_answer
        if not self.active:
            return
        if self._uses_udp and (frames := self.talk.requests.take_fast(self._now)):
            for frame in frames:
                self._world.network.send_datagram(
                    self, self.active.server, frame, self._read_by(frame)
                )
            self._schedule.after(RESEND_MS, self._resend_overdue)
        else:
            self._write(self.talk.take_output(self._now))

    def _resend_overdue(self):
        if self.active:
            self._write(self.talk.requests.take_overdue(self._now))

    def _write(self, data):
        if data:
            self.active.end.write(data, self._read_by(data))

    def _read_by(self, data):
        """What to call when a server reads it."""
        refs = []
        for frame in wire.take_frames(bytearray(data)):
            if wire.UP_HEADER.unpack_from(frame)[1] == Up.RESEND:
                frame = Resend.FromString(frame[HEADER_SIZE:]).request
            refs.append(self.waiting[wire.UP_HEADER.unpack_from(frame)[2]][0])
        return partial(self._world.safety.orders_read, refs, self._schedule.now)

    def _answer(self, number, answer, error_no):
        self._schedule.say(f"{self.name} has the answer to request {number}: error {error_no}")
        if number not in self.waiting:
            raise Violation("answer", f"{self.name}'s request {number} has a second answer")
        if on_answer := self.waiting.pop(number)[1]:
            on_answer(answer, error_no)

    # Connections

    def _dial(self, server):
        if self.active or server in self._connections:
            return
        if not server.node:
            self._schedule.after(self._schedule.between(10, 100), self._dial, server)
            return
        end = server.accept(self)
        connection = self._connections[server] = _Connection(server, end, self._schedule.now)
        end.on_data, end.on_close = (
            partial(self._read, connection),
            partial(self._hang_up, connection),
        )

    def _hang_up(self, connection):
        if self._connections.get(connection.server) is not connection:
            return
        del self._connections[connection.server]
        connection.end.abort()
        if connection is self.active:
            self._schedule.say(f"{self.name} has lost {connection.server.name}")
            self.active = None
            for server in self._world.servers:
                self._dial(server)
        elif not self.active:
            self._schedule.after(self._schedule.between(10, 50), self._dial, connection.server)

    def _watch(self):
        for connection in list(self._connections.values()):
            patience = TIMEOUT if connection is self.active else 2 * TIMEOUT
            if self._schedule.now - connection.heard_at > patience:
                self._hang_up(connection)
        self._schedule.after(HEARTBEAT, self._watch)

    def _read(self, connection, data):
        connection.heard_at = self._schedule.now
        if data == wire.HEARTBEAT:
            return
        for frame in wire.take_frames(bytearray(data)):
            if connection is self.active:
                self._world.safety.told(self, frame)
                self.talk.receive(frame)
            else:
                self._shake_hands(connection, frame)

    def _shake_hands(self, connection, frame):
        kind = wire.DOWN_HEADER.unpack_from(frame)[2]
        if kind == Down.GREETING:
            if Greeting.FromString(frame[HEADER_SIZE:]).open and not connection.has_logged_in:
                connection.has_logged_in = True
                connection.end.write(self.talk.login_frame())
                self._world.moment("login", connection.server)
        elif kind == Down.LOGIN_REPLY:
            self._logged_in(connection, LoginReply.FromString(frame[HEADER_SIZE:]))

    def _logged_in(self, connection, reply):
        self._schedule.say(f"{self.name} has logged in at {connection.server.name}")
        self._schedule.tally["resumes" if self.talk.portfolio else "first logins"] += 1
        try:
            self.talk.logged_in(reply)
        except ServerRestarted as error:
            raise Violation("restarted", f"{self.name} got ServerRestarted: {error}") from None
        self.active = connection
        for other in list(self._connections.values()):
            if other is not connection:
                self._hang_up(other)
        self._write(self.talk.take_output(self._now))
