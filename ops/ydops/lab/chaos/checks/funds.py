"""The rule that nothing opens or is withdrawn beyond an account's funds.

A request was decided at some moment between its sending and its effect, when the cluster had heard
some of the lines in between. It breaks the rule only if the funds fall short after every one of
those lines, at the best of the prices in between. So no delay can make a sound decision look wrong.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from ydops.exchange import audit
from ydops.lab.chaos.checks.accounting import Account, Reservation, Tables
from ydops.lab.chaos.checks.evidence import DEPOSIT, WITHDRAWAL, Act, Evidence
from ydops.lab.chaos.checks.money import CENT, Replay
from ydops.lab.promises import Finding
from ydproto.enums import Offset, OrderFlag

NAME = "Within its funds"

_ORDERS = OrderFlag.NORMAL, OrderFlag.QUOTE_DERIVED


@dataclass
class _Request:
    """An opening order that reached the exchange, or a withdrawal that was paid."""

    what: str
    account: str
    start: int
    end: int
    """It was decided between these two places."""
    balance: float
    """The most that it can have been, after a withdrawal's own amount."""
    orders: list[tuple[int, list[Reservation]]] = field(default_factory=list)
    """For an order: its own and those that arrived before it, from `start` on, by place."""
    most_left: float = float("-inf")


class _Balance:
    """An account's deposits and withdrawals. The operator makes one at a time."""

    def __init__(self, opening: float, acts: Sequence[Act]) -> None:
        # One that has no answer may have been made.
        deposits = [act for act in acts if act.kind == DEPOSIT and not act.error_no]
        self.paid = [act for act in acts if act.kind == WITHDRAWAL and act.is_done]
        self._deposit_places = [act.sent_place for act in deposits]
        self._deposit_times = [act.sent_at for act in deposits]
        self._paid_times = [act.answered_at or 0.0 for act in self.paid]
        self._deposited = list(accumulate((act.amount for act in deposits), initial=opening))
        self._withdrawn = list(accumulate((act.amount for act in self.paid), initial=0.0))

    def for_order(self, sent_at: float, place: int) -> float:
        deposited = self._deposited[bisect_left(self._deposit_places, place + 1)]
        return deposited - self._withdrawn[bisect_left(self._paid_times, sent_at)]

    def after(self, act: Act) -> float:
        deposited = self._deposited[bisect_left(self._deposit_times, act.sent_at)]
        return deposited - self._withdrawn[bisect_left(self._paid_times, act.sent_at)] - act.amount


def check(evidence: Evidence, tables: Tables, accounts: Sequence[str]) -> Finding:
    requests = [r for name in accounts for r in _requests(evidence, tables, name)]
    _find_most_left(evidence, Replay(tables, accounts), requests)
    faults = [
        f"{r.account}: {r.what} left its funds at least {-r.most_left:,.2f} short"
        for r in requests
        if r.most_left < -CENT
    ]
    orders = sum(bool(request.orders) for request in requests)
    return NAME, f"{orders:,} opening orders, {len(requests) - orders:,} withdrawals", faults


def _requests(evidence: Evidence, tables: Tables, name: str) -> list[_Request]:
    balance = _Balance(evidence.balances[name], [a for a in evidence.acts if a.account == name])
    requests = [
        _Request(
            f"the withdrawal of {act.amount:,.2f}",
            *(name, evidence.heard_by(act.sent_at), act.answered_place, balance.after(act)),
        )
        for act in balance.paid
    ]
    taken: list[tuple[int, list[Reservation]]] = []
    for place, call in evidence.calls.items():
        line = evidence.events[place]
        assert isinstance(line, audit.Order)
        if line.account != name or line.offset != Offset.OPEN or line.flag not in _ORDERS:
            continue
        start, own = evidence.heard_by(call.sent_at), (place, Account(tables).reservations(line))
        # Orders leave in the order of their decisions, so these had reserved their money.
        earlier = taken[bisect_left(taken, start, key=lambda order: order[0]) :]
        most = balance.for_order(call.sent_at, place)
        requests.append(
            _Request(f"order {call.order_ref}", name, start, place, most, [*earlier, own])
        )
        taken.append(own)
    return requests


def _find_most_left(evidence: Evidence, replay: Replay, requests: Sequence[_Request]) -> None:
    starting: defaultdict[int, list[_Request]] = defaultdict(list)
    for request in requests:
        starting[request.start].append(request)
    undecided: list[_Request] = []
    changed: list[str] = []
    for place in range(len(evidence.events) + 1):
        new = starting.get(place, [])
        undecided = [r for r in undecided if r.end >= place and r.most_left < 0]
        for request in [*new, *(r for r in undecided if r.account in changed)]:
            left = _left(evidence, replay.accounts[request.account], request, place)
            request.most_left = max(request.most_left, left)
        undecided += new
        if place < len(evidence.events):
            changed = replay.apply(evidence.events[place])


def _left(evidence: Evidence, account: Account, request: _Request, place: int) -> float:
    """The usable money after the request, had the cluster heard the reports before `place`."""
    unheard = [leg for at, legs in request.orders if at >= place for leg in legs]
    profit = 0.0
    for name in account.held:
        prices = evidence.prices_between(name, request.start, request.end)
        known = [price for price in prices if price is not None]
        ends = (min(known), max(known)) if known else ()
        profits = [account.position_profit(name, price) for price in ends]
        profit += max(profits + [0.0] * (None in prices))
    # With no prices, a short option has the least margin that it can.
    return account.available(request.balance, {}, unheard) + min(profit, 0.0)
