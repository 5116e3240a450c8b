"""Each check can fail: a true day passes, and each lie about it is caught by the right promise."""

from copy import copy

import pytest
from msgspec.structs import replace

import ydapi
from ydapi import Direction, Hedge, Offset, OrderStatus, OrderType, PositionDate, PositionDirection
from ydops.exchange import audit
from ydops.lab import promises
from ydops.lab.load import Call, Terms

LOST, ONCE, PRIMARY = "Nothing told is lost", "Exactly once", "One primary"
STORY, BOOKS, HEALS = "One story", "The books match", "It heals"


class Day:
    """One lot bought under order ref 7, and filled at once."""

    def __init__(self):
        side = Direction.BUY, Offset.OPEN, Hedge.SPECULATION
        filled = OrderStatus.ALL_TRADED
        self.order = ydapi.Order(7, "rb", *side, OrderType.LIMIT, 3200, 1, 1, filled, 0, 1, 1, 0)
        trade = ydapi.Trade(7, "rb", *side, 3200, 1, 3.2, 1, 1, 1, 0)
        held = PositionDirection.LONG, PositionDate.TODAY, Hedge.SPECULATION
        position = ydapi.Position("rb", *held, 1, 1, 3200, 0, 0, 0)
        told = [ydapi.OrderEvent(1, copy(self.order)), ydapi.TradeEvent(2, trade)]
        self.call = Call(7, False, 1.0, 1.1, 7, terms=(Terms("rb", *side[:2], 3200, 1),))
        self.story = promises.Story(
            "ann", [self.call], told, list(told), [self.order], [trade], [position]
        )
        self.line = audit.Order(
            *("ann", "rb", 3200, 1, *side, OrderType.LIMIT, 1, "oms", "a", 2),
            *(1, 0, filled, 1, 1, 2, 0),
        )
        self.audit = [self.line, audit.Trade("rb", 3200, 1, 1, 1, 0, 2, 0, 0)]
        self.unhealed = ""

    def check(self):
        return promises.check([self.story], self.audit, self.unhealed)


def change(rows, index, **fields):
    rows[index] = replace(rows[index], **fields)


def late_cancel(seat):
    return audit.Cancel(1, seat, "b", 1, 0, 1028, 3, 0)


def ctp_requests(*logins_and_errors, user="op"):
    return [audit.Ctp("ReqOrderAction", {}, 0, no, user, login) for login, no in logins_and_errors]


LIES = {
    "forgotten order": (LOST, lambda day: day.story.retold.pop(0)),
    "forgotten trade": (LOST, lambda day: day.story.retold.pop(1)),
    "order never placed": (LOST, lambda day: day.audit.clear()),
    "placed twice": (ONCE, lambda day: day.audit.append(replace(day.line, sys_id=2, trades=0))),
    "taken twice": (ONCE, lambda day: day.story.orders.append(replace(day.order, local_id=2))),
    "no answer": (ONCE, lambda day: setattr(day.call, "answered_at", None)),
    "order ref of -1": (ONCE, lambda day: setattr(day.call, "answer_ref", -1)),
    "rejected, yet placed": (
        ONCE,
        lambda day: change(day.story.orders, 0, status=OrderStatus.REJECTED, error_no=9),
    ),
    "old primary acts": (PRIMARY, lambda day: day.audit.append(late_cancel("oms"))),
    "old CTP session acts": (PRIMARY, lambda day: day.audit.extend(ctp_requests((2, 25), (1, 0)))),
    "gap": (STORY, lambda day: day.story.told.pop(0)),
    "missing end": (STORY, lambda day: day.story.told.pop()),
    "repeat": (STORY, lambda day: day.story.told.append(day.story.told[-1])),
    "rewrite": (
        STORY,
        lambda day: change(day.story.retold, 0, order=replace(day.order, price=3201)),
    ),
    "wrong status": (BOOKS, lambda day: setattr(day.order, "status", OrderStatus.QUEUING)),
    "unknown order": (BOOKS, lambda day: day.audit.append(replace(day.line, local_id=2, sys_id=2))),
    "fill booked twice": (BOOKS, lambda day: day.story.trades.append(day.story.trades[0])),
    "wrong fill price": (BOOKS, lambda day: change(day.audit, 1, price=3199)),
    "wrong position": (BOOKS, lambda day: change(day.story.positions, 0, volume=2)),
    "client gave up": (HEALS, lambda day: setattr(day.story, "failure", "ServerRestarted")),
    "host stays out": (HEALS, lambda day: setattr(day, "unhealed", "b is unreachable")),
}


def test_a_true_day_passes():
    verdict = Day().check()
    assert verdict.passed
    assert (verdict.orders, verdict.trades) == (1, 1)


def test_old_ctp_session_may_be_refused_and_another_users_may_be_older():
    day = Day()
    day.audit += ctp_requests((1, 0), (3, 25), (1, 25), (0, 0)) + ctp_requests((2, 0), user="1001")
    assert day.check().passed


@pytest.mark.parametrize("lie", LIES)
def test_a_lie_breaks_its_promise(lie):
    day, (promise, tell) = Day(), LIES[lie]
    tell(day)
    verdict = day.check()
    assert not verdict.passed
    assert promise in [p.name for p in verdict.promises if p.broken and p.examples]


OTHER_TERMS = {
    "account": "bob",
    "instrument": "cu",
    "price": 9999,
    "volume": 2,
    "direction": Direction.SELL,
    "offset": Offset.CLOSE,
    "hedge": Hedge.HEDGE,
    "type": OrderType.FAK,
    "flag": ydapi.OrderFlag.EXERCISE,
    "min_volume": 1,
    "trigger_type": 1,
    "trigger_price": 3100,
    "attribute": 1,
    "instrument2": "cu",
    "detail_id": 5,
}


@pytest.mark.parametrize("term", ["account", *Terms.__struct_fields__])
def test_each_term_must_reach_the_exchange_as_it_was_asked_for(term):
    day, other = Day(), {term: OTHER_TERMS[term]}
    change(day.audit, 0, **other)
    if hasattr(day.order, term):  # the OMS tells its client the same as the exchange
        change(day.story.orders, 0, **other)
    bob = promises.Story("bob", [], [], [], [], [], [])
    once = promises.check([day.story, bob], day.audit).promises[1]
    assert once.broken == 1 and f"order 7 reached the exchange with {term} " in once.examples[0]


def test_a_price_that_the_client_is_told_must_be_the_exchanges():
    day = Day()
    day.story.calls = []
    change(day.audit, 0, price=9999)
    assert [promise.name for promise in day.check().promises if promise.broken] == [BOOKS]


def test_another_seat_has_its_own_epochs():
    day = Day()
    day.audit.append(late_cancel("other"))
    assert day.check().passed


def test_one_broken_job_breaks_the_sum():
    bad = Day()
    bad.call.answered_at = None
    total = promises.add_up([Day().check()] * 1000 + [bad.check()])
    assert (total.passed, total.orders, total.unanswered) == (False, 1001, 1)
    assert total.promises[4].checked == "1,001 orders, 1,001 trades"


def test_the_audit_log_is_read_from_the_first_whole_line_after_an_offset(tmp_path):
    day, path = Day(), tmp_path / "audit.jsonl"
    later = replace(day.line, local_id=2, sys_id=2)
    path.write_bytes(audit.encode([day.line, later]))
    for offset in (5, len(audit.encode([day.line]))):
        assert promises.read_audit(path, offset) == [later]
