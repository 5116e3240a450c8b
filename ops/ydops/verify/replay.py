"""One trading day, worked out again from its records."""

from collections.abc import Iterable, Iterator

from ydbooks.settlement import Settlement, settle
from ydops.cluster.copies import records_of
from ydproto import layouts
from ydproto.enums import OrderStatus
from ydproto.generated.flow_pb2 import Record
from ydproto.generated.request_pb2 import DAY_ENDED
from ydproto.layouts import OrderNotice, TradeNotice
from ydproto.units import to_units
from ydproto.wire import DOWN_HEADER, HEADER_SIZE, Down
from ydserver.trading.apply import apply
from ydserver.trading.notices import order_body
from ydserver.trading.state import NEW_DAY, Day, State
from ydstorage.batch import Batch


def day_starts(batches: Iterable[Batch]) -> dict[int, int]:
    """For each day that opened, the first sequence number of the batch in which it began to."""
    starts, attempt = {}, 0
    for batch in batches:
        for _, record in records_of(batch):
            if record.HasField("day_part"):
                part = record.day_part
                attempt = attempt if part.part else batch.first
                if part.part == part.parts - 1:
                    starts[part.trading_day] = attempt
    return starts


class Replay:
    """Orders and trades are taken as clients were told them."""

    def __init__(self, trading_day: int, first: int, with_orders: bool = False) -> None:
        self.trading_day = trading_day
        self.first = self.next = first
        self.ended_at = 0
        """The sequence number of the record that settled it."""
        self.is_superseded = False
        self._state = State()
        self._with_orders = with_orders
        self._orders: dict[tuple[int, int], tuple[int, bytes]] = {}
        self._trades: dict[int, list[bytes]] = {}
        self._last_prices: dict[int, int] = {}

    @property
    def day(self) -> Day:
        return self._state.day

    def take(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            for seq, record in records_of(batch):
                if self.is_superseded:
                    return
                self._take(seq, record)
            self.next = batch.last + 1

    def _take(self, seq: int, record: Record) -> None:
        has_opened = self.day.trading_day == self.trading_day
        if record.HasField("day_part"):
            part = record.day_part
            if part.trading_day != self.trading_day:
                self.is_superseded = has_opened and part.part == part.parts - 1
                return
        elif not has_opened:
            return  # the previous day's
        for notice in apply(self._state, record):
            if notice != NEW_DAY:
                self._hear(*notice)
        if not self.ended_at and self.day.stage == DAY_ENDED:
            self.ended_at = seq

    def _hear(self, account: int, frame: bytes) -> None:
        kind, body = DOWN_HEADER.unpack_from(frame)[2], frame[HEADER_SIZE:]
        if kind == Down.ORDER and self._with_orders:
            self._keep_order(account, body)
        elif kind == Down.TRADE:
            trade = _trade(body)
            self._trades.setdefault(account, []).append(body)
            self._last_prices[trade.instrument] = to_units(trade.price)
        elif kind == Down.TRADE_BUSTED:
            busted, trades = _trade(body), self._trades[account]
            trades.remove(next(each for each in reversed(trades) if _is_same(_trade(each), busted)))

    def _keep_order(self, account: int, body: bytes) -> None:
        order = _order(body)
        is_external = order.local_id < 0
        key = (order.exchange_ref, order.sys_id) if is_external else (-1, order.local_id)
        self._orders[key] = account, body

    def orders(self) -> Iterator[tuple[int, OrderNotice]]:
        """With their accounts, as they were placed; those of other systems come last."""
        for order in self.day.live.values():
            if order.status == OrderStatus.ACCEPTED:
                self._keep_order(order.key[0], order_body(order, 0, -1))
        for key in sorted(self._orders):
            account, body = self._orders[key]
            yield account, _order(body)

    def trades(self, account: int) -> Iterator[TradeNotice]:
        return map(_trade, self._trades.get(account, ()))

    def settlement(self, account: int) -> Settlement:
        """While the day is open, at the prices of the latest trades here: the flow has no ticks."""
        prices = self.day.settlement if self.ended_at else self._last_prices
        return settle(self.day.traders[account].ledger, prices)


def _order(body: bytes) -> OrderNotice:
    return OrderNotice._make(layouts.ORDER_NOTICE.unpack(body))


def _trade(body: bytes) -> TradeNotice:
    return TradeNotice._make(layouts.TRADE_NOTICE.unpack(body))


def _is_same(one: TradeNotice, other: TradeNotice) -> bool:
    return (one.trade_id, one.local_id) == (other.trade_id, other.local_id)
