"""The client's rules, with no I/O."""

import pytest

import ydapi
from tests.api.script import CLIENT, INSTRUMENTS, MEAL, REBAR, Script, requests_in
from ydapi import Connection, DisconnectReason, OrderFlag, OrderStatus, TradingStatus
from ydapi.model.events import MAX_UNNUMBERED
from ydapi.protocol.decoding import unanswered_order
from ydapi.protocol.encoding import OrderRefs
from ydproto import layouts, wire
from ydproto.generated.client_pb2 import Login, News, SeatInfo
from ydproto.generated.request_pb2 import Answer
from ydproto.generated.seat_pb2 import Segment, Tick
from ydproto.units import SCALE
from ydproto.wire import Down, Up

QUEUING, ALL_TRADED = OrderStatus.QUEUING, OrderStatus.ALL_TRADED


def kinds_of(script):
    return [getattr(event, "kind", None) for event in script.events()]


def test_a_first_start_a_resume_and_a_switch_have_yds_order():
    script = Script(told=1, market_data=False)
    script.tell()
    login, order = [Connection.CONNECTED, Connection.LOGGED_IN], None
    assert kinds_of(script) == [*login, Connection.READY_FOR_TRADING, order, Connection.CAUGHT_UP]

    script.state.disconnected("gone", DisconnectReason.READ_FAILED)
    script.log_in(notifications=2)
    script.tell(local_id=2)
    assert kinds_of(script) == [Connection.DISCONNECTED, *login, order, Connection.CAUGHT_UP]

    script.log_in(notifications=2, epoch=2)
    assert kinds_of(script) == [
        login[0],
        Connection.SERVER_SWITCHED,
        login[1],
        Connection.CAUGHT_UP,
    ]


@pytest.mark.parametrize(
    ("survives", "change", "cause"),
    [
        (False, {"epoch": 2}, "RecoverySiteCount is 0"),
        (True, {"trading_day": 20250313}, "20250313 has begun"),
        (True, {"fingerprint": b"g"}, "other start-of-day data"),
        (True, {"history_lost": "it was forced"}, "forced"),
    ],
)
def test_a_session_that_cannot_go_on_says_so_in_place_of_the_login(survives, change, cause):
    script = Script(survives)
    script.events()
    with pytest.raises(ydapi.ServerRestarted, match=cause):
        script.log_in(**change)
    assert kinds_of(script) == [Connection.CONNECTED, Connection.SERVER_RESTARTED]


def test_a_server_that_has_forgotten_an_answered_request_is_found_out():
    script = Script()
    script.tell(answers=script.ask())
    with pytest.raises(ydapi.ServerRestarted, match="lacks a request"):
        script.log_in(last_request=0)


def test_only_what_came_before_the_first_login_is_replayed():
    script = Script(told=1)
    script.tell()
    script.log_in(notifications=2, epoch=2)
    script.tell(status=OrderStatus.CANCELED, cancel_time=5)
    told = [
        (e.replayed, e.order.status, e.order.cancel_time) for e in script.events(ydapi.OrderEvent)
    ]
    assert told == [(True, QUEUING, 0), (False, OrderStatus.CANCELED, 5)]


def test_events_without_a_number_are_bounded_and_take_no_notification_with_them():
    script = Script()
    script.tell()
    for _ in range(MAX_UNNUMBERED + 5):
        script.state.tell(Connection.HEARTBEAT_WARNING)
    assert kinds_of(script) == [None] + [Connection.HEARTBEAT_WARNING] * MAX_UNNUMBERED


def test_an_answer_waits_for_the_trades_that_it_counts():
    script = Script()
    script.tell(answers=script.ask(), status=ALL_TRADED, traded=2)
    script.tell(Down.TRADE, volume=1, trade_id=1)
    assert script.answers == []
    script.tell(Down.TRADE, volume=1, trade_id=2)
    assert script.answers == [(1, script.day.orders[0], 0)]


