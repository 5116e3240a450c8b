"""Very many working orders and long days. Work is counted, never timed."""

import gc
import pickle
import sys
from collections import deque
from contextlib import contextmanager

import pytest

from tests.server.day import CALL
from tests.server.rig import seat
from tests.server.trading.test_admin import DOUBLE_MARGIN
from ydproto.enums import Offset, OrderType, TradingStatus
from ydproto.generated.request_pb2 import DAY_CLOSING, DAY_ENDED, LAST, Trigger
from ydproto.units import to_units
from ydserver import timed_tasks
from ydserver.clients import snapshot
from ydserver.clients.login import Logins
from ydserver.flow import checkpoints, notifications
from ydserver.seats import session as seat_session
from ydserver.trading import live, mass_cancel

RICH = {"balance": to_units(10**9)}
AT_3300 = Trigger(watched=LAST, price=to_units(3300))


@pytest.fixture
def small_steps(monkeypatch):
    """So that a hundred orders are very many."""
    monkeypatch.setattr(mass_cancel, "AT_ONCE", 4)
    monkeypatch.setattr(snapshot, "AT_ONCE", 4)
    monkeypatch.setattr(timed_tasks, "_OLDEST", 8)
    monkeypatch.setattr(seat_session, "_SEND_AT_ONCE", 8)
    monkeypatch.setattr(seat_session, "MAX_OWN_CANCELS_AT_EXCHANGE", 8)


def work(rig, trader, count, conditional=0):
    with rig.together():
        for _ in range(count):
            trader.buy(3000)
        for _ in range(conditional):
            trader.hold(trigger=AT_3300)


@contextmanager
def turns_counted(rig, monkeypatch):
    """The lines of Python that the server runs in each call from its event loop."""
    turns = []

    def count(frame, event, argument):
        turns[-1] += 1
        return count

    def counted(call):
        def turn(*arguments):
            turns.append(0)
            before = sys.gettrace()
            sys.settrace(count)
            try:
                return call(*arguments)
            finally:
                sys.settrace(before)

        return turn

    with monkeypatch.context() as patch:
        for owner, name in ((rig, "turn"), (rig.counter.admin, "administer"), (Logins, "_join")):
            patch.setattr(owner, name, counted(getattr(owner, name)))
        yield turns


def cancel_all(rig, ann, count):
    answer = ann.ask(cancel_all={"held": True, "direction": 0})
    assert (answer.cancelled, rig.state.day.live, ann.waiting_conditionals()) == (count, {}, [])


def kill_switch(rig, ann, count):
    assert rig.ydctl(stop={"everyone": True}).cancelled == count
    assert (rig.state.day.live, ann.waiting_conditionals()) == ({}, [])


def absence(rig, ann, count):
    ann.leave()
    rig.wait(300)
    assert not rig.state.day.live


def day_close(rig, ann, count):
    rig.exchange.set_status(TradingStatus.NO_TRADING)  # so it is left to expire them
    rig.ydctl(close_day=True)
    assert len(rig.state.day.live) == count
    rig.ydctl(end_day={})
    assert (rig.state.day.stage, rig.state.day.live, ann.waiting_conditionals()) == (
        DAY_ENDED,
        {},
        [],
    )


def failover_in_a_mass_cancel(rig, ann, count):
    rig.exchange.cut()
    rig.ydctl(stop={"everyone": True})
    rig.wait(200)
    assert rig.ydctl(survey={}).overview.unanswered == count
    rig.exchange.mend()
    assert not rig.state.day.live


def quick_login(rig, ann, count):
    assert len(rig.log_in(quick=True).day.orders) == count


@pytest.mark.parametrize(
    "story", [cancel_all, kill_switch, absence, day_close, failover_in_a_mass_cancel, quick_login]
)
def test_no_turn_grows_with_the_working_orders(make_rig, monkeypatch, small_steps, story):
    def longest_turn(count):
        rig = make_rig(**RICH)
        ann = rig.log_in(cancel_after_ms=100)
        work(rig, ann, count, conditional=count)
        rig.wait(5000)
        rig.exchange.tick(3200)
        with turns_counted(rig, monkeypatch) as turns:
            story(rig, ann, count)
        return max(turns)

    monkeypatch.setattr(
        notifications, "PAGE", 10**6
    )  # reading a page is bounded, but not this small
    assert longest_turn(240) <= 1.1 * longest_turn(40)


@pytest.mark.parametrize("change", [{"update_margin": DOUBLE_MARGIN}, {"set_right": {"right": 1}}])
def test_a_change_for_everybody_reaches_the_ledgers_a_few_at_a_time(make_rig, monkeypatch, change):
    monkeypatch.setattr("ydserver.trading.state.INSTRUMENTS_AT_ONCE", 2)
    rig = make_rig(**RICH)
    for name in "cdefgh":
        rig.ydctl(account=name, set_account={"create": True, "password": "x", "balance": 10**12})
    traders, last = rig.state.day.traders, rig.log_in("h", password="x")
    last.buy()

    def taken():
        return sum(trader._taken for trader in traders)

    with rig.together():
        rig.ydctl(account="*", **change)
        assert taken() <= 1
        rig.step()
        assert 0 < taken() < len(traders) / 2
        later = last.buy()
        last.step()
        rig.step()
    rig.wait(1000)
    assert taken() == len(traders)
    expected = (10, to_units(3200)) if "set_right" in change else (0, to_units(4 * 3200))
    assert (later.error_no, rig.ledger(len(traders) - 1).margin) == expected


