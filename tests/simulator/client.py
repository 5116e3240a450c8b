"""A trader with a real conversation, kept connected as ydapi's dialer keeps it."""

from functools import partial

from tests.simulator.exchange import PRICE
from tests.simulator.safety import Violation
from tests.simulator.schedule import HEARTBEAT, TIMEOUT
from ydapi.conversation import Conversation
from ydapi.errors import ServerRestarted
from ydproto import wire
from ydproto.enums import Direction, Hedge, Offset, OrderStatus, OrderType
from ydproto.generated.client_pb2 import Greeting, LoginReply
from ydproto.wire import HEADER_SIZE, Down, Up

PASSWORD = "secret"


class _Line:
    def __init__(self, server, end, now):
        self.server = server
        self.end = end
        self.heard_at = now
        self.has_logged_in = False


class Client:
    def __init__(self, world, name, account):
        self.name = name
        self.account = account
        self.talk = Conversation(f"trader{account}", PASSWORD, True, self._answer)
        self.waiting = {}
        """By request number: the order's reference, or None for a cancel."""
        self.placed_ref = 0
        """The latest of its orders that the exchange took."""
        self.active = None
        self._world = world
        self._schedule = world.schedule
        self._clock_offset = self._schedule.between(0, 100_000)
        self._lines = {}
        self._uncarried = []

    def start(self):
        for server in self._world.servers:
            self._dial(server)
        self._schedule.after(HEARTBEAT, self._watch)

    def post(self, action, *arguments):
        action(*arguments)

    # Trading

    def trade(self):
        if self.talk.portfolio is None:
            return
        schedule, dice = self._schedule, self._schedule.dice
        resting = [o for o in self.talk.portfolio.orders if o.status == OrderStatus.QUEUING]
        if resting and schedule.chance(0.35):
            self._cancel(dice.choice(resting))
            return
        self.order(
            dice.choice([Direction.BUY, Direction.SELL]),
            Offset.CLOSE_TODAY if schedule.chance(0.15) else Offset.OPEN,
            PRICE + (0.5 if schedule.chance(0.05) else schedule.between(-2, 2)),  # 0.5: off tick
            schedule.between(1, 3),
            OrderType.FAK if schedule.chance(0.1) else OrderType.LIMIT,
        )

    def order(self, direction, offset, price, volume, kind):
        ref = self._world.safety.order_made()
        order = wire.OrderBody(0, direction, offset, Hedge.SPECULATION, 0, price, volume, ref, kind)
        self._uncarried.append(ref)
        self._request(Up.ORDER, wire.ORDER.pack(*order), ref)

    def _cancel(self, order):
        self._schedule.tally["cancels"] += 1
        exchange_ref = self.talk.portfolio.terms[0].exchange_ref
        cancel = wire.CancelBody(
            wire.short_id(order.sys_id), exchange_ref, 0, 0, 0, 0, order.sys_id
        )
        self._request(Up.CANCEL, wire.CANCEL.pack(*cancel), None)

    def _request(self, kind, body, ref):
        number = self.talk.request(kind, body, self._schedule.now + self._clock_offset)
        self._schedule.say(f"{self.name} makes request {number}: {kind.name} {ref or ''}")
        self.waiting[number] = ref
        self._flush()

    def _answer(self, number, order, error_no):
        self._schedule.say(f"{self.name} has the answer to request {number}: error {error_no}")
        if number not in self.waiting:
            raise Violation("answer", f"{self.name}'s request {number} has a second answer")
        if ref := self.waiting.pop(number):
            if order is None or order.order_ref != ref:
                raise Violation("answer", f"{self.name}'s order {ref} came back as {order}")
            if not error_no:
                self.placed_ref = max(self.placed_ref, ref)

    def _flush(self):
        now = self._schedule.now
        if self.active and (data := self.talk.take_output(now + self._clock_offset)):
            on_read = partial(self._world.safety.orders_read, self._uncarried, now)
            self._uncarried = []
            self.active.end.write(data, on_read)

    # Connections

    def _dial(self, server):
        if self.active or server in self._lines:
            return
        if not server.node:
            self._schedule.after(self._schedule.between(10, 100), self._dial, server)
            return
        end = server.accept(self)
        line = self._lines[server] = _Line(server, end, self._schedule.now)
        end.on_data, end.on_close = partial(self._read, line), partial(self._hang_up, line)

    def _hang_up(self, line):
        if self._lines.get(line.server) is not line:
            return
        del self._lines[line.server]
        line.end.abort()
        if line is self.active:
            self._schedule.say(f"{self.name} has lost {line.server.name}")
            self.active = None
            for server in self._world.servers:
                self._dial(server)
        elif not self.active:
            self._schedule.after(self._schedule.between(10, 50), self._dial, line.server)

    def _watch(self):
        for line in list(self._lines.values()):
            patience = TIMEOUT if line is self.active else 2 * TIMEOUT
            if self._schedule.now - line.heard_at > patience:
                self._hang_up(line)
        self._schedule.after(HEARTBEAT, self._watch)

    def _read(self, line, data):
        line.heard_at = self._schedule.now
        if data == wire.HEARTBEAT:
            return
        for frame in wire.take_frames(bytearray(data)):
            if line is self.active:
                self._world.safety.told(self, frame)
                self.talk.receive(frame)
            else:
                self._shake_hands(line, frame)

    def _shake_hands(self, line, frame):
        kind = wire.DOWN_HEADER.unpack_from(frame)[2]
        if kind == Down.GREETING:
            if Greeting.FromString(frame[HEADER_SIZE:]).open and not line.has_logged_in:
                line.has_logged_in = True
                line.end.write(self.talk.login_frame())
                self._world.moment("login", line.server)
        elif kind == Down.LOGIN_REPLY:
            self._logged_in(line, LoginReply.FromString(frame[HEADER_SIZE:]))

    def _logged_in(self, line, reply):
        self._schedule.say(f"{self.name} has logged in at {line.server.name}")
        self._schedule.tally["resumes" if self.talk.portfolio else "first logins"] += 1
        try:
            self.talk.logged_in(reply)
        except ServerRestarted as error:
            raise Violation("restarted", f"{self.name} got ServerRestarted: {error}") from None
        self.active = line
        for other in list(self._lines.values()):
            if other is not line:
                self._hang_up(other)
        self._uncarried = [ref for n, ref in self.waiting.items() if ref and n > reply.last_request]
        self._flush()
