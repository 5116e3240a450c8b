"""What is stopped or cancelled while it is known to be unsent never leaves."""

import pytest

from tests.server.clients.test_paths import datagram
from tests.server.day import COPPER
from tests.server.rig import seat
from tests.server.seats.test_send_first import lose_the_primary
from tests.server.trader import order_body
from ydops.cluster.recovery import with_gap_record
from ydproto import wire
from ydproto.enums import AccountFlag, OrderType, SeatSelection
from ydproto.generated.request_pb2 import LAST, ChangeHeld, HeldOrder, Trigger
from ydproto.units import to_units
from ydproto.wire import Up
from ydserver.clients import session
from ydserver.seats import session as seat_session

both_modes = pytest.mark.parametrize("send_first", [False, True])


def call_off(rig, ann, how):
    if how == "cancel_all":
        return ann.ask(cancel_all={})
    if how == "stop and lift":
        rig.ydctl(account="ann", stop={})
        return rig.ydctl(account="ann", stop={"lift": True})
    request = {"stop": {"stop": {}}, "stop all": {"stop": {"everyone": True}}}
    return rig.ydctl(account="ann", **request.get(how, {"close_day": True}))


WAYS = ["cancel_all", "stop", "stop all", "stop and lift", "close_day"]


@both_modes
@pytest.mark.parametrize("how", WAYS)
def test_what_waits_for_a_seat_never_leaves(make_rig, send_first, how):
    rig = make_rig(trading={"send_first": send_first})
    ann = rig.log_in()
    rig.exchange.tick(3200, 3199, 3200)
    rig.exchange.cut()
    calls = [ann.buy(type=kind) for kind in OrderType] + [ann.quote()]
    answer = call_off(rig, ann, how)
    assert [call.error_no for call in calls] == [9] * 5
    assert (answer.error_no, answer.left, rig.state.day.live) == (0, 0, {})
    rig.wait(1500)
    rig.exchange.mend()
    assert rig.exchange.orders == []


@pytest.mark.parametrize("how", WAYS)
def test_what_waits_for_its_commit_never_leaves(make_rig, how):
    rig = make_rig(trading={"send_first": False})
    ann = rig.log_in()
    rig.is_writing = False
    calls = [ann.buy(), ann.buy(type=OrderType.FAK)]
    with rig.together():
        call_off(rig, ann, how)
    rig.is_writing = True
    rig.settle()
    assert ([call.error_no for call in calls], rig.exchange.orders) == ([9, 9], [])


def test_a_cancel_reaches_one_waiting_order_and_spares_the_rest(rig, ann, bob):
    rig.exchange.cut()
    first, second, other = ann.buy(3101), ann.buy(3102, group=1), bob.buy(3103)
    cancel = ann.cancel(group=1, short_sys_id=1)
    rig.exchange.mend()
    assert [it.error_no for it in (first, second, other, cancel)] == [0, 9, 0, 33]
    assert rig.exchange.prices == [3101, 3103]


@both_modes
def test_a_cancel_that_is_sent_with_its_order_or_quote_follows_it(make_rig, send_first):
    rig = make_rig(trading={"send_first": send_first})
    ann = rig.log_in()
    with rig.together():
        calls = [ann.buy(group=1), ann.cancel(group=1, short_sys_id=1)]
        calls += [ann.quote(group=2), ann.cancel_quote(group=2, short_sys_id=1)]
        calls += [ann.buy(type=OrderType.FAK, group=3), ann.cancel(group=3, short_sys_id=1)]
    assert [call.error_no for call in calls] == [0, 0, 0, 0, 0, 34]
    assert ann.statuses == ["CANCELED"] * 4
    assert not rig.counter.router.sessions["oms"]._following


@pytest.mark.parametrize("then", ["cancel_all", "stop and lift", "cancel", "logon"])
def test_such_an_order_is_still_called_off_by_what_comes_later(make_rig, then):
    rig = make_rig(trading={"send_first": False})
    ann = rig.log_in()
    rig.is_writing = False
    order, _ = ann.buy(group=1), ann.cancel(group=1, short_sys_id=1)
    rig.wait(seat_session.SENT_TOGETHER + 1)
    if then == "logon":
        rig.exchange.cut(), rig.exchange.mend()
    else:
        with rig.together():
            ann.cancel(group=1, short_sys_id=1) if then == "cancel" else call_off(rig, ann, then)
    rig.is_writing = True
    rig.settle()
    assert (order.error_no, rig.exchange.orders) == (9, [])


