"""The flow's orders, trades and positions against the simulated exchange's audit log."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from ydops.exchange import audit
from ydops.exchange.history import Execution, OrderState, executions, order_states
from ydops.lab.promises import differences, is_placed
from ydops.verify.booked import BookedDay, Lots, Replay, lots_of
from ydproto.enums import Direction, OrderFlag, OrderStatus, OrderType
from ydproto.errors import ErrorNo
from ydserver.trading.orders import Order
from ydserver.trading.state import Day


def mismatches(
    replay: Replay, events: Sequence[audit.Event], seats: Collection[str]
) -> Iterator[str]:
    """On those seats, as far as the flow has read their reports."""
    as_of = {seat: replay.state.seats[seat].last_report for seat in seats}
    lines = [e for e in events if isinstance(e, audit.Order) and e.seat in seats]
    states, fills = order_states(events, as_of), executions(events, as_of)
    for booked in replay.days:
        day = _Comparison(booked, seats, is_first=booked is replay.days[0])
        found = (
            *day.arrivals(lines),
            *day.orders([state for state in states if day.has(state.order)]),
            *day.trades([fill for fill in fills if day.has(fill.order)]),
        )
        when = f"on day {booked.day.trading_day}, " if len(replay.days) > 1 else ""
        yield from (when + problem for problem in found)


class _Comparison:
    """Of one day. An order is named by its local ID or, if it came from elsewhere, by its ID."""

    def __init__(self, booked: BookedDay, seats: Collection[str], is_first: bool) -> None:
        self._booked = booked
        self._day = booked.day
        self._seats = seats
        self._orders = {n: order for n, order in booked.orders.items() if order.seat in seats}
        self._external = {order.sys_id for order in self._orders.values() if order.is_external}
        # The exchange does not know the number of the day on which it starts.
        self._numbers = {self._day.trading_day, *[0] * is_first}

    def has(self, line: audit.Order) -> bool:
        is_ours = not line.external or line.account in self._day.account_refs
        return is_ours and line.trading_day in self._numbers

    def arrivals(self, lines: Sequence[audit.Order]) -> Iterator[str]:
        own = [line for line in lines if self.has(line) and not line.external]
        for local_id, times in Counter(line.local_id for line in own).items():
            if times > 1:
                yield f"order {local_id} reached the exchange {times} times"
        for line in own:
            order = self._orders.get(line.local_id)
            if order and line.sys_id and not is_placed(order) and not self._was_cleared(line):
                yield f"order {line.local_id} was rejected as never placed, and the exchange has it"

    def orders(self, states: Sequence[OrderState]) -> Iterator[str]:
        theirs = {}
        for state in states:
            line, status = state.order, state.status
            order = self._orders.get(line.local_id)
            if order and not is_placed(order) and not (line.sys_id and self._was_cleared(line)):
                continue  # the exchange rejected it too, or `arrivals` tells of it
            terms = line.account, line.instrument, line.direction, line.offset
            outcome = audit.units(line.price), line.volume, status, state.traded
            theirs[self._name_of_line(line)] = (*terms, *outcome)
        ours = {}
        for order in self._orders.values():
            if order.status != OrderStatus.ACCEPTED and is_placed(order):
                name, status = _name(order), order.status
                if order.local_id in self._booked.expired and name in theirs:
                    status = theirs[name][-2]  # it ended here with the day, whatever came after
                ours[name] = (*_terms(self._day, order), status, order.traded + order.unbooked)
        yield from differences("order", ours, theirs)

    def trades(self, fills: Sequence[Execution]) -> Iterator[str]:
        day, booked = self._day, self._booked
        ours: Counter[tuple[int, str, str, int, int]] = Counter()
        for trade in booked.trades:
            if order := self._orders.get(trade.local_id):
                ref = trade.leg if trade.HasField("leg") else order.ticket.instrument
                instrument = day.catalog.instruments[ref].id
                ours[trade.trade_id, _name(order), instrument, trade.price, trade.volume] += 1
        theirs, lots = Counter[tuple[int, str, str, int, int]](), booked.carried.copy()
        by_hand = self._booked_by_hand()
        for fill in fills:
            match, name = fill.trade, self._name_of_line(fill.order)
            price, volume = audit.units(match.price), match.volume
            trade_key = match.trade_id, name, match.instrument, price, volume
            side = match.trade_id, fill.order.account, match.instrument, fill.buys, price
            if trade_key not in ours and by_hand[side] >= volume:
                by_hand[side] -= volume
            else:
                theirs[trade_key] += 1
            position = fill.order.account, match.instrument, fill.opens == fill.buys
            lots[position] += volume if fill.opens else -volume
        yield from differences("the count of trade", ours, theirs)
        for (trade_id, account, instrument, *_), volume in (+by_hand).items():
            yield (
                f"trade {trade_id} is booked by hand for {account} with {volume} lots of "
                f"{instrument} that the exchange does not have at that side and price"
            )
        elsewhere = {
            day.traders[booked.orders[trade.local_id].key[0]].ledger.account.id
            for trade in booked.trades
            if trade.local_id not in self._orders
        }
        elsewhere |= {
            day.traders[it.order.account].ledger.account.id
            for it in booked.by_hand
            if it.order.seat not in self._seats
        }
        # An operator may have booked a close as an opening of the other side.
        netted = {(account, instrument) for _, account, instrument, *_ in by_hand}
        here, there = (_positions(side, netted, elsewhere) for side in (lots_of(day), lots))
        yield from differences("the position", here, there)

    def _booked_by_hand(self) -> Counter[tuple[int, str, str, bool, int]]:
        """Lots by trade ID, account, instrument, whether they were bought, and price."""
        day, lots = self._day, Counter[tuple[int, str, str, bool, int]]()
        for it in self._booked.by_hand:
            if it.order.seat in self._seats:
                account = day.traders[it.order.account].ledger.account.id
                instrument = day.catalog.instruments[it.order.instrument].id
                side = account, instrument, it.order.direction == Direction.BUY
                lots[it.trade.trade_id, *side, it.trade.price] += it.trade.volume
        return lots

    def _was_cleared(self, line: audit.Order) -> bool:
        """An administrator gave it up as missing. If it comes to light, it is booked anew."""
        order = self._orders.get(line.local_id)
        return order is not None and order.error_no == ErrorNo.INTERNAL_REJECTED

    def _name_of_line(self, line: audit.Order) -> str:
        # A forced primary books as external an order whose record it has lost.
        is_found_again = line.local_id not in self._orders and line.sys_id in self._external
        is_external = line.external or is_found_again or self._was_cleared(line)
        return f"#{line.sys_id}" if is_external else str(line.local_id)


def _positions(
    lots: Lots, netted: Collection[tuple[str, str]], left_out: Collection[str]
) -> dict[tuple[str, str, bool], int]:
    """Where an account and instrument are `netted`, its short lots are taken off the long ones."""
    positions: Lots = Counter()
    for (account, instrument, is_long), volume in lots.items():
        if (account, instrument) in netted and not is_long:
            positions[account, instrument, True] -= volume
        else:
            positions[account, instrument, is_long] += volume
    return {key: volume for key, volume in positions.items() if volume and key[0] not in left_out}


def _name(order: Order) -> str:
    return f"#{order.sys_id}" if order.is_external else str(order.local_id)


def _terms(day: Day, order: Order) -> tuple[str, str, int, int, int, int]:
    ticket, catalog = order.ticket, day.catalog
    is_combination = ticket.flag == OrderFlag.COMBINATION
    name = (catalog.combinations if is_combination else catalog.instruments)[ticket.instrument].id
    has_price = not (
        is_combination
        or ticket.flag == OrderFlag.EXERCISE_TOGETHER
        or (ticket.type == OrderType.MARKET and not order.is_external)
    )
    account = day.traders[order.key[0]].ledger.account.id
    return account, name, ticket.direction, ticket.offset, ticket.price * has_price, ticket.volume