def test_a_quick_login_costs_the_same_late_in_a_busy_day(make_rig, monkeypatch):
    rig = make_rig(**RICH)
    ann, bob = rig.log_in(), rig.log_in("bob")

    def cost_after(rounds):
        for _ in range(rounds):
            ann.buy(), bob.sell()
            ann.sell(offset=Offset.CLOSE_TODAY), bob.buy(offset=Offset.CLOSE_TODAY)
        with turns_counted(rig, monkeypatch) as turns:
            quick = rig.log_in(quick=True)
        quick.leave()
        return sum(turns), len(quick.frames)

    monkeypatch.setattr("ydbooks.money.trades.MAX_CLOSED", 4)
    cost_after(0)  # the first login of all prepares the static data
    (early, _), (late, replayed) = cost_after(5), cost_after(100)
    assert (late <= 1.1 * early, replayed) == (True, 0)


def begin(rig, trader, **request):
    """Within `together`: the request is decided and committed, and no more."""
    call = trader.ask(**request)
    trader.step()
    rig.step()
    rig.step()
    assert rig.state.day.mass_cancels
    return call


@pytest.mark.parametrize("from_checkpoint", [False, True])
def test_a_new_primary_goes_on_with_a_long_mass_cancel(make_rig, small_steps, from_checkpoint):
    rig = make_rig(**RICH)
    ann = rig.log_in()
    for number in range(3):
        work(rig, ann, 11 + number)
        ann.quote(instrument=CALL + number)
    working = len(rig.state.day.live) - len(rig.state.day.quotes)
    with rig.together():
        answer = begin(rig, ann, cancel_all={})
        later = ann.buy(3001)
        rig.turn()
        rig.disk.write(rig.log.take_writes())
        saved = pickle.loads(pickle.dumps(rig.counter.flow.saved()))
        assert saved.state.day.mass_cancels
        rig.crash()
    rig.restart(saved=saved if from_checkpoint else None)
    assert (answer.cancelled, answer.left) == (working, 0)
    assert list(rig.state.day.live) == [later.local_id]


def test_what_follows_a_long_cancel_all_waits_for_it_and_others_do_not(make_rig, small_steps):
    rig = make_rig(**RICH)
    ann, bob = rig.log_in(), rig.log_in("bob")
    work(rig, ann, 100)
    with rig.together():
        begin(rig, ann, cancel_all={})
        own, others = ann.buy(3001), bob.buy(3002)
        while others.error_no is None:
            rig.step()
        assert rig.state.day.mass_cancels and rig.state.day.orders == 101
    assert (own.error_no, len(rig.state.day.live)) == (0, 2)


def test_a_trader_cannot_pile_up_mass_cancels_or_hold_up_the_kill_switch(
    make_rig, monkeypatch, small_steps
):
    monkeypatch.setattr(mass_cancel, "MAX_MASS_CANCELS", 2)
    rig = make_rig(**RICH)
    logins, bob = [rig.log_in() for _ in range(3)], rig.log_in("bob")
    work(rig, logins[0], 100)
    work(rig, bob, 60)
    with rig.together():
        calls = [begin(rig, each, cancel_all={"direction": 1}) for each in logins]
        rig.ydctl(account="bob", stop={})
        while len(rig.state.day.mass_cancels) == 3:
            rig.step()
        assert [len(walk.orders) > 50 for walk in rig.state.day.mass_cancels] == [True, True]
    assert [call.error_no for call in calls] == [0, 0, 89]


def test_a_client_that_comes_and_goes_cannot_pile_up_mass_cancels(
    make_rig, monkeypatch, small_steps
):
    monkeypatch.setattr(timed_tasks, "MAX_MASS_CANCELS", 1)
    rig = make_rig(**RICH)
    work(rig, rig.log_in(), 200)
    fickle, most = rig.log_in(cancel_after_ms=0), 0
    with rig.together():
        for turn in range(40):
            fickle.come_back() if turn // 5 % 2 else fickle.leave()
            rig.now += 50
            rig.step()
            most = max(most, len(rig.state.day.mass_cancels))
    assert (most, len(rig.state.day.live)) == (2, 200)


def test_a_seat_that_is_down_does_not_hold_up_the_mass_cancel_of_another(make_rig, small_steps):
    rig = make_rig(seats=[seat("x"), seat("y")], **RICH)
    work(rig, rig.log_in(), 60)
    rig.exchange.cut("x")
    rig.ydctl(stop={"everyone": True})
    assert [order.seat for order in rig.state.day.live.values()] == ["x"] * 30
    rig.exchange.mend("x")
    assert not rig.state.day.live


