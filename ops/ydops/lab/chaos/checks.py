"""What chaos checks beyond the six promises: the money, the funds rule and the stop rule.

The clients' and the operator's records are lined up with the exchange's audit log. A place in that
log is the number of lines before it. Places order what the exchange saw, and this process's
monotonic clock orders what was asked and answered. Only cause and effect relate the two.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from operator import itemgetter

import msgspec

from ydapi import Direction
from ydops.exchange import audit
from ydops.lab import promises
from ydops.lab.chaos.accounting import Account, Reservation, Tables
from ydops.lab.load import Call
from ydops.lab.promises import Finding, placed_by
from ydops.lab.stories import Story
from ydproto.enums import Offset, OrderFlag

DEPOSIT, WITHDRAWAL, STOP, LIFT = "deposit", "withdrawal", "stop", "lift"

CENT = 0.01
_FEE_TOLERANCE = 1e-4

_ORDERS = OrderFlag.NORMAL, OrderFlag.QUOTE_DERIVED


class OperatorCall(msgspec.Struct):
    """The operator's record of one request."""

    kind: str
    account: str
    amount: float
    sent_at: float
    sent_place: int
    answered_at: float | None = None
    answered_place: int = 0
    error_no: int = 0

    @property
    def is_done(self) -> bool:
        return self.answered_at is not None and not self.error_no


class Evidence:
    """The records of one load. `balances` are the accounts' at the start of the day."""

    def __init__(
        self,
        stories: Sequence[Story],
        events: Sequence[audit.Event],
        operator_calls: Sequence[OperatorCall],
        balances: Mapping[str, float],
        has_every_tick: bool = True,
    ) -> None:
        self._has_every_tick = has_every_tick
        self.stories, self.events, self.operator_calls, self.balances = (
            stories,
            events,
            operator_calls,
            balances,
        )
        calls = {
            (story.account, order.local_id): call
            for story in stories
            for call, order in placed_by(story)
        }
        self.calls: dict[int, Call] = {
            place: calls[line.account, line.local_id]
            for place, line in enumerate(events)
            if isinstance(line, audit.Order) and (line.account, line.local_id) in calls
        }
        """The clients' calls, by the place of the order that each led to."""
        self._seats = {it.account: it.seat for it in events if isinstance(it, audit.Order)}
        self._heard = {seat: self._answers_on(seat) for seat in set(self._seats.values())}
        self._prices = last_prices(events)

    def _answers_on(self, seat: str) -> tuple[list[float], list[int]]:
        """The times of a seat's answers, and the furthest place that was heard by each."""
        answered = sorted(
            (call.answered_at, place)
            for place, call in self.calls.items()
            if call.is_order and call.answered_at is not None
            if isinstance(line := self.events[place], audit.Order) and line.seat == seat
        )
        return [time for time, _ in answered], [0, *accumulate((at for _, at in answered), max)]

    def heard_by(self, account: str, time: float) -> int:
        """The place up to which the account's seat had been heard before that time, for certain.

        A seat tells ticks and reports in order, so an answer shows that all before it was heard."""
        times, places = self._heard.get(self._seats.get(account, ""), ([], [0]))
        return places[bisect_left(times, time)]

    def prices_between(self, instrument: str, start: int, end: int) -> list[float | None]:
        """The last prices that an instrument had between two places. None means no price yet."""
        series = self._prices.get(instrument, [])
        if not self._has_every_tick:  # then nothing shows how old the cluster's price is
            return [None]
        first, last = (bisect_right(series, p - 1, key=itemgetter(0)) for p in (start, end))
        return [series[first - 1][1] if first else None, *(p for _, p in series[first:last])]

    def final_prices(self) -> dict[str, float]:
        return {instrument: series[-1][1] for instrument, series in self._prices.items()}


def last_prices(events: Sequence[audit.Event]) -> dict[str, list[tuple[int, float]]]:
    """Each instrument's last prices, with the places of their lines."""
    series: defaultdict[str, list[tuple[int, float]]] = defaultdict(list)
    tick, tick_ends = None, 0
    for place, line in enumerate(events):
        if isinstance(line, audit.Trade):
            series[line.instrument].append((place, line.price))
        elif isinstance(line, audit.Tick) and line.last is not None:
            tick, tick_ends = (line.instrument, line.last), place + line.follows
        # A tick's own price comes after those of the trades that it caused.
        if tick and place <= tick_ends:
            series[tick[0]].append((place, tick[1]))
    return series


