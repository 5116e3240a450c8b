"""Whatever a server sends, the client takes it, hangs up, or fails with one of ydapi's errors."""

import asyncio
from math import inf, nan
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.parsers.damage import damaged, edited
from tests.parsers.transport import Transport
from tests.trading.core import Core, notice_of, snapshot
from tests.trading.day import INSTRUMENTS, MEAL, from_yesterday
from tests.trading.seeded import seeded
from ydapi.conversation import Conversation
from ydapi.dialer import Dialer, _Line
from ydapi.errors import Error
from ydapi.settings import Site
from ydproto import wire
from ydproto.enums import Offset
from ydproto.generated.client_pb2 import Greeting, LoginReply, Prices, StaticData
from ydproto.generated.day_pb2 import Account
from ydproto.wire import Down

CARRIED = [from_yesterday(MEAL, 2)]


def _story():
    core = Core(positions=CARRIED)
    core.fill(core.queue(core.sell(volume=2, instrument=MEAL, offset=Offset.CLOSE)))
    core.cancel(core.fill(core.buy()))
    return [frame for _, frame in core.frames]


FRAMES = [
    wire.down(Down.GREETING, Greeting(protocol=wire.PROTOCOL, open=True)),
    wire.down(Down.LOGIN_REPLY, LoginReply(client=1, token=b"t", timeout_ms=400)),
    wire.down(Down.STATIC_DATA, StaticData(instruments=INSTRUMENTS[:2])),
    wire.down(Down.STATIC_DATA, StaticData(positions=CARRIED, account=Account(id="trader0"))),
    wire.down(Down.PRICES, Prices(last={MEAL: 1})),
    *_story(),
]
QUEUING, ALL_TRADED, TRADE, _, _, NOT_CANCELLED = range(5, 11)


async def _hear(frames):
    heard = SimpleNamespace(answers=[], failures=[], transport=Transport())
    heard.conversation = Conversation("trader0", "", True, lambda n, *_: heard.answers.append(n))
    for _ in range(3):
        heard.conversation.request(wire.Up.ORDER, b"", 0)
    dialer = Dialer([], heard.conversation, lambda: None, heard.failures.append)
    line = _Line(dialer, Site("test", 1))
    line.connection_made(heard.transport)
    for frame in frames:
        if not heard.transport.closed and not heard.failures:
            line.data_received(frame)
    heard.hung_up = heard.transport.closed
    dialer.close()
    return heard


def hear(frames):
    return asyncio.run(_hear(frames))


def test_a_sound_story_answers_every_request_and_unknown_frames_are_skipped():
    unknown = wire.DOWN_HEADER.pack(20, 0, 37, 0, 0) + b"more"
    heard = hear([each for frame in FRAMES for each in (frame, wire.HEARTBEAT, unknown)])
    assert (heard.answers, heard.failures, heard.hung_up) == ([1, 2, 3], [], False)


@pytest.mark.parametrize(
    ("at", "changes"),
    [
        (QUEUING, {"status": 9}),
        (QUEUING, {"instrument": 2}),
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
    layout = {TRADE: wire.TRADE_NOTICE, NOT_CANCELLED: wire.FAILED_CANCEL_NOTICE}
    body = layout.get(at, wire.ORDER_NOTICE).pack(*notice_of(FRAMES[at])._replace(**changes))
    heard = hear([*FRAMES[:at], FRAMES[at][: wire.HEADER_SIZE] + body])
    assert (heard.hung_up, heard.failures) == (True, [])
    assert _day(heard.conversation) == _day(hear(FRAMES[:at]).conversation)


def _day(conversation):
    day = conversation.portfolio
    return snapshot(day.books), repr(day.orders), len(conversation.events)


def _one_damaged(at):
    frames = edited(FRAMES[at], resize=False) | damaged(FRAMES[at])
    return frames.map(lambda frame: [*FRAMES[:at], frame, *FRAMES[at + 1 :]])


@seeded(250)
@given(st.one_of([_one_damaged(at) for at in range(len(FRAMES))]))
def test_any_bytes_from_a_server_raise_only_ydapis_errors(frames):
    heard = hear(frames)
    assert all(isinstance(failure, Error) for failure in heard.failures), heard.failures
    assert len(heard.answers) == len(set(heard.answers))
    if day := heard.conversation.portfolio:
        assert all(position.volume > 0 for position in day.positions())
