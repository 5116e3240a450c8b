"""Whatever a client sends, the server answers it or hangs up, and goes on serving the others."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.parsers.damage import damaged, edited
from tests.parsers.transport import Transport
from tests.trading.core import notice_of, order_body
from tests.trading.day import opening
from tests.trading.seeded import seeded
from ydcluster.rules.log import Log
from ydcluster.rules.node import Node
from ydcluster.rules.timing import Timing
from ydops.day import first_batches
from ydproto import wire
from ydproto.generated.client_pb2 import Login, Resend, Resume
from ydproto.wire import Up
from ydserver.counter import Counter
from ydstorage.batch import Point
from ydstorage.store import Stored

KEY = int.from_bytes(b"k" * 8)
ORDER = wire.ORDER.pack(*order_body(volume=0))
CANCEL = wire.CANCEL.pack(0, 0, 0, 0, 0, 0, 9001)
FIRST_BATCHES = first_batches(opening())


def login(account="trader0", **proof):
    message = Login(account=account, **proof or {"password": "right"})
    return wire.up(Up.LOGIN, message.SerializeToString())


def resend(frame):
    return wire.up(Up.RESEND, Resend(request=frame, age_ms=20).SerializeToString(), 0, KEY)


class Server:
    """A cluster of one, with an instant disk and no exchange."""

    def __init__(self):
        last = FIRST_BATCHES[-1].last
        stored = Stored(committed=last, epochs=[Point(0, last)])
        self.log, self.now = Log(stored, lambda seq, size: FIRST_BATCHES), 0
        self.counter = Counter(Node("a", ["a"], self.log, Timing(), 1, 0), {}.get, self)
        self.settle()

    def check_password(self, hashed, password, then):
        then(password == "right")

    def random_bytes(self, count):
        return b"k" * count

    def settle(self):
        for _ in range(6):
            self.now += 5
            self.counter.step(self.now)
            if self.log.take_writes():
                self.log.synced()

    def hear(self, *parts):
        """From a new connection."""
        transport = Transport()
        session = self.counter.desk.connect(transport, "test")
        for part in parts:
            self.counter.desk.receive(session, part)
            self.settle()
        return transport

    def still_serves(self):
        transport = self.hear(login("trader1"), wire.up(Up.ORDER, ORDER, 1, KEY))
        return answers(transport)[-1:] == [(1, 11)] and not self.counter.has_work


def answers(transport):
    frames = [f for f in wire.take_frames(bytearray(transport.written)) if f[4] in (34, 43)]
    return [(notice.answers, notice.error_no) for notice in map(notice_of, frames)]


REQUESTS = [
    wire.up(Up.ORDER, ORDER, 1, KEY),
    wire.HEARTBEAT,
    resend(wire.up(Up.CANCEL, CANCEL, 2, KEY)),
    wire.up(Up.HEARTBEAT, b""),
]
RESUME = login(resume=Resume(client=1, token=b"k" * 32, fingerprint=b"day", notifications=2))


def test_no_password_is_checked_for_a_connection_that_has_closed():
    server, checks = Server(), []
    server.check_password = lambda hashed, password, then: checks.append((password, then))
    for password in ("first", "abandoned", "right"):
        session = server.counter.desk.connect(Transport(), "test")
        server.counter.desk.receive(session, login(password=password))
        server.settle()
        if password == "abandoned":
            server.counter.desk.forget(session)
    checks[0][1](False)
    assert [password for password, _ in checks] == ["first", "right"]


def test_sound_requests_are_answered_once_though_sent_twice():
    transport = Server().hear(login(), b"".join(REQUESTS * 2))
    assert (answers(transport), transport.closed) == ([(1, 11), (2, 31)], False)


@pytest.mark.parametrize(
    "wrong",
    [
        wire.up(Up.ORDER, ORDER, 1, KEY + 1),
        wire.up(Up.ORDER, ORDER, 2, KEY),
        wire.up(Up.ORDER, ORDER[:-8], 1, KEY),
        wire.up(Up.CANCEL, ORDER, 1, KEY),
        wire.up(Up.RESEND, b"\xff", 0, KEY),
        resend(b"short"),
        resend(resend(REQUESTS[0])),
        login(),
        b"\x08\0\x01\0\0\0\0\0",
        b"\0\0",
    ],
    ids=range(10),
)
def test_a_client_that_breaks_the_protocol_is_dropped_and_nothing_after_it_counts(wrong):
    server = Server()
    assert server.hear(login(), wrong + REQUESTS[0]).closed
    assert server.counter.flow.state.last_local_id == 0


@seeded(100)
@given(damaged(login() + REQUESTS[0]) | damaged(RESUME) | edited(RESUME, resize=False))
def test_any_login_leaves_the_server_serving(data):
    server = Server()
    server.hear(login(), b"".join(REQUESTS))
    server.hear(data)
    assert server.still_serves()


@seeded(100)
@given(damaged(b"".join(REQUESTS)), st.integers(0, 100))
def test_any_bytes_after_a_login_leave_the_server_serving(data, split):
    server = Server()
    server.hear(login(), data[:split], data[split:])
    assert server.still_serves()