def test_a_seat_that_opens_and_drops_gives_up_no_order_of_another(make_rig, small_steps):
    rig = make_rig(seats=[seat("x"), seat("y")], **RICH)
    ann = rig.log_in()
    rig.exchange.cut("x")
    rig.exchange.steer("y", swallow=30)
    work(rig, ann, 30)
    rig.wait(2500)
    with rig.together():
        rig.exchange.mend("x")
        while not rig.counter.router.is_open("x"):
            rig.step()
        rig.exchange.cut("x")
    rig.exchange.steer("y", release=True)
    assert (ann.statuses, len(rig.exchange.orders)) == (["QUEUING"] * 30, 30)


def test_the_day_has_not_ended_until_its_last_order_has_expired(make_rig, small_steps):
    rig = make_rig(**RICH)
    ann = rig.log_in()
    work(rig, ann, 40)
    rig.exchange.set_status(TradingStatus.NO_TRADING)
    with rig.together():
        rig.ydctl(close_day=True)
        rig.ydctl(end_day={})
        assert not rig.state.day.is_ending
    with rig.together():
        rig.ydctl(end_day={"prices": {"rb2505": 1}})
        rig.ydctl(end_day={"prices": {"rb2505": 2}})
        rig.step()
        assert rig.state.day.stage == DAY_CLOSING
        rig.crash()
    rig.restart()
    assert (rig.state.day.stage, rig.state.day.settlement[0]) == (DAY_ENDED, 1)
    assert ann.statuses == ["CANCELED"] * 40


def test_a_quick_login_is_right_though_the_account_trades_meanwhile(make_rig, monkeypatch):
    monkeypatch.setattr(snapshot, "AT_ONCE", 1)
    rig = make_rig(**RICH)
    ann, bob = rig.log_in(), rig.log_in("bob")
    work(rig, ann, 20, conditional=20)
    last, _, quote = ann.buy(3100, 2), ann.buy(3101), ann.quote()
    with rig.together():
        quick, second = rig.log_in(quick=True), rig.log_in(quick=True)
        while not rig.counter.flow.before_apply:
            rig.step()
        bob.sell(3100, 2), bob.sell(50, instrument=CALL), ann.buy(3002)
        bob.step()
        ann.cancel(last), ann.cancel_quote(quote), ann.ask(cancel_all={"held": True, "group": 0})
        while rig.state.day.traders[0].live:
            rig.step()
        assert not quick.is_trading and second.session.account < 0
    rig.wait(100)
    assert (quick.statuses, len(quick.day.trades)) == (ann.statuses, 3)
    assert (second.is_trading, second.statuses) == (True, [])


@pytest.mark.parametrize(("is_behind", "expected"), [(False, 40), (True, 2)])
def test_a_node_that_catches_up_makes_few_checkpoints(
    rig, tmp_path, monkeypatch, is_behind, expected
):
    def refused_fork():
        forks.append(rig.state.seq)
        raise OSError

    forks, first = [], rig.state.seq
    saver = checkpoints.Checkpoints(tmp_path, rig.counter.flow, rig.log)
    with monkeypatch.context() as patch:
        patch.setattr("os.fork", refused_fork)
        patch.setattr(type(rig.counter.flow), "is_behind", is_behind)
        for step in range(1, 41):
            patch.setattr(rig.state, "seq", first + step * checkpoints.EVERY)
            saver.begin_if_due()
    assert len(forks) == expected


def test_memory_does_not_grow_with_finished_orders_or_trades(make_rig, monkeypatch):
    monkeypatch.setattr(live, "FINISHED_REMEMBERED", 8)
    monkeypatch.setattr("ydbooks.money.trades.MAX_CLOSED", 4)
    monkeypatch.setattr(notifications, "PAGE", 2)
    rig = make_rig(**RICH)
    ann, bob, refs = rig.log_in(), rig.log_in("bob"), iter(range(1, 10**6))

    def size_after(rounds):
        for _ in range(rounds):
            ann.hold(trigger=AT_3300)
            ann.buy(group=1, order_ref=next(refs)), bob.sell(), ann.buy(volume=0)
            ann.sell(offset=Offset.CLOSE_TODAY), bob.buy(offset=Offset.CLOSE_TODAY)
            ann.buy(type=OrderType.FAK), ann.quote(), ann.ask(cancel_all={"held": True})
        return items_in(
            rig.counter,
            skip=(rig, rig.log, rig.disk.pages, rig.links["oms"], ann.transport, bob.transport),
        )

    assert size_after(16) >= size_after(64)
    assert len(ann.day.trades) == 2 * 80


def items_in(root, skip):
    """Of every container that can be reached from it."""
    seen, todo, count = set(map(id, skip)), [root], 0
    while todo:
        it = todo.pop()
        if id(it) in seen or isinstance(it, (type, type(sys), type(items_in), int, str, bytes)):
            continue
        seen.add(id(it))
        count += len(it) if isinstance(it, (dict, list, set, deque)) else 0
        todo += gc.get_referents(it)
    return count
