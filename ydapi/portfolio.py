"""The account's day, kept from its notifications by the server's own formulas."""

from bisect import insort
from operator import attrgetter
from typing import Any

from ydapi.views import Account, Instrument, Order, Position, Trade
from ydbooks import rates
from ydbooks.books import Books, Reservation
from ydproto.enums import (
    FINAL_STATUSES,
    Direction,
    Hedge,
    Offset,
    OrderStatus,
    OrderType,
    PositionDirection,
)
from ydproto.framing import ProtocolError
from ydproto.generated import day_pb2
from ydproto.generated.client_pb2 import StaticData
from ydproto.units import MAX_MONEY, SCALE, to_float, to_units
from ydproto.wire import OrderNotice, TradeNotice

_LOCAL_ID = attrgetter("local_id")

# A rejection echoes whatever was sent, so a value may be outside its enumeration.
_DIRECTIONS, _OFFSETS, _HEDGES, _TYPES, _STATUSES = (
    dict[int, Any]({member.value: member for member in enum})
    for enum in (Direction, Offset, Hedge, OrderType, OrderStatus)
)
_SIDES = frozenset(PositionDirection)


class Portfolio:
    """A notice that cannot be true raises ProtocolError, and changes nothing."""

    def __init__(self, static: StaticData) -> None:
        self.terms = list(static.instruments)
        self.books = Books(static.account.balance)
        self.last_prices: dict[int, int] = {}
        self.account = Account(static.account.id, self.books, self.last_prices)
        self.instruments = {terms.id: _instrument(terms) for terms in self.terms}
        self.orders: list[Order] = []
        self.trades: list[Trade] = []
        self._ids = dict(enumerate(self.instruments))
        self._live: dict[int, tuple[Order, Reservation]] = {}
        for lots in static.positions:
            self._check_position(lots.instrument, lots.hedge)
            if lots.direction not in _SIDES or lots.volume < 0:
                raise ProtocolError(f"{lots.volume} lots held in direction {lots.direction}")
            self.books.carry_over(self.terms[lots.instrument], lots)

    def on_order(self, notice: OrderNotice) -> Order:
        if notice.status not in _STATUSES:
            raise ProtocolError(f"an order with status {notice.status}")
        if notice.local_id in self._live:
            order, held = self._live[notice.local_id]
            order.status, order.traded = _STATUSES[notice.status], notice.traded
        else:
            order = self._new_order(notice)
            if order.status == OrderStatus.REJECTED:
                self._list(order)
                return order
            held = self._reservation(notice)
            self._list(order)
            self._live[order.local_id] = order, held
        self.books.update(held, order.status, order.volume, order.traded)
        self._retire_if_done(order, held)
        return order

    def on_trade(self, notice: TradeNotice) -> Trade:
        if notice.local_id not in self._live:
            raise ProtocolError(f"a trade of order {notice.local_id}, which is not working")
        order, held = self._live[notice.local_id]
        most = held.lots if held.opening else min(held.lots, held.position.volume)
        if not 0 < notice.volume <= most:
            raise ProtocolError(f"a trade of {notice.volume} lots where {most} could fill")
        terms = held.position.instrument
        price, commission = _units(notice.price), _units(notice.commission)
        margin = rates.margin_per_lot(terms, order.direction, price)
        self.books.fill(held, price, notice.volume, commission, margin)
        self._retire_if_done(order, held)
        trade = Trade(
            order.order_ref,
            order.instrument,
            order.direction,
            order.offset,
            order.hedge,
            notice.price,
            notice.volume,
            notice.commission,
            notice.trade_id,
            notice.local_id,
            notice.sys_id,
            notice.time,
        )
        self.trades.append(trade)
        return trade

    def awaits_trades(self, order: Order) -> bool:
        """Its status counts lots whose trades have not come yet."""
        live = self._live.get(order.local_id)
        return live is not None and live[1].filled < order.traded

    def positions(self) -> list[Position]:
        return [
            Position(
                held.instrument.id,
                held.direction,
                held.date,
                Hedge(held.hedge),
                held.volume,
                held.closable,
                to_float(held.cost) / held.volume,
                to_float(held.margin),
                to_float(held.close_profit),
                to_float(held.profit_at(self.last_prices[ref]) if ref in self.last_prices else 0),
            )
            for (ref, *_), held in self.books.positions.items()
            if held.volume
        ]

    def _new_order(self, notice: OrderNotice) -> Order:
        return Order(
            notice.order_ref,
            self._ids.get(notice.instrument, ""),
            _DIRECTIONS.get(notice.direction, notice.direction),
            _OFFSETS.get(notice.offset, notice.offset),
            _HEDGES.get(notice.hedge, notice.hedge),
            _TYPES.get(notice.type, notice.type),
            notice.price,
            notice.volume,
            notice.traded,
            _STATUSES[notice.status],
            notice.error_no,
            notice.local_id,
            notice.sys_id,
            notice.time,
        )

    def _list(self, order: Order) -> None:
        # By the server's order: its own rejections overtake the exchange's answers.
        if self.orders and self.orders[-1].local_id > order.local_id:
            insort(self.orders, order, key=_LOCAL_ID)
        else:
            self.orders.append(order)

    def _check_position(self, instrument: int, hedge: int) -> None:
        if not 0 <= instrument < len(self.terms) or hedge not in _HEDGES:
            raise ProtocolError(f"a position in instrument {instrument} with hedge flag {hedge}")

    def _reservation(self, notice: OrderNotice) -> Reservation:
        self._check_position(notice.instrument, notice.hedge)
        terms = self.terms[notice.instrument]
        price = terms.upper_limit if notice.type == OrderType.MARKET else _units(notice.price)
        return self.books.reservation(
            terms,
            notice.direction,
            notice.offset,
            notice.hedge,
            rates.margin_per_lot(terms, notice.direction, price),
            rates.open_fee_per_lot(terms, price),
        )

    def _retire_if_done(self, order: Order, held: Reservation) -> None:
        if order.status in FINAL_STATUSES and not held.lots:
            del self._live[order.local_id]


def _units(amount: float) -> int:
    if not abs(amount) <= MAX_MONEY / SCALE:  # true for NaN too
        raise ProtocolError(f"an amount of {amount} yuan")
    return to_units(amount)


def _instrument(terms: day_pb2.Instrument) -> Instrument:
    return Instrument(
        terms.id,
        terms.ref,
        terms.name,
        terms.product,
        terms.exchange,
        terms.multiple,
        to_float(terms.tick),
        to_float(terms.pre_settlement) if terms.HasField("pre_settlement") else None,
        to_float(terms.upper_limit) if terms.HasField("upper_limit") else None,
        to_float(terms.lower_limit) if terms.HasField("lower_limit") else None,
    )
