"""An order's life, and its cancels, as the client is told them."""

import pytest

from tests.trading.core import order_body, snapshot
from tests.trading.day import MEAL
from ydproto import wire
from ydproto.enums import OrderStatus, OrderType
from ydproto.errors import SetupError
from ydproto.generated.flow_pb2 import Record
from ydproto.generated.seat_pb2 import Report
from ydserver.trading.reports import decide_report
from ydserver.trading.requests import MAX_CANCELS_WAITING, decide_cancel, decide_order, never_placed

ACCEPTED, QUEUING, CANCELED, ALL_TRADED, REJECTED = OrderStatus


def test_a_limit_order_is_answered_by_the_exchange_and_fills_in_two_parts(core):
    order = core.buy(3500, 3)
    assert core.news() == []
    core.queue(order)
    core.queue(order, traded=1)
    core.trade(order, 3499, 1)
    core.end(order, ALL_TRADED, 3)
    core.trade(order, 3500, 2)
    assert core.news() == [
        "QUEUING 0, answers 1",
        "QUEUING 1",
        "trade 1 at 3499",
        "ALL_TRADED 3",
        "trade 2 at 3500",
    ]
    assert not core.state.live


def test_notices_carry_the_clients_references_and_the_exchanges_ids(core):
    order = core.sell(3501, 2, instrument=MEAL, order_ref=77, user_ref=-5)
    told = {"sys_id": 2**32 + 12, "volume": 2}
    core.report(order, status=ALL_TRADED, time=57_600_500, **told)
    core.report(order, Report.TRADE, price=3502 * 10**6, trade_id=31, time=57_601_250, **told)
    assert core.notices() == [
        (MEAL, 1, 0, 1, 3501, 2, 77, 0, 0, 1, 12, 3, 2, 57_600, 1, -5, 1, 57_600_500, 2**32 + 12),
        (MEAL, 1, 0, 1, 31, 12, 3502, 2, 57_601, 8.004, 1, 77, 57_601_250, 2**32 + 12, 31),
    ]


@pytest.mark.parametrize("kind", [OrderType.FAK, OrderType.MARKET])
def test_an_immediate_order_keeps_what_filled_and_frees_the_rest(core, kind):
    order = core.buy(3500, 5, type=kind)
    core.end(order, CANCELED, traded=2)
    core.trade(order, 3500, 2)
    assert core.news() == ["CANCELED 2, answers 1", "trade 2 at 3500"]
    assert core.money("margin", "commission") == (7000, 8)


def test_a_killed_fok_order_costs_nothing(core):
    core.end(core.buy(3500, 5, type=OrderType.FOK), CANCELED)
    assert core.news() == ["CANCELED 0, answers 1"]
    assert core.money("available") == (1_000_000,)


def test_the_exchanges_rejection_reaches_the_client_and_frees_the_money(core):
    core.report(core.buy(3500.5), status=REJECTED, error_no=1048, sys_id=0)
    assert core.news() == ["REJECTED 1048, answers 1"]
    assert core.money("available") == (1_000_000,)


def test_an_order_that_was_never_placed_is_rejected_and_stays_so(core):
    order = core.buy(order_ref=7)
    core.record(never_placed(core.state.live[order.local_id].order))
    core.fill(order)
    assert [(n.order_ref, n.status, n.error_no) for n in core.notices()] == [(7, REJECTED, 9)]
    assert core.money("available") == (1_000_000,)


def test_local_ids_count_across_accounts_and_notifications_within_each(core):
    for account in (0, 1, 0):
        core.send(order_body(volume=0), account)
    assert [notice.local_id for notice in core.notices()] == [1, 2, 3]
    headers = [wire.DOWN_HEADER.unpack_from(frame) for _, frame in core.frames]
    assert [(account, number) for *_, number, account in headers] == [(0, 1), (1, 1), (0, 2)]


def test_the_highest_order_ref_counts_rejected_orders_too(core):
    core.buy(volume=0, order_ref=9)
    core.buy(order_ref=4)
    assert core.state.traders[0].max_order_ref == 9


@pytest.mark.parametrize(
    ("reached", "then"),
    [
        ((QUEUING, 2), (QUEUING, 1)),
        ((QUEUING, 2), (CANCELED, 1)),
        ((QUEUING, 0), (ACCEPTED, 0)),
        ((QUEUING, 0), (REJECTED, 0)),
        ((QUEUING, 0), (ALL_TRADED, 4)),
        ((QUEUING, 0), (9, 0)),
        ((CANCELED, 1), (QUEUING, 1)),
        ((CANCELED, 1), (ALL_TRADED, 3)),
        ((ALL_TRADED, 3), (CANCELED, 3)),
        ((REJECTED, 0), (QUEUING, 0)),
    ],
)
def test_an_order_never_goes_backwards(core, reached, then):
    order = core.buy(volume=3)
    core.end(order, *reached)
    before = snapshot(core.state.traders)
    core.end(order, *then)
    assert snapshot(core.state.traders) == before
    assert core.state.last_report == 2


def test_a_rejection_that_claims_a_fill_is_not_booked(core):
    core.end(core.buy(), REJECTED, traded=1)
    assert core.news() == []