def test_a_quote_is_answered_with_its_sides():
    script = Script()
    script.tell(Down.QUOTE, answers=script.ask(Up.QUOTE), bid_volume=2, ask_volume=2)
    script.tell(flag=OrderFlag.QUOTE_DERIVED)
    assert script.answers == []
    script.tell(flag=OrderFlag.QUOTE_DERIVED, local_id=2, direction=1, price=3210.0)
    [(_, quote, _)] = script.answers
    assert ([quote.bid_order, quote.ask_order], quote.finished) == (script.day.orders, False)


def test_orders_of_other_systems_are_told_apart_and_keep_their_place():
    script = Script()
    script.tell(local_id=5)
    for sys_id in (21, 22):
        script.tell(local_id=-1, order_ref=-1, sys_id=sys_id)
    script.tell(local_id=6)
    script.tell(local_id=-1, order_ref=-1, sys_id=21, traded=1)
    script.tell(Down.TRADE, local_id=-1, sys_id=21, volume=1)
    listed = [(order.local_id, order.traded) for order in script.day.orders]
    assert listed == [(5, 0), (-1, 1), (-1, 0), (6, 0)]


def test_a_busted_trade_leaves_the_books_and_its_correction_takes_its_place():
    script = Script()
    script.tell(status=ALL_TRADED, traded=2)
    script.tell(Down.TRADE, trade_id=1, commission=6.4)
    script.tell(Down.TRADE_BUSTED, trade_id=1, commission=6.4)
    ledger = script.day.ledger
    assert (script.day.trades, ledger.margin, ledger.commission_paid) == ([], 0, 0)
    script.tell(Down.TRADE, trade_id=2, corrects=1, volume=1, price=3100.0)
    assert [(trade.price, trade.is_correction) for trade in script.day.trades] == [(3100, True)]
    assert ledger.margin == 3100 * SCALE
    assert [event.busted.trade_id for event in script.events(ydapi.TradeBustedEvent)] == [1]


@pytest.mark.parametrize("is_accepted_first", [False, True])
def test_an_order_whose_caller_left_is_listed_once_and_filled_in(is_accepted_first):
    script = Script()
    request, body = script.ask(), layouts.OrderBody(REBAR, 0, 0, 1, 0, 3200, 2, 9, 0)
    script.day.list_unanswered(
        request, unanswered_order(layouts.ORDER.pack(*body), CLIENT, script.day.reference)
    )
    [left] = script.day.orders
    assert (left.order_ref, left.exchange, left.status) == (9, "SHFE", OrderStatus.ACCEPTED)
    script.tell(local_id=2, order_ref=1)
    if is_accepted_first:
        script.tell(order_ref=9, session=CLIENT, status=OrderStatus.ACCEPTED, sys_id=-1)
    script.tell(order_ref=9, session=CLIENT, answers=request)
    assert [order.order_ref for order in script.day.orders] == [9, 1]
    assert (script.day.orders[0], left.status, left.sys_id) == (left, QUEUING, 11)


@pytest.mark.parametrize("has_caller_left", [False, True])
def test_an_order_that_a_failover_lost_ends_rejected_under_its_own_reference(has_caller_left):
    script, body = Script(), layouts.OrderBody(REBAR, 0, 0, 1, 0, 3200, 2, 7, 0)
    request = script.state.request(Up.ORDER, layouts.ORDER.pack(*body), 0)
    script.state.take_output(0)
    if has_caller_left:
        script.day.list_unanswered(
            request, unanswered_order(layouts.ORDER.pack(*body), CLIENT, script.day.reference)
        )
    left = list(script.day.orders)
    script.log_in(epoch=2, last_request=1, notifications=1)
    news = News(request=request, answer=Answer(error_no=9)).SerializeToString()
    script.state.receive(wire.DOWN_HEADER.pack(16 + len(news), CLIENT, Down.NEWS, 1, 0) + news)
    script.tell(order_ref=8)
    lost, later = script.day.orders
    assert (lost.order_ref, lost.status, lost.error_no) == (7, OrderStatus.REJECTED, 9)
    assert (script.answers, left, later.order_ref) == ([(1, lost, 9)], [lost] * has_caller_left, 8)
    told = script.events(ydapi.OrderEvent)
    assert [(e.number, e.order.order_ref, e.order.error_no) for e in told] == [(1, 7, 9), (2, 8, 0)]


