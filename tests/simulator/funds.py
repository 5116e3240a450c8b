"""Nothing opens, and nothing is withdrawn, beyond an account's funds.

The sums are made here, from the exchange's audit log and ticks and the operator's own requests.
Whatever a primary may or may not have known counts in the account's favour, and fees are left out.
So the result is the most that the account can have had, and it must not be below zero.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

from tests.simulator import day
from tests.simulator.violation import Violation
from ydops.exchange.history import executions, order_states
from ydproto.enums import AlterMoney, Offset, OrderStatus
from ydproto.units import RATE_SCALE, to_float
from ydserver.trading.formats import orders_in

_INSTRUMENTS = {it.id: it for it in day.INSTRUMENTS}


class _Known(NamedTuple):
    """The least that a decision knew."""

    ticks: Counter
    reports: dict
    """The number of the last one, by seat."""


class Funds:
    def __init__(self, world, state, prices):
        self.paid = Counter()
        """By account and AlterMoney, in yuan."""
        self._world = world
        self._state = state
        self._prices = prices
        self._decided = {}  # by local ID
        self._left = {}  # by epoch and local ID

    def committed(self, record, epoch, seq):
        for order in orders_in(record):
            self._decided[order.local_id] = self._known(epoch, seq)
        request = self._world.administrator.requests.get(record.decided.id)
        if request and request.HasField("alter_money"):
            kind = request.alter_money.type
            self.paid[request.account, kind] += to_float(request.alter_money.amount)
            if kind == AlterMoney.WITHDRAW:
                self._world.schedule.tally["withdrawals paid"] += 1
                ticks, reports = self._known(epoch, seq)
                known = _Known(ticks | self._sure(), reports)
                self._judge(f"withdrawal {request.id}", request.account, known)

    def leaves(self, order, epoch, seq, is_sent_first):
        ticks, reports = self._known(epoch, seq) if is_sent_first else self._decided[order.local_id]
        # A primary that is deposed and does not know it cannot be held to what its successor says.
        sure = self._sure() if epoch >= self._state.epoch else Counter()
        self._left[epoch, order.local_id] = _Known(ticks | sure, reports)

    def arrived(self, line):
        if line.offset == Offset.OPEN:
            known = self._left[line.epoch, line.local_id]
            self._judge(f"order {line.local_id}", line.account, known, line.local_id)

    def _sure(self):
        return self._prices.sure if self._world.keeps_prices else Counter()

    def _known(self, epoch, seq):
        reports = {name: seat.last_report for name, seat in self._state.seats.items()}
        return _Known(self._prices.behind(epoch, seq), reports)

    def _judge(self, what, account, known, last_local_id=float("inf")):
        if self._world.spare is None:
            return
        cash, margin = self._cash(account), self._margin(account, last_local_id)
        profit = sum(self._profit(account, it, known) for it in day.INSTRUMENTS)
        if cash + profit < margin:
            raise Violation(
                "beyond funds",
                f"with {what}, {account} needs a margin of {margin:,.0f}, and has at most "
                f"{cash:,.0f} and a profit of {profit:,.0f} since ticks {dict(known.ticks)}",
            )

    def _cash(self, account):
        asked = [it for it in self._world.administrator.requests.values() if it.account == account]
        deposits = [it.alter_money for it in asked if it.alter_money.type == AlterMoney.DEPOSIT]
        paid_in = sum(to_float(it.amount) for it in deposits)
        return day.balance(self._world.spare) + paid_in - self.paid[account, AlterMoney.WITHDRAW]

    def _margin(self, account, last_local_id):
        """Of what was ordered up to that order, and is held or working. That one counts whole."""
        events, lots, prices = self._world.exchange.events, Counter(), defaultdict(list)
        for state in order_states(events):
            order = state.order
            if order.account != account:
                continue
            if order.offset != Offset.OPEN:
                lots[order.instrument, 1 - order.direction] -= state.traded
            elif order.local_id <= last_local_id:
                is_whole = state.status == OrderStatus.QUEUING or order.local_id == last_local_id
                side = order.instrument, order.direction
                lots[side] += order.volume if is_whole else state.traded
                prices[side].append(order.price)
        for fill in executions(events):
            if fill.order.account == account and fill.opens:
                prices[fill.order.instrument, fill.order.direction].append(fill.trade.price)
        margin = _margin_of(day.BUSY, day.CARRIED, day.PRICE)
        for side, seen in prices.items():
            margin += _margin_of(_INSTRUMENTS[side[0]], max(lots[side], 0), min(seen))
        return margin

    def _profit(self, account, instrument, known):
        """Taken and floating together, at the best price that the decision can have used."""
        exchange, since = self._world.exchange, known.ticks[instrument.id]
        ticks = exchange.ticks_after(max(since - 1, 0))
        lasts = [to_float(it.last) for it in ticks if it.instrument == instrument.id and it.last]
        fills = _signed_lots(executions(exchange.events), account, instrument)
        if not since:  # it may have had no price, and then only what was taken counts
            lasts += [price for _, price in fills.values()]
            best = (max(lots * (last - price) for last in lasts) for lots, price in fills.values())
            return sum(best) * instrument.multiple
        booked = _signed_lots(executions(exchange.events, known.reports), account, instrument)

        def profit_at(last):
            points = day.CARRIED * (last - day.PRICE) if instrument is day.BUSY else 0
            for key, (lots, price) in fills.items():
                gain = lots * (last - price)
                points += gain if key in booked else max(gain, 0)
            return points * instrument.multiple

        return max(profit_at(min(lasts)), profit_at(max(lasts)))


def _signed_lots(fills, account, instrument):
    """Each trade's lots, below zero for a sale, and its price."""
    return {
        (it.trade.trade_id, it.buys): (it.trade.volume * (1 if it.buys else -1), it.trade.price)
        for it in fills
        if (it.order.account, it.order.instrument) == (account, instrument.id)
    }


def _margin_of(instrument, lots, price):
    return lots * price * instrument.multiple * instrument.long_margin.by_money / RATE_SCALE
