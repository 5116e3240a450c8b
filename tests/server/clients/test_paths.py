"""Requests by UDP and XTCP, and from raw senders."""

import random

import pytest

from tests.server.day import CALL, REBAR, from_yesterday
from tests.server.trader import Call, Transport, order_body, quote_body
from ydproto import layouts, wire
from ydproto.enums import AccountFlag, Direction, Offset, OrderFlag
from ydproto.wire import EARLY_REQUESTS, HEADER_SIZE, Up
from ydserver.clients import session
from ydserver.clients.session import MAX_DATAGRAMS


def datagram(rig, *frames):
    for frame in frames:
        rig.counter.requests.receive_datagram(frame, rig.now)
    rig.settle()


def xtcp(rig, data):
    connection = rig.counter.connections.connect(
        transport := Transport(), "127.0.0.1", 2, is_xtcp=True
    )
    for start in range(0, len(data), 50):
        rig.counter.connections.receive(connection, data[start : start + 50])
        rig.settle()
    return transport


def express(rig, trader, prices):
    """Frames that have left by another way than the login connection."""
    for price in prices:
        number = trader.talk.request(Up.ORDER, order_body(price), rig.now)
        trader.calls[number] = Call(number)
    return trader.talk.requests.take_fast(rig.now)


def dropped(rig):
    return {reason: count for reason, count in rig.counts().dropped.items() if count}


@pytest.mark.parametrize("seed", range(3))
def test_lost_repeated_and_reordered_datagrams_take_effect_once_and_in_order(rig, ann, seed):
    dice, prices = random.Random(seed), list(range(3000, 3060))
    with rig.together():
        frames = express(rig, ann, prices)
        arriving = [frame for frame in frames for _ in range(dice.choice([0, 1, 1, 1, 2]))]
        dice.shuffle(arriving)
        for frame in arriving:
            datagram(rig, frame)
            rig.turn()
        assert rig.state.day.orders < len(prices)
    datagram(rig, *frames)
    assert (rig.exchange.prices, ann.session.early) == (prices, {})


def test_a_datagram_that_overtook_waits_for_the_one_before_it(rig, ann):
    with rig.together():
        first, second = express(rig, ann, [3001, 3002])
        datagram(rig, second)
        rig.turn()
        assert rig.state.day.orders == 0
        datagram(rig, first)
        rig.turn()
        assert rig.state.day.orders == 2


def test_a_wrong_datagram_is_dropped_and_counted_and_the_client_stays(rig, ann):
    def order(body=None, request=1, key=ann.key, kind=Up.ORDER):
        return wire.up(kind, order_body() if body is None else body, request, key)

    datagram(rig, order(key=ann.key + 1), order(request=EARLY_REQUESTS + 1), order(request=0))
    datagram(
        rig, b"", order()[:-1], order(bytes(8)), order(bytes(200)), order(b"", kind=Up.REQUEST)
    )
    assert dropped(rig) == {"key": 1, "early": 1, "not_allowed": 1, "size": 5}
    assert (ann.buy().local_id, rig.records()[-1].HasField("client_returned")) == (1, False)


def test_a_flood_is_kept_within_bounds_and_others_have_their_turn(rig, ann, bob):
    numbers = range(2, MAX_DATAGRAMS + 102)
    with rig.together():
        datagram(rig, *(wire.up(Up.ORDER, order_body(), n, ann.key) for n in numbers))
        bob.buy()
        bob.step()
        rig.turn()
        assert rig.state.day.orders == 1 and ann.session.datagrams
    assert dropped(rig) == {"overflow": 100, "early": MAX_DATAGRAMS - EARLY_REQUESTS + 1}
    assert len(ann.session.early) < EARLY_REQUESTS


def test_clients_that_send_faster_than_the_server_decides_are_read_ahead_within_bounds(
    rig, monkeypatch
):
    monkeypatch.setattr(session, "MAX_BUFFERED", 1000)
    monkeypatch.setattr(session, "MAX_BACKLOG", 8000)
    monkeypatch.setattr(session, "MAX_ALL_BACKLOGS", 12_000)
    first, second, third, late = (rig.log_in() for _ in range(4))
    stranger = rig.counter.connections.connect(Transport(), "127.0.0.1", 1)

    def taken_from(connection):
        reads = 0
        while not connection.transport.is_paused and reads < 100:
            rig.counter.connections.receive(connection, wire.HEARTBEAT * 125)
            reads += 1
        return reads

    with rig.together():
        connections = stranger, first.session, second.session, third.session
        assert [taken_from(each) for each in connections] == [1, 8, 3, 1]
        rig.counter.connections.forget(first.session)
        assert taken_from(late.session) == 7
        first.leave()
    assert not any(each.transport.is_paused for each in (second, third, late))


