"""Requests that wait for a full seat, by every path: each is answered once, and in its turn."""

import random
from collections import deque
from itertools import count

import pytest

from tests.server.clients.test_paths import datagram
from tests.server.test_overload import RICH, work
from tests.server.trader import Transport, order_body
from ydproto import layouts, wire
from ydproto.enums import AccountFlag, OrderType
from ydproto.layouts import CancelBody
from ydproto.wire import Up
from ydserver.clients import connections, requests, session
from ydserver.seats import session as seat_session

ROOM = 8


@pytest.fixture(params=[False, True], ids=["commit-first", "send-first"])
def rig(make_rig, monkeypatch, request):
    monkeypatch.setattr(seat_session, "MAX_AT_EXCHANGE", ROOM)
    return make_rig(trading={"send_first": request.param}, flags=AccountFlag.RAW_PROTOCOL, **RICH)


class SlowExchange:
    """It takes requests in order, and only when it is told to."""

    def __init__(self, rig):
        self.queue, link = deque(), rig.links["oms"]
        self._rig, self._send, link.send = rig, link.send, self.queue.extend

    def answer(self, most, ms):
        if some := [self.queue.popleft() for _ in range(min(most, len(self.queue)))]:
            self._send(some)
        self._rig.wait(ms)

    def answer_all(self):
        while self.queue:
            self.answer(len(self.queue), 20)


def xtcp_connection(rig):
    return rig.counter.connections.connect(Transport(), "127.0.0.1", 2, is_xtcp=True)


def send(rig, connection, frames):
    rig.counter.connections.receive(connection, b"".join(frames))
    rig.settle()


def raw(trader, refs):
    bodies = (order_body(order_ref=ref, type=OrderType.FAK) for ref in refs)
    return [wire.up(Up.ORDER, body, 0, trader.key) for body in bodies]


def outcomes(trader):
    return [(order.order_ref, order.error_no) for order in trader.day.orders]


@pytest.mark.parametrize("path", ["tcp", "xtcp"])
def test_a_stream_of_raw_orders_loses_none(rig, ann, monkeypatch, path):
    monkeypatch.setattr(requests, "MAX_DATAGRAMS", 16)  # which is no limit for a stream
    refs = range(1, 200)
    send(rig, ann.session if path == "tcp" else xtcp_connection(rig), raw(ann, refs))
    assert outcomes(ann) == [(ref, 0) for ref in refs]


def test_an_xtcp_connection_goes_on_when_the_login_that_it_waits_for_has_gone(rig, ann, bob):
    SlowExchange(rig)
    send(rig, xtcp_connection(rig), raw(ann, range(1, ROOM + 2)) + raw(bob, [1]))
    assert rig.state.day.orders == ROOM
    ann.leave()
    rig.wait(20)
    assert [order.account for order in rig.state.day.live.values()] == [0] * ROOM + [1]


def test_an_xtcp_connection_has_its_turn_beside_its_logins_backlog(rig, ann):
    exchange, refs = SlowExchange(rig), count(100)
    send(rig, ann.session, raw(ann, [next(refs) for _ in range(4 * ROOM)]))
    send(rig, xtcp_connection(rig), raw(ann, [1, 2, 3]))
    for _ in range(30):
        send(rig, ann.session, raw(ann, [next(refs) for _ in range(ROOM)]))
        exchange.answer(ROOM, 100)
    exchange.answer_all()
    assert sorted(outcomes(ann)) == [(ref, 0) for ref in (1, 2, 3, *range(100, next(refs)))]


def test_one_accounts_cancels_neither_jam_a_seat_that_answers_nor_pile_up_there(rig, ann, bob):
    work(rig, ann, 100)
    exchange, bobs = SlowExchange(rig), []
    with rig.together():
        cancels = [ann.cancel(order) for order in ann.day.orders]
    for _ in range(10):
        assert len(exchange.queue) <= ROOM + ROOM // 4 + 1
        bobs.append(bob.buy(3100))
        for _ in range(6):
            exchange.answer(2, 100)
    assert {call.error_no for call in cancels + bobs} == {0}


def test_a_cancel_does_not_wait_for_a_jammed_seat(rig, ann):
    work(rig, ann, 20)
    exchange = SlowExchange(rig)
    with rig.together():
        for order in ann.day.orders:
            ann.cancel(order)
    rig.wait(2500)
    assert len(exchange.queue) == 20


