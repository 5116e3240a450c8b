"""Drives the trading core as a primary does, with the test playing the exchange."""

from dataclasses import dataclass, fields, is_dataclass

import msgspec
from google.protobuf.message import Message

from tests.trading.day import REBAR, opening
from ydbooks.books import Books
from ydbooks.positions import Position
from ydproto import wire
from ydproto.enums import Direction, Hedge, Offset, OrderStatus, OrderType
from ydproto.generated.flow_pb2 import ClientJoined, Record
from ydproto.generated.seat_pb2 import Report, Tick
from ydproto.units import to_float, to_units
from ydserver.trading.apply import apply
from ydserver.trading.reports import decide_report
from ydserver.trading.requests import decide_cancel, decide_order
from ydserver.trading.state import Market, State

_NOTICES = {
    wire.Down.ORDER: (wire.OrderNotice, wire.ORDER_NOTICE),
    wire.Down.TRADE: (wire.TradeNotice, wire.TRADE_NOTICE),
    wire.Down.FAILED_CANCEL: (wire.FailedCancelNotice, wire.FAILED_CANCEL_NOTICE),
}


def order_body(price=3500, volume=1, **changes):
    plain = wire.OrderBody(
        REBAR, Direction.BUY, Offset.OPEN, Hedge.SPECULATION, 0, price, volume, 1, OrderType.LIMIT
    )
    return plain._replace(**changes)


def notice_of(frame):
    shape, layout = _NOTICES[wire.DOWN_HEADER.unpack_from(frame)[2]]
    return shape._make(layout.unpack_from(frame, wire.HEADER_SIZE))


def snapshot(value):
    """A deep copy that compares by content."""
    if isinstance(value, int | str | bytes):
        return value
    if isinstance(value, Message):
        return value.SerializeToString()
    if isinstance(value, dict):
        return [(key, snapshot(each)) for key, each in value.items()]
    if isinstance(value, Books | Position):
        return snapshot(vars(value))
    if isinstance(value, msgspec.Struct):
        return snapshot(msgspec.structs.asdict(value))
    if is_dataclass(value):
        return [snapshot(getattr(value, field.name)) for field in fields(value)]
    return [snapshot(each) for each in value]


@dataclass
class Ticket:
    local_id: int
    body: wire.OrderBody
    error_no: int
    exchange_ref: int

    @property
    def sys_id(self):
        return 9000 + self.local_id


class Core:
    def __init__(self, **day):
        self.state, self.market = State(), Market()
        self.flow, self.frames = [], []
        self._read = 0
        self.record(*opening(**day))
        self.record(*(Record(client_joined=ClientJoined(account=n, client=1)) for n in range(2)))
        self.books = self.state.traders[0].books

    def record(self, *records):
        for record in records:
            self.flow.append(record.SerializeToString())
            self.frames += apply(self.state, record)

    def next_key(self, account=0):
        return account, 1, self.state.traders[account].clients[1].last_request + 1

    # The client

    def send(self, body, account=0, can_place=True):
        record = decide_order(self.state, self.market, self.next_key(account), body, 0, can_place)
        self.record(record)
        entered = record.order_entered
        exchange_ref = -1 if entered.error_no else self.state.instruments[body[0]].exchange_ref
        return Ticket(entered.local_id, body, entered.error_no, exchange_ref)

    def buy(self, price=3500, volume=1, **changes):
        return self.send(order_body(price, volume, **changes))

    def sell(self, price=3500, volume=1, **changes):
        return self.buy(price, volume, direction=Direction.SELL, **changes)

    def cancel(self, order, account=0, **changes):
        body = wire.CancelBody(0, order.exchange_ref, 0, 0, 0, 0, order.sys_id)._replace(**changes)
        self.record(decide_cancel(self.state, self.next_key(account), body))

    def notices(self):
        """Those since the last call."""
        frames, self._read = self.frames[self._read :], len(self.frames)
        return [notice_of(frame) for _, frame in frames]

    def news(self):
        return [_words(notice) for notice in self.notices()]

    def money(self, *names):
        return tuple(to_float(getattr(self.books, name)) for name in names)

    # The exchange

    def report(self, order, kind=Report.ORDER, **told):
        number = self.state.last_report + 1
        told = {"number": number, "local_id": order.local_id, "sys_id": order.sys_id} | told
        report = Report(kind=kind, **told)
        self.record(*decide_report(self.state, report))
        return report

    def queue(self, order, traded=0):
        self.report(order, status=OrderStatus.QUEUING, volume=traded)
        return order

    def end(self, order, status, traded=0):
        return self.report(order, status=status, volume=traded)

    def trade(self, order, price, volume):
        return self.report(order, Report.TRADE, price=to_units(price), volume=volume)

    def fill(self, order, price=None):
        self.end(order, OrderStatus.ALL_TRADED, order.body.volume)
        self.trade(order, price or order.body.price, order.body.volume)
        return order

    def tick(self, instrument, last):
        self.market.update(instrument, Tick(last=to_units(last)))


def _words(notice):
    if isinstance(notice, wire.TradeNotice):
        return f"trade {notice.volume} at {notice.price:g}"
    if isinstance(notice, wire.FailedCancelNotice):
        words = f"not cancelled {notice.error_no}"
    else:
        words = f"{OrderStatus(notice.status).name} {notice.error_no or notice.traded}"
    return words + (f", answers {notice.answers}" if notice.answers else "")