def test_a_resume_names_the_last_request_that_ever_left():
    script = Script()
    for _ in range(2):
        script.ask()
    script.log_in(last_request=0)
    script.state.request(Up.ORDER, b"", 0)
    assert Login.FromString(script.state.login_frame()[wire.HEADER_SIZE :]).resume.last_sent == 2


def test_tcp_carries_first_whatever_went_another_way_and_has_no_answer():
    script = Script()
    outbox = script.state.requests
    for now in (0, 0, 20):
        outbox.add(Up.ORDER, b"", now)
        assert len(outbox.take_fast(now)) == 1
    script.tell(answers=1)
    assert requests_in(outbox.take_overdue(24)) == []
    assert requests_in(outbox.take_overdue(25)) == [(2, 25)]
    outbox.add(Up.REQUEST, b"", 31)
    assert outbox.take_fast(31) == []
    assert requests_in(outbox.take_all(31)) == [(3, 11), (4, None)]
    assert not outbox.has_unconfirmed

    script.log_in(last_request=2, notifications=1)
    assert requests_in(script.state.take_output(100)) == [(3, 80), (4, 69)]


def test_no_more_goes_by_udp_than_the_server_would_hold():
    outbox = Script().state.requests
    for _ in range(wire.EARLY_REQUESTS):
        outbox.add(Up.ORDER, b"", 0)
    assert len(outbox.take_fast(0)) == wire.EARLY_REQUESTS
    outbox.add(Up.ORDER, b"", 0)
    assert outbox.take_fast(0) == []


def test_references_can_carry_a_programs_mark():
    refs = OrderRefs(lambda: {2**31 - 512 + 3})
    refs.set_rule(8, 3)
    assert (refs.next(0), refs.next(1)) == (259, 1)
    refs.note(0, 2**31 - 1)
    assert refs.next(0) == 2**31 - 768 + 3


def test_a_slow_reader_gets_only_the_latest_tick_of_what_it_asked_for():
    script = Script()
    script.market.subscribe([REBAR])
    for last in (1, 2, 3):
        script.publish(
            ticks=[Tick(instrument=name, last=last * SCALE) for name in ("rb2505", "m2505")]
        )
    assert [(t.instrument, t.last, t.bid) for t in script.events(ydapi.Tick)] == [
        ("rb2505", 3, None)
    ]


@pytest.mark.parametrize(
    ("mode", "subscribed", "profit"),
    [("auto", [REBAR], 200), ("subscribeOnly", [REBAR], 0), ("off", [], 0)],
)
def test_recalc_mode_says_who_subscribes_and_who_revalues(mode, subscribed, profit):
    script = Script(recalc_mode=mode)
    script.tell(status=ALL_TRADED, traded=2)
    script.tell(Down.TRADE)
    assert [ref for each in script.market.take_subscriptions() for ref in each.add] == subscribed
    script.publish(ticks=[Tick(instrument="rb2505", last=3210 * SCALE, volume=1)])
    assert script.day.ledger.position_profit == profit * SCALE
    script.market.recalculate()
    assert script.day.ledger.position_profit == 200 * SCALE


def test_an_options_underlying_is_followed_and_a_new_login_subscribes_again():
    script, option = Script(), next(each.ref for each in INSTRUMENTS if each.options_type)
    script.tell(instrument=option, price=60.0)
    for _ in range(2):
        assert [list(each.add) for each in script.market.take_subscriptions()] == [[MEAL, option]]
        assert not script.market.is_current
        script.publish(subscribed=1)
        assert script.market.is_current
        script.log_in(notifications=1)


def test_a_wider_status_replaces_the_narrower_and_a_repeat_is_no_event():
    script = Script()
    segments = [Segment(exchange="SHFE", status=1), Segment(exchange="SHFE", instrument="rb2505")]
    for _ in range(2):
        script.publish(segments=segments, seats=[SeatInfo(exchange="SHFE", up=True)])
    assert len(script.events(ydapi.Segment | ydapi.Seat)) == 3
    assert [script.market.status(ref) for ref in (REBAR, 1, MEAL)] == [0, 1, 0]
    script.publish(segments=[Segment(exchange="SHFE", status=TradingStatus.AUCTION)])
    assert script.market.status(REBAR) == TradingStatus.AUCTION