def test_a_trade_that_overtakes_its_order_report_is_told_after_the_order(core):
    order = core.buy(3500, 2)
    core.trade(order, 3500, 2)
    assert core.money("margin", "commission") == (7000, 8)
    core.end(order, ALL_TRADED, 2)
    assert core.news() == ["QUEUING 0, answers 1", "trade 2 at 3500", "ALL_TRADED 2"]
    assert core.money("margin", "commission") == (7000, 8)
    assert not core.state.live


def test_reports_that_are_replayed_are_not_booked_again(core):
    order = core.buy(3500, 3)
    reports = [core.trade(order, 3500, 1), core.end(order, QUEUING, 1)]
    assert [decide_report(core.state, report) for report in reports] == [[], []]


@pytest.mark.parametrize(
    "wrong",
    [{"volume": 3}, {"volume": 0}, {"sys_id": 1}, {"local_id": 2}, {"price": 2**62}, {"price": -1}],
)
def test_a_trade_that_cannot_be_this_orders_is_not_booked(core, wrong):
    order = core.queue(core.buy(3500, 2))
    before = snapshot(core.state.traders)
    core.report(order, Report.TRADE, **{"price": 3500 * 10**6, "volume": 1} | wrong)
    assert snapshot(core.state.traders) == before
    assert Record.FromString(core.flow[-1]).report_skipped.reason


def test_a_cancel_is_answered_by_the_cancelled_order(core):
    order = core.queue(core.buy(3500, 3))
    core.cancel(order)
    assert core.news() == ["QUEUING 0, answers 1"]
    core.end(order, CANCELED)
    assert core.news() == ["CANCELED 0, answers 2"]
    assert core.money("available") == (1_000_000,)


def test_the_short_id_names_the_order_only_when_the_long_one_is_zero(core):
    first, second = core.queue(core.buy()), core.queue(core.buy())
    core.cancel(first, short_sys_id=second.sys_id)
    core.cancel(first, short_sys_id=second.sys_id, sys_id=0)
    assert [waiting.order.local_id for waiting in core.state.unanswered.values()] == [1, 2]


@pytest.mark.parametrize(
    ("changes", "error_no"),
    [
        ({"flag": 2}, 29),
        ({"group": 5}, 29),
        ({"sys_id": 1}, 31),
        ({"sys_id": -(2**63)}, 31),
        ({"exchange_ref": 1}, 31),
        ({"account": 1}, 32),
    ],
)
def test_a_wrong_cancel_fails_at_once_and_echoes_its_key(core, changes, error_no):
    order = core.queue(core.buy())
    core.cancel(order, **changes)
    failed = core.notices()[-1]
    assert (failed.error_no, failed.sys_id) == (error_no, changes.get("sys_id", order.sys_id))
    assert core.frames[-1][0] == changes.get("account", 0)
    assert not core.state.unanswered


def test_a_finished_order_cannot_be_cancelled_with_or_without_its_trade(core):
    order = core.buy()
    core.end(order, ALL_TRADED, 1)
    core.cancel(order)
    core.trade(order, 3500, 1)
    core.cancel(order)
    assert core.news()[1::2] == ["not cancelled 33, answers 2", "not cancelled 33, answers 3"]


def test_only_a_limit_order_can_be_cancelled(core):
    core.cancel(core.queue(core.buy(type=OrderType.FAK)))
    assert core.news()[-1] == "not cancelled 34, answers 2"


def test_a_cancel_that_crosses_a_fill_fails_once(core):
    order = core.queue(core.buy())
    core.cancel(order)
    core.fill(order)
    core.report(order, Report.CANCEL_REFUSED, error_no=1028)
    assert core.news()[1:] == ["ALL_TRADED 1", "not cancelled 33, answers 2", "trade 1 at 3500"]


def test_three_cancels_of_one_order_get_an_answer_each(core):
    order = core.queue(core.buy())
    for _ in range(3):
        core.cancel(order)
    core.report(order, Report.CANCEL_REFUSED, error_no=1026)
    core.end(order, CANCELED)
    core.report(order, Report.CANCEL_REFUSED, error_no=1029)
    assert core.news()[1:] == [
        "not cancelled 1026, answers 2",
        "CANCELED 0, answers 3",
        "not cancelled 33, answers 4",
    ]


def test_cancels_cannot_pile_up_on_one_order(core):
    order = core.queue(core.buy())
    for _ in range(MAX_CANCELS_WAITING + 1):
        core.cancel(order)
    assert core.news()[1:] == [f"not cancelled 89, answers {MAX_CANCELS_WAITING + 2}"]


def test_deciding_changes_nothing(core):
    core.fill(core.buy())
    resting, fresh = core.queue(core.buy()), core.buy()
    state, key = core.state, core.next_key()
    before = snapshot([state, core.market])
    for body in (order_body(instrument=MEAL), order_body(offset=3), order_body(type=2)):
        decide_order(state, core.market, key, body, 0, True)
    decide_cancel(state, key, wire.CancelBody(0, 0, 0, 0, 0, 0, resting.sys_id))
    for kind in Report.Kind.values():
        report = Report(kind=kind, local_id=fresh.local_id, status=CANCELED, volume=1, price=1)
        report.number = state.last_report + 1
        assert decide_report(state, report)
    assert snapshot([state, core.market]) == before


def test_a_record_from_a_later_release_stops_the_replay(core):
    with pytest.raises(SetupError, match="this release does not know"):
        core.record(Record.FromString(b"\xfa\x07\x00"))