@both_modes
@pytest.mark.parametrize("kind", [OrderType.FAK, OrderType.MARKET])
def test_a_cancel_stops_an_unsent_order_whatever_its_type(make_rig, send_first, kind):
    rig = make_rig(trading={"send_first": send_first})
    ann = rig.log_in()
    rig.exchange.tick(3200, 3199, 3200)
    rig.exchange.cut()
    ann.buy(type=kind, group=1)
    cancel = ann.cancel(group=1, short_sys_id=1)
    rig.wait(1500)
    rig.exchange.mend()
    assert (rig.exchange.prices, ann.statuses, cancel.error_no) == ([], ["REJECTED"], 33)


@pytest.mark.parametrize("how", ["close_day", "cancel_all"])
def test_a_long_mass_cancel_stops_an_unsent_order_at_once(make_rig, how):
    rig = make_rig(trading={"send_first": False}, balance=to_units(10**8))
    ann, bob = rig.log_in(), rig.log_in("bob")
    with rig.together():
        for _ in range(1100):
            bob.buy(3000)
    rig.exchange.tick(3200, 3199, 3200)
    rig.is_writing = False
    ann.buy(3200)
    with rig.together():
        rig.ydctl(account="*", **{how: True if how == "close_day" else {}})
    rig.is_writing = True
    rig.settle()
    assert ann.statuses == ["REJECTED"]


def test_an_order_kept_back_for_a_commit_does_not_leave_after_its_cancel(make_rig):
    rig = make_rig(trading={"send_first": True})
    ann = rig.log_in()
    rig.exchange.tick(3200, 3199, 3200)
    rig.is_writing = False
    ann.buy(volume=0)  # a refusal, which holds later orders back until it commits
    ann.buy(group=1)
    rig.wait(seat_session.SENT_TOGETHER + 1)
    ann.cancel(group=1, short_sys_id=1)
    assert rig.exchange.orders == []
    rig.is_writing = True
    rig.settle()
    assert ann.statuses == ["REJECTED", "REJECTED"]


@both_modes
def test_cancel_all_reaches_an_order_that_waits_for_a_full_seat(make_rig, monkeypatch, send_first):
    monkeypatch.setattr(seat_session, "MAX_AT_EXCHANGE", 8)
    rig = make_rig(trading={"send_first": send_first})
    ann = rig.log_in()
    rig.exchange.tick(3200, 3199, 3200)
    rig.exchange.steer(swallow=8)
    for _ in range(8):
        ann.buy(3100)
    ann.buy(3200)
    assert rig.ydctl(account="ann", cancel_all={}).left == 0
    rig.wait(1000)
    rig.exchange.steer(release=True)
    assert (3200 in rig.exchange.prices, len(ann.day.trades)) == (False, 0)


def test_a_stop_after_a_restore_cancels_the_orders_that_are_found(make_rig):
    rig = make_rig()
    backup = list(rig.disk.batches)
    ann = rig.log_in()
    ann.buy(3100)
    ann.leave(), rig.crash()
    rig.disk = type(rig.disk)(list(with_gap_record(backup, 1000, "a")), promised=1000)
    rig.exchange.unreachable.add("oms")
    rig.restart()
    rig.wait(2500)
    assert rig.ydctl(account="ann", stop={}).left == 1
    rig.exchange.mend()
    rig.wait(3000)
    assert rig.log_in().statuses == ["CANCELED"]


# While an order that was sent first is in doubt


