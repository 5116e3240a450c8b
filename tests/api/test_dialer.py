"""Whatever a server sends, the client takes it, hangs up, or fails with one of ydapi's errors."""

import asyncio
from math import inf, nan
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.api.script import CLIENT, notice, static_data
from tests.fuzzing import damaged, edited, seeded
from ydapi import Config, Error, OrderStatus
from ydapi.log import Log
from ydapi.protocol.state import SessionState
from ydapi.settings import Site
from ydapi.transport.dialer import Dialer
from ydproto import wire
from ydproto.generated.client_pb2 import Greeting, LoginReply, MarketData
from ydproto.generated.seat_pb2 import Tick
from ydproto.wire import Down

OPENING = [
    wire.down(Down.GREETING, Greeting(protocol=wire.PROTOCOL, open=True)),
    wire.down(Down.LOGIN_REPLY, LoginReply(client=CLIENT, token=b"t", timeout_ms=400)),
    static_data(),
    wire.down(Down.MARKET_DATA, MarketData(ticks=[Tick(instrument="rb2505", last=1)])),
]
STORY = [
    (Down.ORDER, {"answers": 1}),
    (Down.ORDER, {"status": OrderStatus.ALL_TRADED, "traded": 2}),
    (Down.TRADE, {}),
    (Down.FAILED_CANCEL, {"answers": 2, "error_no": 33}),
    (Down.QUOTE, {"answers": 3, "error_no": 41}),
]
QUEUING, ALL_TRADED, TRADE, NOT_CANCELLED, _ = range(len(STORY))
NOTICES = [notice(kind, number, **fields) for number, (kind, fields) in enumerate(STORY, 1)]
FRAMES = OPENING + NOTICES


class Transport:
    """Keeps what is written to it."""

    def __init__(self):
        self.written = b""
        self.closed = False

    def write(self, data):
        self.written += data

    def get_write_buffer_size(self):
        return 0

    def is_closing(self):
        return self.closed

    def close(self):
        self.closed = True

    abort = close


class _Transport(Transport):
    def get_extra_info(self, name):
        return None


async def _hear(frames):
    heard = SimpleNamespace(answers=[], failures=[], transport=_Transport())
    heard.conversation = SessionState("trader", "", True, lambda n, *_: heard.answers.append(n))
    for _ in range(3):
        heard.conversation.request(wire.Up.ORDER, b"", 0)
    config = Config("TradingServerIP=127.0.0.1\nTradingServerPort=1")
    config.sites = ()
    log = Log(Path("/nowhere"))
    dialer = Dialer(config, heard.conversation, lambda: None, heard.failures.append, log)
    line = dialer.new_connection(Site("test", 1))
    dialer.problems[line.site] = ""
    line.connection_made(heard.transport)
    for frame in frames:
        if frame is None:
            line.connection_lost(None)
        elif not heard.transport.closed and not heard.failures:
            line.data_received(frame)
    heard.trouble = dialer.trouble
    heard.hung_up = heard.transport.closed
    dialer.close()
    return heard


def hear(frames):
    return asyncio.run(_hear(frames))


def test_a_sound_story_answers_every_request_and_unknown_frames_are_skipped():
    unknown = wire.DOWN_HEADER.pack(20, 0, 38, 0, 0) + b"more"
    heard = hear([each for frame in FRAMES for each in (frame, wire.HEARTBEAT, unknown)])
    assert (heard.answers, heard.failures, heard.hung_up) == ([1, 2, 3], [], False)


def test_an_answer_that_is_no_greeting_brings_a_word_about_tls():
    tls_alert = bytes.fromhex("15030300020246")
    assert "set TLSCAFile" in hear([tls_alert, None]).trouble


@pytest.mark.parametrize(
    ("at", "changes"),
    [
        (QUEUING, {"status": 9}),
        (QUEUING, {"instrument": 99}),
        (QUEUING, {"instrument": -1}),
        (QUEUING, {"price": nan}),
        (QUEUING, {"hedge": 0}),
        (QUEUING, {"answers": 4}),
        (ALL_TRADED, {"status": -1}),
        (TRADE, {"local_id": 9}),
        (TRADE, {"volume": 3}),
        (TRADE, {"price": inf}),
        (TRADE, {"commission": 1e308}),
        (NOT_CANCELLED, {"answers": 1}),
    ],
    ids=str,
)
def test_an_impossible_notice_ends_the_connection_and_leaves_the_day_as_it_was(at, changes):
    (kind, fields), before = STORY[at], OPENING + NOTICES[:at]
    heard = hear([*before, notice(kind, at + 1, **fields | changes)])
    assert (heard.hung_up, heard.failures) == (True, [])
    assert _day(heard.conversation) == _day(hear(before).conversation)


def _day(conversation):
    day = conversation.portfolio
    books = day.ledger.snapshot([held for _, held in day.live.values()])
    return books, repr(day.orders), len(conversation.events)


def _one_damaged(at):
    frames = edited(FRAMES[at], resize=False) | damaged(FRAMES[at])
    return frames.map(lambda frame: [*FRAMES[:at], frame, *FRAMES[at + 1 :]])


@seeded(150)
@given(st.one_of([_one_damaged(at) for at in range(len(FRAMES))]))
def test_any_bytes_from_a_server_raise_only_ydapis_errors(frames):
    heard = hear(frames)
    assert all(isinstance(failure, Error) for failure in heard.failures), heard.failures
    assert len(heard.answers) == len(set(heard.answers))
    if day := heard.conversation.portfolio:
        assert all(position.volume >= 0 for position in day.ledger.positions.values())
