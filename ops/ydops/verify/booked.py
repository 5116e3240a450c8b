"""The flow's own account of what the exchanges did, day by day."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ydproto.enums import FINAL_STATUSES, PositionDirection
from ydproto.generated.flow_pb2 import OrderEntered, Record, Resolved, Traded
from ydserver.trading.apply import apply
from ydserver.trading.orders import Order
from ydserver.trading.state import Day, Notice, State

Lots = Counter[tuple[str, str, bool]]
"""By account, instrument and whether they are long."""


@dataclass
class BookedDay:
    day: Day
    carried: Lots
    orders: dict[int, Order] = field(default_factory=dict)
    """By local ID, but for those that the server's own checks rejected."""
    trades: list[Traded] = field(default_factory=list)
    by_hand: list[Resolved] = field(default_factory=list)
    """Trades that an operator has booked."""
    expired: set[int] = field(default_factory=set)
    """The local IDs of the orders that were unfinished when the day ended."""


class Replay:
    def __init__(self) -> None:
        self.state = State()
        self.days: list[BookedDay] = []

    def apply(self, record: Record) -> Sequence[Notice]:
        day = self.state.day
        if record.decided.HasField("day_ended"):
            unfinished = (o for o in day.live.values() if o.status not in FINAL_STATUSES)
            self.days[-1].expired.update(order.local_id for order in unfinished)
        notices = apply(self.state, record)
        if self.state.day is not day:
            self.days.append(BookedDay(self.state.day, lots_of(self.state.day)))
        elif record.HasField("traded"):
            self.days[-1].trades.append(record.traded)
        elif record.decided.resolved.HasField("trade"):
            self.days[-1].by_hand.append(record.decided.resolved)
        else:
            for entered in orders_in(record):
                if order := day.live.get(entered.local_id):
                    self.days[-1].orders[order.local_id] = order
        return notices


def orders_in(record: Record) -> Iterator[OrderEntered]:
    """All that take a local ID: a client's order, a quote's sides, or what a held order sends."""
    quote = record.quote_entered
    fired = record.held_changed.order, record.decided.held.order
    return (it for it in (record.order_entered, quote.bid, quote.ask, *fired) if it.local_id)


def lots_of(day: Day) -> Lots:
    lots: Lots = Counter()
    for trader in day.traders:
        for position in trader.ledger.positions.values():
            long = position.direction == PositionDirection.LONG
            lots[trader.ledger.account.id, position.instrument.id, long] += position.volume
    return +lots