def leave_in_doubt(rig, ann, **terms):
    rig.is_writing = False
    order = ann.buy(**terms)
    lose_the_primary(rig)
    return order


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("how", ["cancel_all", "stop and lift"])
def test_a_mass_cancel_in_doubt_claims_nothing_and_cancels_the_order_once_it_is_found(
    rig, ann, how, restarts
):
    leave_in_doubt(rig, ann)
    if how == "cancel_all":
        answer = rig.log_in().ask(cancel_all={})
    else:
        answer = rig.ydctl(account="ann", stop={})
        rig.ydctl(account="ann", stop={"lift": True})
    assert (answer.error_no, answer.cancelled, answer.left) == (0, 0, 1)
    assert "not known here yet" in answer.reason and rig.ydctl(survey={}).overview.in_doubt
    if restarts:
        lose_the_primary(rig)
    rig.exchange.mend()
    assert ann.statuses == ["CANCELED"] and not rig.ydctl(survey={}).overview.in_doubt


def test_a_stop_that_was_lost_with_the_primary_does_not_wait_for_the_seat(rig, ann, admin):
    rig.is_writing = False
    ann.buy()
    stop = admin.ask(account="ann", stop={})
    lose_the_primary(rig)
    assert (stop.error_no, stop.left) == (0, 1)


def test_such_a_mass_cancel_spares_what_it_does_not_name_and_what_comes_after_it(rig, ann):
    leave_in_doubt(rig, ann, price=77_000, instrument=COPPER)
    rig.log_in().ask(cancel_all={"scope": {"product": "rb"}})
    rig.log_in("bob").ask(cancel_all={})
    rig.exchange.mend()
    leave_in_doubt(rig, ann)
    rig.exchange.mend()
    assert ann.statuses == ["QUEUING", "QUEUING"]


@pytest.mark.parametrize("was_placed", [True, False])
@pytest.mark.parametrize("path", ["tcp", "udp"])
def test_a_repeated_raw_order_of_a_group_waits_for_the_truth(make_rig, path, was_placed):
    rig = make_rig(flags=AccountFlag.RAW_PROTOCOL)
    ann = rig.log_in()

    def send():
        frame = wire.up(Up.ORDER, order_body(group=1), 0, ann.key)
        ann.send(frame) if path == "tcp" else datagram(rig, frame)
        rig.settle()

    rig.exchange.is_deaf, rig.is_writing = not was_placed, False
    send()
    lose_the_primary(rig)
    send()
    rig.wait(2500)
    assert ann.day.orders == []
    rig.exchange.is_deaf = False
    rig.exchange.mend()
    assert [order.error_no for order in ann.day.orders] == ([0, 83] if was_placed else [9])
    assert len(rig.exchange.orders) == was_placed


def test_a_cancel_by_reference_waits_for_an_order_in_doubt(rig, ann):
    leave_in_doubt(rig, ann, group=1)
    cancel = rig.log_in().cancel(group=1, short_sys_id=1)
    assert cancel.error_no is None
    rig.exchange.mend()
    assert (cancel.error_no, ann.statuses) == (0, ["CANCELED"])


# An order is as old as its frame


@both_modes
def test_orders_that_queue_behind_a_slow_exchange_do_not_leave_late(
    make_rig, monkeypatch, send_first
):
    monkeypatch.setattr(seat_session, "MAX_AT_EXCHANGE", 4)
    rig = make_rig(trading={"send_first": send_first})
    ann = rig.log_in()
    rig.exchange.steer(swallow=4)
    with rig.together():
        calls = [ann.buy(3100) for _ in range(200)]
    for _ in range(3):  # never so long at once that the seat would count as jammed
        rig.wait(1500)
        with rig.together():
            rig.exchange.steer(release=True), rig.exchange.steer(swallow=4)
    assert [call.error_no for call in calls] == [0] * 8 + [9] * 192
    assert len(rig.exchange.orders) == 8


