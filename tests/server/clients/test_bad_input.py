"""Whatever a client sends, the server answers it or hangs up, and goes on serving the others."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.fuzzing import damaged, edited, seeded
from tests.server.day import PASSWORD, parts
from tests.server.rig import Rig
from tests.server.trader import Transport, kind_of, notice_of, order_body
from ydproto import layouts, wire
from ydproto.generated.client_pb2 import Login, Resend, Resume, Subscribe
from ydproto.generated.request_pb2 import Request
from ydproto.wire import Down, Up

KEY = int.from_bytes(b"k" * 8)
ORDER = order_body(volume=0)
CANCEL = layouts.CANCEL.pack(0, 0, 0, 0, 0, 0, 9001)
HOLD = Request(hold={"hedge": 1, "volume": 1, "trigger": {"watched": 1, "price": 5}})


def login(**proof):
    message = Login(account="ann", **proof or {"password": PASSWORD})
    return wire.up(Up.LOGIN, message.SerializeToString())


def resend(frame):
    return wire.up(Up.RESEND, Resend(request=frame, age_ms=20).SerializeToString(), 0, KEY)


class Server(Rig):
    def random_bytes(self, size):
        """The first client's token and key are known."""
        is_first = sum(len(trader.clients) for trader in self.state.day.traders) == (size == 8)
        return b"k" * size if is_first else super().random_bytes(size)

    def hear(self, *pieces):
        """From a new connection."""
        session = self.counter.connections.connect(transport := Transport(), "127.0.0.1", 1)
        for piece in pieces:
            self.counter.connections.receive(session, piece)
            self.settle()
        return transport

    def assert_serving(self):
        assert self.log_in("bob").buy(3000).error_no == 0
        self.assert_all_agree()


def answers(transport):
    kinds = Down.ORDER, Down.FAILED_CANCEL
    frames = [frame for frame in wire.take_frames(transport.unread) if kind_of(frame) in kinds]
    return [(notice.answers, notice.error_no) for notice in map(notice_of, frames)]


REQUESTS = [
    wire.up(Up.ORDER, ORDER, 1, KEY),
    wire.HEARTBEAT,
    resend(wire.up(Up.CANCEL, CANCEL, 2, KEY)),
    wire.up(Up.HEARTBEAT, b""),
    wire.up(Up.SUBSCRIBE, Subscribe(add=[0, 1], remove=[0]).SerializeToString(), 0, KEY),
    wire.up(Up.REQUEST, HOLD.SerializeToString(), 3, KEY),
]
RESUME = login(resume=Resume(client=1, token=b"k" * 32, fingerprint=parts()[0].fingerprint))


def test_sound_requests_are_answered_once_though_sent_twice_and_told_again_on_a_resume():
    server = Server()
    transport = server.hear(login(), b"".join(REQUESTS * 2))
    assert (answers(transport), transport.is_closed) == ([(1, 11), (2, 31)], False)
    assert (answers(server.hear(RESUME)), transport.is_closed) == ([(1, 11), (2, 31)], True)


@pytest.mark.parametrize(
    "wrong",
    [
        wire.up(Up.ORDER, ORDER, 1, KEY + 1),
        wire.up(Up.ORDER, ORDER, 2, KEY),
        wire.up(Up.ORDER, ORDER[:-8], 1, KEY),
        wire.up(Up.CANCEL, ORDER, 1, KEY),
        wire.up(Up.RESEND, b"\xff", 0, KEY),
        wire.up(Up.REQUEST, b"\xff", 1, KEY),
        wire.up(Up.REQUEST, b"", 0, KEY),
        resend(b"short"),
        resend(resend(REQUESTS[0])),
        login(),
        b"\x08\0\x01\0\0\0\0\0",
        b"\0\0",
    ],
    ids=range(12),
)
def test_a_client_that_breaks_the_protocol_is_dropped_and_nothing_after_it_counts(wrong):
    server = Server()
    assert server.hear(login(), wrong + REQUESTS[0]).is_closed
    assert server.state.day.orders == 0


@seeded(50)
@given(damaged(login() + REQUESTS[0]) | damaged(RESUME) | edited(RESUME, resize=False))
def test_any_login_leaves_the_server_serving(data):
    server = Server()
    server.hear(login(), b"".join(REQUESTS))
    server.hear(data)
    server.assert_serving()


@seeded(100)
@given(damaged(b"".join(REQUESTS)), st.integers(0, 100))
def test_any_bytes_after_a_login_leave_the_server_serving(data, split):
    server = Server()
    server.hear(login(), data[:split], data[split:])
    server.assert_serving()
