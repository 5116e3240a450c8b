"""Orders that reached the exchange, and whose records were lost with their primary."""

import pytest

from tests.server.day import from_yesterday
from ydproto.enums import AccountFlag, Offset, OrderType
from ydproto.errors import ErrorNo
from ydproto.units import to_units


def lose_the_primary(rig):
    rig.exchange.unreachable.add("oms")
    rig.restart()
    rig.wait(2500)


def test_a_recovered_order_keeps_its_request_its_reference_and_its_group(rig, ann):
    rig.is_writing = False
    order = ann.buy(order_ref=7, group=3, user_ref=11)
    assert (rig.exchange.prices, ann.frames) == ([3200], [])
    rig.restart(after=60_000)
    assert (order.error_no, order.order_ref, rig.exchange.prices) == (0, 7, [3200])
    assert ann.buy(order_ref=7, group=3).error_no == 83
    assert ann.cancel(group=3, short_sys_id=7).error_no == 0


@pytest.mark.parametrize("first", ["rejection", "cancel", "deposit", "quote"])
def test_no_order_leaves_behind_a_record_that_could_not_be_read_back(rig, ann, first):
    resting = ann.buy(3100)
    rig.is_writing = False
    with rig.together():
        {
            "rejection": lambda: ann.buy(volume=0),
            "cancel": lambda: ann.cancel(resting),
            "deposit": lambda: rig.ydctl(account="ann", alter_money={"type": 1, "amount": 10_000}),
            "quote": ann.quote,
        }[first]()
        ann.buy()
    assert rig.exchange.prices == [3100]
    rig.is_writing = True
    rig.settle()
    assert rig.exchange.prices[-1] == 3200


def test_a_recovered_order_is_booked_though_it_would_now_fail_its_checks(rig, ann):
    rig.is_writing = False
    order = ann.buy()
    lose_the_primary(rig)
    rig.ydctl(account="ann", set_right={"right": 2})
    other = rig.log_in("bob").buy()
    assert (other.error_no, order.error_no) == (9, None)
    rig.exchange.mend()
    assert (order.error_no, rig.ledger().margin) == (0, to_units(3200))
    assert other.local_id > order.local_id


@pytest.mark.parametrize("kind", [0, 4, 8])
def test_no_money_leaves_while_an_unknown_order_may_be_using_it(rig, ann, kind):
    everything = {"type": kind, "amount": rig.ledger().usable if kind else 1}
    rig.is_writing = False
    ann.buy()
    lose_the_primary(rig)
    assert rig.ydctl(account="ann", alter_money=everything).error_no == ErrorNo.NOT_PROPER_TIME
    assert rig.ydctl(account="ann", alter_money={"type": 1, "amount": 10_000}).error_no == 0
    rig.exchange.mend()
    assert rig.ydctl(account="ann", alter_money=everything).error_no == ErrorNo.MONEY_USAGE_TOO_LOW


@pytest.mark.parametrize("stop", [{"stop": {}}, {"stop": {"everyone": True}}, {"close_day": True}])
def test_what_was_stopped_meanwhile_is_cancelled_once_as_it_is_recovered(rig, ann, stop):
    rig.is_writing = False
    for _ in range(5):
        ann.buy()
    ann.buy(type=OrderType.FAK)
    lose_the_primary(rig)
    rig.ydctl(account="ann", **stop)
    rig.exchange.mend()
    assert (ann.statuses, rig.state.last_serial) == (["CANCELED"] * 6, 6 + 5)


def test_an_overtaken_order_is_rejected_and_is_still_booked_if_it_turns_up(rig, ann, bob):
    rig.exchange.steer(swallow=1)
    rig.is_writing = False
    lost, placed = ann.buy(3201, 2), ann.buy(3100)
    rig.restart()
    assert (lost.error_no, placed.error_no, rig.exchange.prices) == (9, 0, [3100])
    rig.exchange.steer(release=True)
    bob.sell(3201)
    late = ann.day.orders[-1]
    assert (late.order_ref, late.traded, len(ann.day.trades)) == (-1, 1, 1)
    assert (ann.cancel(late).error_no, list(rig.state.day.live)) == (0, [placed.local_id])


def test_an_emergency_close_freezes_nothing_until_the_exchange_has_it(make_rig):
    rig = make_rig(from_yesterday(0, 2), flags=AccountFlag(32))
    ann = rig.log_in()
    rig.exchange.steer(swallow=2)
    calls = [ann.sell(volume=lots, offset=Offset.CLOSE_YESTERDAY) for lots in (2, 2, 3, 1, 2)]
    assert [call.error_no for call in calls] == [None, None, 1, 0, 1]
    rig.exchange.steer(release=False)
    rig.restart(after=5000)
    assert [call.error_no for call in calls[:2]] == [9, 9]
