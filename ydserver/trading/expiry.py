"""What an operator tells the books of expiry: the exchanges' assignments, and deliveries."""

from collections import Counter

from ydbooks.money import delivery, exercise
from ydproto import releases
from ydproto.errors import ErrorNo
from ydproto.generated.request_pb2 import Assignment, Assignments, BookDelivery
from ydproto.units import MAX_MONEY
from ydserver.trading.decision import Decision, Refused
from ydserver.trading.state import Day

MAX_NOTE = 200


class AssignmentCheck:
    """Checks the rows of a day's assignments, one after the other, against the positions."""

    def __init__(self, day: Day) -> None:
        self._day = day
        self._lots: Counter[tuple[int, int, int, int]] = Counter()

    def fault_of(self, row: Assignment) -> str:
        """Why the day cannot have this row as well as the earlier ones; empty if it can."""
        if not 0 <= row.account < len(self._day.traders):
            return "names an account that is not listed"
        key = row.account, row.instrument, row.direction, row.hedge
        fault = exercise.fault_of(self._day.traders[row.account].ledger, row, self._lots[key])
        self._lots[key] += row.volume
        return fault


def why_no_assignments(day: Day) -> str:
    """Why a day cannot be given assignments; empty if it can."""
    if day.rules >= releases.REAL_EXERCISE:
        return ""
    return (
        f"day {day.trading_day} is kept by rules {day.rules}, which assume every assignment; a "
        "file counts from the first day that opens after all hosts are upgraded"
    )


def take_assignments(decision: Decision) -> None:
    """Puts the assignments into the record of the day's end. Settling again keeps earlier ones."""
    day, wanted, ended = decision.day, decision.request.end_day, decision.decided.day_ended
    if not wanted.HasField("assignments"):
        if day.assignments is not None:
            ended.assignments.CopyFrom(day.assignments)
        return
    if reason := why_no_assignments(day):
        raise Refused(ErrorNo.NOT_PROPER_TIME, reason)
    if len(wanted.assignments.rows) > exercise.MAX_ASSIGNMENTS:
        reason = f"a day has at most {exercise.MAX_ASSIGNMENTS:,} assignments"
        raise Refused(ErrorNo.MEMORY_EXCEED, reason)
    check = AssignmentCheck(day)
    for number, row in enumerate(wanted.assignments.rows, 1):
        if fault := check.fault_of(row):
            raise Refused(ErrorNo.FIELD_ERROR, f"assignment {number} {fault}")
    ended.assignments.CopyFrom(wanted.assignments)
    ended.assignments.DiscardUnknownFields()


def by_account(assignments: Assignments) -> dict[int, list[Assignment]]:
    rows: dict[int, list[Assignment]] = {}
    for row in assignments.rows:
        rows.setdefault(row.account, []).append(row)
    return rows


def book_delivery(decision: Decision) -> None:
    """Decides to book a delivery's outcome, which can be done only once."""
    decision.require_unsettled()
    wanted, ledger = decision.request.book_delivery, decision.trader.ledger
    if wanted.id in ledger.deliveries.booked:
        raise Refused(ErrorNo.FIELD_ERROR, f"delivery {wanted.id} is booked already")
    if wanted.id not in ledger.deliveries.listed:
        reason = "the account has no such delivery waiting; see ydctl delivery list"
        raise Refused(ErrorNo.FIELD_ERROR, reason)
    if len(wanted.note) > MAX_NOTE or not wanted.note.isprintable():
        raise Refused(ErrorNo.FIELD_ERROR, f"a note has at most {MAX_NOTE} printable characters")
    _check_amounts(decision, wanted)
    funds = delivery.funds_after(ledger, wanted)
    if max(funds.deposit, funds.withdraw) > MAX_MONEY:
        raise Refused(ErrorNo.INVALID_ALTER_MONEY_FIELD, "the day's payments would be too large")
    decision.decided.facts.add(account=decision.account, funds=funds)
    decision.decided.delivered.CopyFrom(wanted)
    decision.decided.delivered.DiscardUnknownFields()


def _check_amounts(decision: Decision, wanted: BookDelivery) -> None:
    if abs(wanted.amount) > MAX_MONEY or not 0 <= wanted.fee <= MAX_MONEY:
        raise Refused(ErrorNo.INVALID_ALTER_MONEY_FIELD, "the amount or the fee is out of range")
    decision.require_whole_fen(wanted.amount, wanted.fee)
