"""Requests that steer an account's trading: rights, the kill switch, sweeps and seats."""

from collections.abc import Callable
from itertools import islice

from ydproto import releases
from ydproto.enums import AccountFlag, RightSource
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Fact
from ydproto.generated.flow_pb2 import Decided, Record, Sweep
from ydproto.generated.request_pb2 import CancelAll
from ydserver.trading.apply import sweeps
from ydserver.trading.decide.accounts import give
from ydserver.trading.decide.case import IN_DOUBT, Case, Refused, require
from ydserver.trading.state import Day

MAX_SWEEPS = 64
"""Under way for one account. Each keeps a list of its orders."""

_USERS_OWN = frozenset({RightSource.USER_PERMANENT, RightSource.USER_TEMP})


def set_right(case: Case) -> None:
    fact = Fact(right=case.request.set_right)
    fact.right.rule = ""
    if not case.is_admin and fact.right.source not in _USERS_OWN:
        raise Refused(ErrorNo.CANNOT_SET_TRADING_RIGHT)
    give(case, fact)


def restrict(
    day: Day, account: int, instrument: int, wall_time: Callable[[], int]
) -> Record | None:
    """What the rules that act after the event demand now."""
    facts = day.traders[account].ledger.restrictions(instrument)
    if not facts:
        return None
    for fact in facts:
        fact.account = account
    return Record(
        decided=Decided(by="a risk rule", what="set_right", wall_time=wall_time(), facts=facts)
    )


def stop(case: Case) -> None:
    wanted = case.request.stop
    account = None if wanted.everyone else case.account
    case.decided.facts.add(account=account, stopped=not wanted.lift)
    if not wanted.lift:
        sweep(case, account, CancelAll(held=True))


def cancel_all(case: Case) -> None:
    require(case.day.catalog.check_scope(case.request.cancel_all.scope))
    if not case.is_admin and sweeps.under_way(case.day)[case.account] >= MAX_SWEEPS:
        raise Refused(ErrorNo.TOO_MANY_CANCELS)
    account, answer = None if case.is_about_everybody else case.account, case.decided.answer
    filters = case.request.cancel_all
    if case.venues.is_in_doubt and _has_many_in_doubt(case.day, account):
        raise Refused(ErrorNo.TOO_MANY_CANCELS, IN_DOUBT)
    sweep(case, account, filters)
    if case.venues.is_in_doubt:  # the seat is out of reach, so nothing is cancelled yet
        answer.cancelled, answer.left = 0, answer.left + answer.cancelled
    else:
        case.decided.sweep.awaited = case.key is not None


def _has_many_in_doubt(day: Day, account: int | None) -> bool:
    bounds = day.sweeps_in_doubt.get(account, {}).values()
    return sum(bound > day.last_accepted for bound in bounds) >= MAX_SWEEPS


def sweep(case: Case, account: int | None, filters: CancelAll) -> None:
    record, case.decided.at_once = case.decided.sweep, sweeps.AT_ONCE
    record.filters.CopyFrom(filters)
    record.filters.DiscardUnknownFields()
    if account is not None:
        record.account = account
    case.decided.answer.cancelled = most_cancels(case.day, record)
    if case.venues.is_in_doubt:
        record.in_doubt = case.state.level >= releases.SWEEPS_IN_DOUBT
        case.decided.answer.left, case.decided.answer.reason = 1, IN_DOUBT


def most_cancels(day: Day, record: Sweep) -> int:
    """Beyond the orders that one record looks at, each is taken to match."""
    live = sweeps.live_of(day, record)
    first = sweeps.targets(day, record, islice(live.values(), sweeps.AT_ONCE))
    return sum(1 for _ in first) + max(len(live) - sweeps.AT_ONCE, 0)


def confirm_statement(case: Case) -> None:
    if not case.trader.ledger.confirmed_at:
        case.decided.facts.add(account=case.account, confirmed_at=max(case.wall_time, 1))


def clear_missing(case: Case) -> None:
    """The exchange is asked to cancel it. Only if it denies having it is the order rejected."""
    order = case.day.missing.get(case.request.clear_missing)
    if order is None:
        raise Refused(ErrorNo.ORDER_NOT_FOUND, "no missing order has that local ID")
    target = case.day.quotes[order.quote] if order.quote else order
    if len(target.cancels) >= sweeps.MAX_CANCELS_WAITING:
        raise Refused(ErrorNo.TOO_MANY_CANCELS)
    case.decided.clearing = order.local_id


def rank_seats(case: Case) -> None:
    wanted = case.request.select_connections
    if not (case.is_admin or case.trader.ledger.account.flags & AccountFlag.SELECT_CONNECTION):
        raise Refused(ErrorNo.CANNOT_SELECT_CONNECTION)
    if wanted.exchange not in case.day.catalog.exchanges:
        raise Refused(ErrorNo.INVALID_EXCHANGE)
    count = case.venues.seat_count(wanted.exchange)
    connections = [wanted.seats >> 4 * place & 15 for place in range(count)]
    if sorted(connections) != list(range(count)) or wanted.seats >> 4 * count:
        raise Refused(ErrorNo.INVALID_SELECT_CONNECTION)
    last, gap = (
        case.day.rankings.get(wanted.exchange),
        case.venues.settings.min_select_connection_gap,
    )
    if last and 0 <= case.wall_time - last.wall_time < gap * 1000:
        raise Refused(ErrorNo.SELECT_CONNECTION_TOO_OFTEN)
    case.decided.ranked.exchange = wanted.exchange
    case.decided.ranked.connections[:] = connections