def test_a_mass_cancel_calls_off_what_waits_and_spares_what_is_sent_after_its_answer(rig, ann):
    exchange = SlowExchange(rig)
    with rig.together():
        before = [ann.buy(3100) for _ in range(ROOM + 3)]
    rig.wait(1)
    assert rig.ydctl(account="ann", cancel_all={"scope": {"product": "cu"}}).error_no == 0
    after = ann.buy(3100)
    exchange.answer_all()
    assert [call.error_no for call in (*before, after)] == [0] * ROOM + [9] * 3 + [0]


def test_a_clients_own_cancel_all_calls_off_the_orders_that_it_waits_behind(rig, ann, bob):
    exchange = SlowExchange(rig)
    with rig.together():
        before = [ann.buy(3100) for _ in range(ROOM + 2000)]
    bobs = [bob.buy(3100), bob.buy(3100)]
    with rig.together():
        cancel_all, after = ann.ask(cancel_all={}), ann.buy(3100)
    rig.wait(20)
    exchange.answer_all()
    assert [call.error_no for call in before] == [0] * ROOM + [9] * 2000
    assert (cancel_all.cancelled, cancel_all.left) == (ROOM, 0)
    assert [call.error_no for call in (*bobs, after)] == [0, 0, 0]
    assert ann.session.cancels_ahead is None


@pytest.mark.parametrize(
    "asked",
    [{"cancel_all": {"scope": {"instrument": "typo"}}}, {"cancel_all": {}, "account": "*"}],
)
def test_a_cancel_all_that_is_refused_calls_nothing_off(rig, ann, asked):
    exchange = SlowExchange(rig)
    with rig.together():
        orders = [ann.buy(3100) for _ in range(ROOM + 3)]
    cancel_all = ann.ask(**asked)
    exchange.answer_all()
    assert cancel_all.error_no and {order.error_no for order in orders} == {0}


@pytest.mark.parametrize(("pause", "error_nos"), [(0, [0, 0]), (100, [9, 33])])
def test_a_cancel_calls_off_an_order_that_it_waits_behind_unless_they_came_together(
    rig, ann, pause, error_nos
):
    exchange = SlowExchange(rig)
    with rig.together():
        orders = [ann.buy(3100, group=1, order_ref=ref) for ref in range(1, ROOM + 4)]
        quote = ann.quote(group=2, order_ref=ROOM + 1)
    rig.wait(pause)
    cancel = ann.cancel(group=1, short_sys_id=ROOM + 2)
    ann.cancel_quote(group=2, short_sys_id=ROOM + 1)
    exchange.answer_all()
    assert [orders.pop(ROOM + 1).error_no, cancel.error_no] == error_nos
    assert (quote.error_no, {order.error_no for order in orders}) == (error_nos[0], {0})


def test_a_raw_cancel_on_xtcp_calls_off_its_own_accounts_order_alone(rig, ann, bob):
    def order(who):
        return wire.up(Up.ORDER, order_body(order_ref=7, group=1), 0, who.key)

    exchange, link = SlowExchange(rig), xtcp_connection(rig)
    send(rig, link, [*raw(ann, range(1, ROOM + 2)), order(bob), order(ann)])
    rig.wait(100)
    cancel = layouts.CANCEL.pack(*CancelBody(7, 0, group=1))
    send(rig, link, [wire.up(Up.CANCEL, cancel, 0, ann.key)])
    exchange.answer_all()
    assert (outcomes(bob), outcomes(ann)[-2:]) == ([(7, 0)], [(ROOM + 1, 0), (7, 9)])


def test_a_malformed_frame_in_the_backlog_spoils_nothing_before_it(rig, ann):
    exchange, refs = SlowExchange(rig), range(1, ROOM + 200)
    garbled = wire.up(Up.REQUEST, b"\xff", 1, ann.key)
    send(rig, ann.session, [*raw(ann, refs), garbled, b"\x03\x00\x00"])
    exchange.answer_all()
    assert len(rig.exchange.orders) == len(refs)


def test_cancel_on_disconnect_spares_what_another_client_has_waiting(rig, ann):
    leaving = rig.log_in(cancel_after_ms=100)
    leaving.buy(3100)
    exchange = SlowExchange(rig)
    with rig.together():
        calls = [ann.buy(3100) for _ in range(20)]
    leaving.leave()
    rig.wait(400)
    exchange.answer_all()
    assert ({call.error_no for call in calls}, ann.statuses[0]) == ({0}, "CANCELED")