class Replay:
    """The books of some accounts, one audit line after another."""

    def __init__(self, tables: Tables, accounts: Sequence[str]) -> None:
        self.accounts = {name: Account(tables) for name in accounts}
        self.fees: dict[tuple[str, int, str, bool], float] = {}
        """The fees by account, trade ID, instrument and whether the account bought."""
        self.faults: list[str] = []
        self._orders: dict[int, audit.Order] = {}
        self._incoming: audit.Order | None = None
        self._met: list[tuple[audit.Order, audit.Match, bool]] = []
        """Fills of the account's own resting orders by the incoming one. The exchange reports them
        after all of the incoming order's, and that decides which combinations a close breaks."""

    def apply(self, line: audit.Event) -> list[str]:
        """Books one line, and returns the accounts that it changed."""
        if isinstance(line, audit.Match):
            return [] if isinstance(line, audit.SpreadTrade) else self._match(line)
        changed = self.finish_matching()
        if isinstance(line, audit.Order) and line.sys_id and line.account in self.accounts:
            self._orders[line.sys_id] = self._incoming = line
            self.accounts[line.account].enter(line)
            changed.append(line.account)
        elif isinstance(line, audit.Cancel | audit.Removal) and line.sys_id in self._orders:
            changed.append(self._orders[line.sys_id].account)
            self.accounts[changed[-1]].working.pop(line.sys_id, None)
        return changed

    def finish_matching(self) -> list[str]:
        met, self._met, self._incoming = self._met, [], None
        return [self._fill(*fill) for fill in met]

    def _match(self, trade: audit.Match) -> list[str]:
        changed, incoming = [], self._incoming
        for sys_id, buys in ((trade.buy, True), (trade.sell, False)):
            order = self._orders.get(sys_id)
            if order and incoming and order is not incoming and order.account == incoming.account:
                self._met.append((order, trade, buys))
            elif order:
                changed.append(self._fill(order, trade, buys))
        return changed

    def _fill(self, order: audit.Order, trade: audit.Match, buys: bool) -> str:
        try:
            fee = self.accounts[order.account].fill(order, trade, buys)
            self.fees[order.account, trade.trade_id, trade.instrument, buys] = fee
        except LookupError as error:
            self.faults.append(f"{order.account}: {error}")
        return order.account


def wrong_money(evidence: Evidence, tables: Tables) -> Iterator[str]:
    """Compares each account's figures with those that the audit log and the tables give."""
    replay = Replay(tables, [story.account for story in evidence.stories])
    for line in evidence.events:
        replay.apply(line)
    replay.finish_matching()
    yield from replay.faults
    for story in evidence.stories:
        yield from _wrong_fees(story, replay)
        right = _figures(story.account, replay.accounts[story.account], evidence)
        for who, said in story.money.items():
            for name, amount in said.items():
                if abs(amount - right[name]) > CENT:
                    yield (
                        f"{story.account}'s {name} is {amount:.2f} by {who}, "
                        f"and {right[name]:.2f} by the exchange's log"
                    )


def _wrong_fees(story: Story, replay: Replay) -> Iterator[str]:
    for trade in story.trades:
        key = story.account, trade.trade_id, trade.instrument, trade.direction == Direction.BUY
        # A trade that the exchange does not have breaks another check.
        if key in replay.fees and abs(trade.commission - replay.fees[key]) > _FEE_TOLERANCE:
            yield (
                f"{story.account} paid {trade.commission:.4f} for trade {trade.trade_id}, "
                f"and the rates give {replay.fees[key]:.4f}"
            )


def _figures(name: str, account: Account, evidence: Evidence) -> dict[str, float]:
    signs, prices = {DEPOSIT: 1, WITHDRAWAL: -1}, evidence.final_prices()
    operator_calls = (
        call for call in evidence.operator_calls if call.account == name and call.is_done
    )
    balance = evidence.balances[name] + sum(
        signs.get(call.kind, 0) * call.amount for call in operator_calls
    )
    priced = account.instruments & prices.keys()
    return {
        "commission": account.commission,
        "close_profit": account.close_profit,
        "balance": balance,
        "available": account.available(balance, prices),
        "margin": account.margin(prices),
        "position_profit": sum(account.position_profit(it, prices[it]) for it in priced),
    }


@dataclass
class _Request:
    """An opening order that reached the exchange, or a withdrawal that was paid."""

    what: str
    account: str
    start: int
    end: int
    """The request was decided between the places `start` and `end`."""
    balance: float
    """The most that the balance can have been, less a withdrawal's own amount."""
    orders: list[tuple[int, list[Reservation]]] = field(default_factory=list)
    """For an order, its reservations and those of earlier orders from `start` on, by place."""
    most_left: float = float("-inf")