def test_requests_that_walk_through_every_order_are_spread_over_steps(rig, ann):
    with rig.together():
        for _ in range(330):
            ann.hold(trigger={"watched": 1, "price": 10**10})
    with rig.together():
        for _ in range(100):
            ann.ask(cancel_all={"held": True, "direction": Direction.SELL})
        ann.step()
        before = rig.state.seq
        rig.turn()
        assert 0 < rig.state.seq - before < 30


def test_xtcp_carries_requests_and_nothing_comes_back_on_it(rig, ann):
    with rig.together():
        frames = express(rig, ann, [3001, 3002])
    connection = xtcp(
        rig, wire.HEARTBEAT + b"".join(frames * 2) + wire.up(Up.ORDER, order_body(), 3, 1)
    )
    rig.wait(200)
    assert (rig.exchange.prices, dropped(rig)) == ([3001, 3002], {"key": 1})
    assert (connection.unread, connection.is_closed, xtcp(rig, b"\1\0").is_closed) == (
        b"",
        False,
        True,
    )


@pytest.fixture
def raw(make_rig):
    rig = make_rig(from_yesterday(CALL, 1), flags=AccountFlag.RAW_PROTOCOL)
    return rig, rig.log_in()


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("path", [datagram, xtcp])
def test_a_raw_sender_of_each_version_orders_quotes_and_cancels(raw, path, version):
    rig, ann = raw

    def send(kind, body):
        size = layouts.SIZES[kind][version - 1] - HEADER_SIZE
        path(rig, wire.up(kind, body[:size], 0, ann.key))

    send(Up.ORDER, order_body(order_ref=41))
    send(Up.QUOTE, quote_body())
    order, quote, *_ = ann.notices()
    send(Up.CANCEL, layouts.CANCEL.pack(order.short_sys_id, order.exchange_ref, 0, 0, 0, 0, 0))
    fields = quote.short_sys_id, quote.exchange_ref, 0, 0, 0, 0, 0
    send(Up.CANCEL_QUOTE, layouts.CANCEL_QUOTE.pack(*fields))
    assert (order.order_ref, ann.statuses, ann.buy().error_no) == (41, ["CANCELED"] * 3, 0)


def test_only_a_group_saves_a_raw_sender_from_a_repeat(raw):
    rig, ann = raw
    for group in (0, 0, 1, 1):
        datagram(rig, wire.up(Up.ORDER, order_body(group=group), 0, ann.key))
    assert ann.news() == ["QUEUING 0"] * 3 + ["REJECTED 83"]


def test_normal_and_special_headers_take_only_their_own_kind(raw):
    rig, ann = raw
    closing = {"instrument": CALL, "direction": Direction.SELL, "offset": Offset.CLOSE}
    normal, special = order_body(), order_body(0, flag=OrderFlag.EXERCISE, **closing)
    for kind in (Up.NORMAL_ORDER, Up.SPECIAL_ORDER):
        datagram(rig, *(wire.up(kind, body, 0, ann.key) for body in (normal, special)))
    assert [order.error_no for order in ann.day.orders] == [0, 38, 38, 0]
    order = next(it for it in ann.notices() if it.instrument == REBAR and not it.error_no)
    cancel = layouts.CANCEL.pack(0, order.exchange_ref, 0, 0, 0, 0, order.sys_id)
    for kind in (Up.CANCEL_SPECIAL_ORDER, Up.CANCEL_NORMAL_ORDER):
        datagram(rig, wire.up(kind, cancel, 0, ann.key))
    assert ann.news() == ["not cancelled 38", "CANCELED 0"]


def test_a_header_outlasts_a_reconnect_but_not_the_server_or_the_clients_absence(raw):
    rig, ann = raw
    frame = wire.up(Up.ORDER, order_body(), 0, ann.key)
    for step in (ann.leave, ann.come_back, rig.restart):
        step()
        datagram(rig, frame)
    assert (len(rig.exchange.orders), dropped(rig)) == (1, {"key": 1})


def test_a_request_that_is_sent_again_too_late_is_rejected(rig, ann):
    ann.leave()
    order = ann.buy()
    rig.wait(2000)
    ann.come_back()
    assert (order.error_no, rig.exchange.orders) == (9, [])