def test_a_client_with_a_long_backlog_of_fresh_orders_is_not_taken_for_stale(rig, ann, monkeypatch):
    """A read is as large as the plain buffer, as asyncio's is. No order waits for over a second."""
    monkeypatch.setattr(session, "MAX_BUFFERED", 4 * len(raw(ann, [1])[0]))
    monkeypatch.setattr(session, "_SHORT_READ", 1)
    monkeypatch.setattr(connections, "_FRAMES_A_TURN", 1)
    exchange, refs, socket = SlowExchange(rig), count(1), deque()
    for _ in range(150):
        while len(ann.day.orders) + 40 >= (ref := next(refs)):
            socket += raw(ann, [ref])
        refs = count(ref)
        while socket and not ann.transport.is_paused:
            send(rig, ann.session, [socket.popleft() for _ in range(min(4, len(socket)))])
        exchange.answer(1, 25)
    assert {error_no for _, error_no in outcomes(ann)} == {0}


@pytest.mark.parametrize("seed", range(6))
def test_whatever_the_mix_of_paths_each_request_has_one_answer(rig, seed):
    """Odd seeds add faults, in which raw orders may be lost but never doubled or reordered."""
    dice, has_faults, refs = random.Random(seed), seed % 2, count(1)
    everybody = [rig.log_in(), rig.log_in(), rig.log_in("bob")]
    links, sent = [xtcp_connection(rig), xtcp_connection(rig)], {}
    for _ in range(150):
        who, roll = dice.choice(everybody), dice.random()
        if roll < 0.4:
            make_numbered_requests(rig, who, links, refs, dice)
        elif roll < 0.65 and who.is_trading:
            path, some = dice.randrange(4), [10**6 + next(refs) for _ in range(dice.randint(1, 9))]
            sent.setdefault((who, path), []).extend(some)
            if path == 3:
                datagram(rig, *raw(who, some))
            else:
                send(rig, [*links, who.session][path], raw(who, some))
        elif roll < 0.75:
            rig.exchange.steer(swallow=dice.randint(1, 2 * ROOM))
        elif roll < 0.83:
            rig.exchange.steer(release=True)
        elif roll < 0.95:
            rig.wait(dice.choice([1, 20, 100, 700, 2200]))
        elif has_faults:
            cause_a_fault(rig, who, refs, dice)
        links = [xtcp_connection(rig) if it.transport.is_closed else it for it in links]
        for link in links:
            send(rig, link, [wire.HEARTBEAT])
    rig.exchange.mend()
    for _ in range(12):
        rig.exchange.steer(swallow=0), rig.exchange.steer(release=True)
        rig.wait(300)
    for who in everybody:
        assert all(call.error_no is not None and call.error_no >= 0 for call in who.calls.values())
    for (who, _), some in sent.items():
        got = [it.order_ref for it in who.day.orders if it.order_ref in some]
        assert got == (sorted(set(got)) if has_faults else some)


def make_numbered_requests(rig, who, links, refs, dice):
    with rig.together():
        for _ in range(dice.randint(1, 5)):
            if (roll := dice.random()) < 0.55:
                who.buy(3000, order_ref=next(refs), group=dice.choice([0, 1]))
            elif roll < 0.7:
                who.quote(order_ref=next(refs), group=dice.choice([0, 2]))
            elif roll < 0.92:
                who.cancel(group=1, short_sys_id=max(1, next(refs) - dice.randint(0, 6)))
            else:
                who.ask(cancel_all={})
        if who.is_trading and dice.random() < 0.7:
            frames = who.talk.requests.take_fast(rig.now)
            for frame in dice.sample(frames, len(frames)) * dice.randint(1, 2):
                if (roll := dice.random()) < 0.4:
                    datagram(rig, frame)
                elif roll < 0.9:
                    send(rig, dice.choice(links), [frame])
            for _ in range(dice.randint(0, 4)):
                rig.step()


def cause_a_fault(rig, who, refs, dice):
    fault = dice.choice(["client", "cut", "mend", "crash", "crash and cut"])
    if fault == "client":
        who.transport.abort()
        rig.settle()
    elif fault == "mend":
        rig.exchange.mend()
    elif fault == "cut":
        rig.exchange.steer(release=True)
        rig.exchange.cut()
    else:
        rig.exchange.steer(swallow=0), rig.exchange.steer(release=True)
        rig.is_writing = False
        who.buy(3001, order_ref=next(refs), group=1)
        if fault == "crash and cut":
            rig.exchange.unreachable.add("oms")
        for connection in list(rig.counter.connections._roster.sessions):
            connection.transport.abort()
        rig.restart()
        rig.wait(2500)
