"""Order groups, OrderRef rules, and the ways in which a cancel names its order."""

import pytest

from tests.server.day import SUGAR
from ydproto.enums import AccountFlag, RefControl


def test_group_0_takes_any_reference(ann):
    assert [ann.buy(order_ref=ref).error_no for ref in (5, 5, 2, 0, -1)] == [0] * 5


def test_references_in_a_group_must_rise_and_the_rejection_names_the_highest(ann, bob):
    calls = [ann.buy(order_ref=ref, group=1) for ref in (5, 5, 4, 9)]
    assert [(it.error_no, it.max_order_ref) for it in calls] == [(0, 0), (83, 5), (83, 5), (0, 0)]
    assert ann.buy(order_ref=1, group=2).error_no == bob.buy(order_ref=1, group=1).error_no == 0


def test_a_reference_may_have_to_be_the_very_next(ann):
    strict = {"group": 63, "group_control": RefControl.INCREASE_ONE}
    assert [ann.buy(order_ref=ref, **strict).error_no for ref in (2, 1, 3, 2)] == [83, 0, 83, 0]


def test_there_are_64_groups(ann):
    assert ann.buy(group=64).error_no == ann.cancel(group=64).error_no == 84


@pytest.mark.parametrize("from_checkpoint", [False, True])
def test_the_highest_references_count_rejections_and_survive_a_restart(rig, ann, from_checkpoint):
    ann.buy(order_ref=9, volume=0)
    ann.buy(order_ref=4)
    ann.quote(order_ref=7, group=3)
    ann.buy(order_ref=99, group=3, group_control=RefControl.INCREASE_ONE)
    ann.buy(order_ref=99, group=64)
    rig.restart(from_checkpoint=from_checkpoint)
    assert ann.talk.login.max_order_refs == rig.log_in().talk.login.max_order_refs == {0: 9, 3: 7}
    assert ann.buy(order_ref=7, group=3).error_no == 83


def test_an_account_may_have_each_clients_references_checked(make_rig):
    rig = make_rig(flags=AccountFlag.ORDER_REF_CHECK)
    first, second = rig.log_in(), rig.log_in()
    assert [first.buy(order_ref=ref).error_no for ref in (5, 5)] == [0, 78]
    rig.restart()
    assert (first.buy(order_ref=5).error_no, second.buy(order_ref=1).error_no) == (78, 0)


def test_a_cancel_is_answered_by_the_cancelled_order(ann):
    ann.cancel(ann.buy())
    assert ann.news() == ["QUEUING 0, answers 1", "CANCELED 0, answers 2"]


@pytest.mark.parametrize("terms", [{}, {"instrument": SUGAR, "price": 5900}])
def test_a_cancel_by_reference_needs_no_reply_first(rig, ann, terms):
    with rig.together():
        ann.buy(group=4, order_ref=8, **terms)
        ann.cancel(group=4, short_sys_id=8)
    assert ann.news() == ["QUEUING 0, answers 1", "CANCELED 0, answers 2"]


def test_a_failed_cancel_by_reference_echoes_it(ann, bob):
    ann.buy(group=4, order_ref=8)
    assert bob.cancel(group=4, short_sys_id=8).error_no == 31
    assert [ann.cancel(group=4, short_sys_id=ref).error_no for ref in (9, 8, 8)] == [31, 0, 33]
    failed = ann.notices()[-1]
    assert (failed.group, failed.order_ref) == (4, 8)


def test_another_client_of_the_account_can_cancel_and_each_gets_its_own_answer(rig, ann):
    order = ann.buy()
    other = rig.log_in()
    assert (other.cancel(order).error_no, ann.statuses) == (0, ["CANCELED"])


def test_the_short_id_names_the_order_only_when_the_long_one_is_zero(ann):
    first, second = ann.buy(), ann.buy()
    ann.cancel(first, short_sys_id=second.sys_id)
    assert ann.statuses == ["CANCELED", "QUEUING"]
    ann.cancel(first, short_sys_id=second.sys_id, sys_id=0)
    assert ann.statuses == ["CANCELED", "CANCELED"]


@pytest.mark.parametrize(
    ("changes", "error_no"),
    [
        ({"flag": 4}, 29),
        ({"seat_selection": 3}, 29),
        ({"sys_id": 99}, 31),
        ({"sys_id": -(2**63)}, 31),
        ({"exchange_ref": -1}, 31),
    ],
)
def test_a_wrong_cancel_fails_at_once_and_echoes_its_key(ann, changes, error_no):
    order = ann.buy()
    ann.cancel(order, **changes)
    failed = ann.notices()[-1]
    assert (failed.error_no, failed.sys_id) == (error_no, changes.get("sys_id", order.sys_id))
    assert ann.statuses == ["QUEUING"]


def test_an_account_neither_sees_nor_cancels_anothers_order(ann, bob):
    assert bob.cancel(ann.buy()).error_no == 32
    assert (ann.news(), bob.news()) == (["QUEUING 0, answers 1"], ["not cancelled 32, answers 1"])


def test_a_cancel_waits_for_its_seat_however_long_and_over_a_restart(rig, exchange, ann):
    order = ann.buy()
    exchange.cut()
    cancel = ann.cancel(order)
    rig.restart(after=60_000)
    assert cancel.error_no is None
    exchange.mend()
    assert (cancel.error_no, ann.statuses) == (0, ["CANCELED"])