def test_what_piled_up_while_reading_was_paused_is_as_old_as_the_pause(rig, ann, monkeypatch):
    monkeypatch.setattr(session, "MAX_BACKLOG", session.MAX_BUFFERED)
    it, heartbeats = ann.session, wire.HEARTBEAT * (session.MAX_BUFFERED // 8)

    def read(data, now, taken=0):
        it.received(data, now, now)
        while frames := it.frames(len(data), taken or now):
            frames.clear()
        return it.arrived_at

    assert [read(heartbeats, 10, taken=3000), read(heartbeats[:65536], 3000)] == [10, 10]
    assert [read(wire.HEARTBEAT, 3001), read(wire.HEARTBEAT, 3002)] == [10, 3002]
    # What comes after a lull is new, however the burst ended.
    assert [read(heartbeats, 4000), read(wire.HEARTBEAT, 6500)] == [4000, 6500]


# One account and the others


def test_a_full_seat_holds_up_no_login_no_cancel_and_no_other_account(make_rig, monkeypatch):
    monkeypatch.setattr(seat_session, "MAX_AT_EXCHANGE", 8)
    rig = make_rig(seats=[seat("x"), seat("y")])
    ann, bob = rig.log_in(), rig.log_in("bob")
    on_x, on_y = ({"seat_selection": SeatSelection.FIXED, "seat": n} for n in (0, 1))
    resting, stop = bob.buy(3100, **on_x), bob.hold(trigger=Trigger(watched=LAST, price=1))
    rig.exchange.steer("x", swallow=8)
    stuck = [ann.buy(3100, **on_x) for _ in range(9)]
    began, second = rig.now, rig.log_in()
    rig.exchange.tick(3200)
    calls = [bob.cancel(resting), bob.buy(**on_x), bob.buy(**on_y), second.buy(**on_y)]
    assert [call.error_no for call in calls] == [0] * 4 and stop.local_id
    assert stuck[-1].error_no is None and rig.now - began < 500
    rig.exchange.steer("x", release=True)
    assert [call.error_no for call in stuck] == [0] * 9


@pytest.mark.parametrize("asker", ["admin", "ydctl"])
def test_nobody_holds_or_alters_an_order_for_another_account(rig, ann, admin, asker):
    def ask(**request):
        return (admin.ask if asker == "admin" else rig.ydctl)(account="ann", **request).error_no

    trigger = Trigger(watched=LAST, price=to_units(3300))
    own = ann.hold(trigger=trigger)
    assert ask(hold=HeldOrder(hedge=1, volume=1, price=1, trigger={"on_open": True})) == 26
    actions = ChangeHeld.MODIFY, ChangeHeld.PAUSE, ChangeHeld.RESUME, ChangeHeld.REMOVE
    answers = [ask(change_held=ChangeHeld(id=own.id, action=it, volume=9)) for it in actions]
    assert (answers, rig.exchange.orders) == ([26, 0, 26, 0], [])


@both_modes
@pytest.mark.parametrize("kind", [OrderType.FAK, OrderType.MARKET])
def test_cancel_all_waits_for_an_order_on_its_way_that_it_cannot_cancel(make_rig, send_first, kind):
    rig = make_rig(trading={"send_first": send_first})
    ann = rig.log_in()
    rig.exchange.tick(3200, 3199, 3200)
    rig.exchange.steer(swallow=1)
    ann.buy(type=kind)
    cancel_all = ann.ask(cancel_all={})
    assert cancel_all.error_no is None
    rig.exchange.steer(release=True)
    assert (cancel_all.cancelled, cancel_all.left, ann.statuses) == (0, 0, ["ALL_TRADED"])


@pytest.mark.parametrize("from_checkpoint", [False, True])
def test_the_next_primary_answers_that_cancel_all(make_rig, from_checkpoint):
    rig = make_rig(trading={"send_first": False})
    ann = rig.log_in()
    rig.exchange.steer(swallow=1)
    order, cancel_all = ann.buy(type=OrderType.FAK), ann.ask(cancel_all={})
    rig.restart(from_checkpoint=from_checkpoint)
    assert (order.error_no, cancel_all.cancelled, cancel_all.left) == (9, 0, 0)


def test_an_order_that_grows_stale_while_the_seat_has_no_room_never_leaves(make_rig):
    rig = make_rig(trading={"send_first": False})
    exchange, ann = rig.exchange, rig.log_in("ann")
    rig.links["oms"].room = lambda: 0
    stale = ann.buy(3100)
    rig.wait(1500)
    fresh = [ann.buy(3101), ann.buy(3102)]
    rig.wait(1000)
    assert exchange.prices == []
    rig.links["oms"].room = lambda: 1
    rig.settle()
    assert [call.error_no for call in (stale, *fresh)] == [9, 0, 0]
    assert exchange.prices == [3101, 3102]