class _Balance:
    """An account's deposits and withdrawals. The operator makes one at a time."""

    def __init__(self, opening: float, operator_calls: Sequence[OperatorCall]) -> None:
        # One that has no answer may have been made.
        deposits = [call for call in operator_calls if call.kind == DEPOSIT and not call.error_no]
        self.paid = [call for call in operator_calls if call.kind == WITHDRAWAL and call.is_done]
        self._deposit_places = [call.sent_place for call in deposits]
        self._deposit_times = [call.sent_at for call in deposits]
        self._paid_times = [call.answered_at or 0.0 for call in self.paid]
        self._deposited = list(accumulate((call.amount for call in deposits), initial=opening))
        self._withdrawn = list(accumulate((call.amount for call in self.paid), initial=0.0))

    def for_order(self, sent_at: float, place: int) -> float:
        deposited = self._deposited[bisect_left(self._deposit_places, place + 1)]
        return deposited - self._withdrawn[bisect_left(self._paid_times, sent_at)]

    def after(self, call: OperatorCall) -> float:
        deposited = self._deposited[bisect_left(self._deposit_times, call.sent_at)]
        return (
            deposited - self._withdrawn[bisect_left(self._paid_times, call.sent_at)] - call.amount
        )


def check_funds(evidence: Evidence, tables: Tables, accounts: Sequence[str]) -> Finding:
    """Checks that nothing opens or is withdrawn beyond an account's funds.

    A request was decided at some moment between its sending and its effect, when the cluster had
    heard some of the lines in between. It breaks the rule only if the funds fall short after every
    one of those lines, at the best of the prices in between. So no delay can make a sound decision
    look wrong.
    """
    requests = [r for name in accounts for r in _requests(evidence, tables, name)]
    _find_most_left(evidence, Replay(tables, accounts), requests)
    faults = [
        f"{r.account}: {r.what} left its funds at least {-r.most_left:,.2f} short"
        for r in requests
        if r.most_left < -CENT
    ]
    orders = sum(bool(request.orders) for request in requests)
    return (
        "Within its funds",
        f"{orders:,} opening orders, {len(requests) - orders:,} withdrawals",
        faults,
    )


def _requests(evidence: Evidence, tables: Tables, name: str) -> list[_Request]:
    balance = _Balance(
        evidence.balances[name], [a for a in evidence.operator_calls if a.account == name]
    )
    requests = [
        _Request(
            f"the withdrawal of {call.amount:,.2f}",
            *(name, evidence.heard_by(name, call.sent_at)),
            *(call.answered_place, balance.after(call)),
        )
        for call in balance.paid
    ]
    taken: list[tuple[int, list[Reservation]]] = []
    for place, call in evidence.calls.items():
        line = evidence.events[place]
        assert isinstance(line, audit.Order)
        if line.account != name or line.offset != Offset.OPEN or line.flag not in _ORDERS:
            continue
        start, own = (
            evidence.heard_by(name, call.sent_at),
            (place, Account(tables).reservations(line)),
        )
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
    for name in account.instruments:
        prices = evidence.prices_between(name, request.start, request.end)
        known = [price for price in prices if price is not None]
        ends = (min(known), max(known)) if known else ()
        profits = [account.position_profit(name, price) for price in ends]
        profit += max(profits + [0.0] * (None in prices))
    # With no prices, a short option has the least margin that it can.
    return account.available(request.balance, {}, unheard) + min(profit, 0.0)


def check_stops(evidence: Evidence) -> Finding:
    """Checks that nothing new reaches the exchange between an acknowledged stop and its lift.

    An order that was already on the wire may still arrive, but only until the seat's next logon, or
    until any account's order arrives that was asked for after the stop was acknowledged.
    """
    faults: list[str] = []
    stops, lifted = 0, dict[str, int]()
    for call in reversed(evidence.operator_calls):
        if call.kind == LIFT and not call.error_no:
            lifted[call.account] = call.sent_place
        elif call.kind == STOP and call.is_done:
            stops += 1
            faults[:0] = _new_orders(evidence, call, lifted.get(call.account, len(evidence.events)))
    return "A stop stops", f"{stops:,} stops", faults


def _new_orders(evidence: Evidence, stop: OperatorCall, end: int) -> Iterator[str]:
    drained: set[str] = set()
    """The seats on which nothing from before the stop can still be on its way."""
    for place in range(stop.answered_place, end):
        line, call = evidence.events[place], evidence.calls.get(place)
        if isinstance(line, audit.Logon):
            drained.add(line.seat)
        elif isinstance(line, audit.Order) and not line.external:
            if call and call.sent_at > (stop.answered_at or 0.0):
                drained.add(line.seat)
            if line.account == stop.account and line.seat in drained:
                name = f"order {call.order_ref}" if call else f"local ID {line.local_id}"
                yield f"{stop.account}: {name} reached the exchange after the stop"


def judge(
    evidence: Evidence, tables: Tables, near_their_funds: Sequence[str], unhealed: str = ""
) -> promises.Verdict:
    """Checks the six promises, the money, the funds rule and the stop rule."""
    money_faults = list(wrong_money(evidence, tables))
    rules = [check_funds(evidence, tables, near_their_funds), check_stops(evidence)]
    return promises.check(evidence.stories, evidence.events, unhealed, money_faults, rules)
