"""The account's day, kept from its notifications by the server's own formulas."""

from bisect import bisect_right
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import TypeVar

from msgspec.structs import asdict, replace

from ydapi.model.conditional import HeldOrder, held_order
from ydapi.model.orders import DIRECTIONS, FLAGS, HEDGES, OFFSETS, STATUSES, Order, Quote, Trade
from ydapi.model.reference import Reference
from ydapi.protocol.decoding import order_of, quote_of, ticket_of, trade_of, units
from ydbooks.ledger import Ledger
from ydbooks.order import Ticket
from ydproto import layouts
from ydproto.enums import AccountFlag, OrderFlag, OrderStatus, OrderType
from ydproto.errors import ErrorNo
from ydproto.framing import ProtocolError
from ydproto.generated import request_pb2
from ydproto.generated.client_pb2 import Snapshot
from ydproto.layouts import OrderNotice, QuoteNotice, TradeNotice

_FIRST_EXCHANGE_ERROR = 988
_LAST = 2**31
"""The rank of an order that the server has not numbered yet."""

_IDENTITY = attrgetter(
    *(
        "session",
        "group",
        "order_ref",
        "flag",
        "instrument",
        "direction",
        "offset",
        "volume",
        "type",
    )
)

_Kept = TypeVar("_Kept", Order, HeldOrder)
Key = int | tuple[int, int]
"""An order's local ID or, if it came through another system, its exchange and its ID there."""


class Portfolio:
    """A notice that cannot be true raises ProtocolError, and changes nothing."""

    def __init__(self, reference: Reference, ledger: Ledger, value: Callable[[int], None]) -> None:
        self.reference = reference
        self.ledger = ledger
        self.orders: list[Order] = []
        self.trades: list[Trade] = []
        self.quotes: list[Quote] = []
        self.held: dict[int, HeldOrder] = {}
        self.live: dict[Key, tuple[Order, Ticket]] = {}
        self._value = value
        self._ranks: list[int] = []
        self._quoted: dict[int, tuple[Quote, bool]] = {}
        """By the local ID of a side that is not finished; true for the bid."""
        self._unanswered: dict[int, Order] = {}
        self._reserved: dict[int, list[Ticket]] = {}

    def restore(self, snapshot: Snapshot) -> None:
        for body, held in zip(snapshot.orders, self.ledger.restore(snapshot.books), strict=True):
            notice = OrderNotice._make(layouts.ORDER_NOTICE.unpack_from(body))
            order = order_of(notice, self.reference)
            self.live[_key(notice)] = order, held
            self._list(order)
            if notice.flag != OrderFlag.COMBINATION:
                self._value(notice.instrument)
        for body in snapshot.quotes:
            self.on_quote(QuoteNotice._make(layouts.QUOTE_NOTICE.unpack_from(body)), is_old=True)
        for each in snapshot.held:
            self.on_held(each)

    def on_order(self, n: OrderNotice, request: int) -> Order:
        """`request` is the one of this client that it answers, or 0."""
        if n.status not in STATUSES:
            raise ProtocolError(f"an order with status {n.status}")
        key = _key(n)
        if key in self.live:
            order, held = self.live[key]
            order.status, order.traded, order.error_no = STATUSES[n.status], n.traded, n.error_no
            order.sys_id, order.time, order.cancel_time = n.sys_id, n.time, n.cancel_time
            order.real_seat, order.triggered = n.real_seat, n.triggered != 0
            if request in self._unanswered:
                self._unlist(request)
        elif n.status == OrderStatus.REJECTED and n.error_no < _FIRST_EXCHANGE_ERROR:
            return self._new_order(n, request)
        else:
            held = self._enter(n)
            order = self._new_order(n, request)
            self.live[key] = order, held
        self.ledger.update(held, n.status, n.traded, n.sys_id, n.error_no)
        if self.ledger.is_done(held):
            del self.live[key]
        if n.flag == OrderFlag.QUOTE_DERIVED:
            self._note_side(order)
        return order

    def on_lost(self, request: int, order: Order, error_no: int) -> Order:
        """The server never numbered it, and never will."""
        if request in self._unanswered:
            order = self._unlist(request)
        order.status, order.error_no = OrderStatus.REJECTED, error_no
        self._list(order)
        return order

    def on_trade(self, n: TradeNotice) -> Trade:
        trade = trade_of(n, self.reference)
        if n.corrects:
            self.ledger.rebook(*_booking(n))
        else:
            key: Key = n.local_id
            if n.local_id < 0:
                key = self.reference.catalog.instruments[n.instrument].exchange_ref, n.sys_id
            if key not in self.live:
                raise ProtocolError(f"a trade of order {key}, which is not working")
            held = self.live[key][1]
            if n.volume > (most := self.ledger.fillable(held, n.instrument)):
                raise ProtocolError(f"a trade of {n.volume} lots where {most} could fill")
            price, commission = units(n.price), units(n.commission)
            self.ledger.fill(held, n.instrument, price, n.volume, commission, n.trade_id)
            if self.ledger.is_done(held):
                del self.live[key]
        self.trades.append(trade)
        return trade

    def on_bust(self, n: TradeNotice) -> Trade:
        trade = trade_of(n, self.reference)
        self.ledger.bust(*_booking(n))
        identity = trade.trade_id, trade.instrument, trade.direction
        for place in reversed(range(len(self.trades))):
            each = self.trades[place]
            if (each.trade_id, each.instrument, each.direction) == identity:
                return self.trades.pop(place)
        return trade  # it came before a quick login

    def on_quote(self, n: QuoteNotice, is_old: bool = False) -> Quote:
        quote = quote_of(n, self.reference)
        self.quotes.append(quote)
        sides = [is_bid for is_bid, lots in ((True, n.bid_volume), (False, n.ask_volume)) if lots]
        for local_id, is_bid in enumerate(sides, n.local_id):
            if local_id in self.live or not (is_old or 0 < n.error_no < _FIRST_EXCHANGE_ERROR):
                self._quoted[local_id] = quote, is_bid
                if not n.error_no:
                    setattr(quote, "bid_finished" if is_bid else "ask_finished", False)
            if local_id in self.live:
                self._note_side(self.live[local_id][0])
        return quote

    def on_held(self, message: request_pb2.HeldOrder) -> HeldOrder:
        """Returns a copy."""
        latest = held_order(message, self.reference.ids)
        _overwrite(self.held.setdefault(latest.id, replace(latest)), latest)
        return latest

    def is_settled(self, answer: Order | Quote) -> bool:
        """A caller that sees lots traded also finds them in its trades and positions."""
        if isinstance(answer, Order):
            key: Key = answer.local_id
            if answer.local_id < 0:
                key = self.reference.catalog.exchanges.get(answer.exchange, -1), answer.sys_id
            live = self.live.get(key)
            return live is None or not self.ledger.awaits_trades(live[1])
        sides = (answer.bid_order, answer.bid_finished), (answer.ask_order, answer.ask_finished)
        return all(
            finished if side is None else side.status and self.is_settled(side)
            for side, finished in sides
        )

    def list_unanswered(self, request: int, order: Order) -> None:
        """Its caller has stopped waiting, and will look for it here."""
        if request in self._unanswered:
            return
        if self.ledger.account.flags & AccountFlag.NOTIFY_ORDER_ACCEPT:
            told = (each for each, _ in self.live.values() if each.status == OrderStatus.ACCEPTED)
            if any(_is_same(order, each) for each in told):
                return
        self._unanswered[request] = order
        self._list(order)

    def is_following(self, order: Order) -> bool:
        """This very object will be updated."""
        live = self.live.get(order.local_id)
        return live[0] is order if live else order in self._unanswered.values()

    def reserve(self, request: int, tickets: Iterable[Ticket]) -> None:
        """Until `release`, local checks count these as working."""
        self._reserved.setdefault(request, []).extend(map(self.ledger.enter, tickets))

    def release(self, request: int) -> None:
        for held in self._reserved.pop(request, ()):
            self.ledger.update(held, OrderStatus.REJECTED, 0, -1, ErrorNo.CANNOT_SEND)

    def _enter(self, n: OrderNotice) -> Ticket:
        ticket = ticket_of(n)
        ticket.base_price = units(n.base_price)
        terms = self.reference.catalog.instrument_of(ticket)
        is_known = n.direction in DIRECTIONS and n.offset in OFFSETS and n.flag in FLAGS
        if terms is None or not is_known or (n.hedge not in HEDGES and not n.flag):
            raise ProtocolError(f"order {n.local_id} is working, yet malformed")
        self._value(terms.ref)
        return self.ledger.enter(ticket)

    def _new_order(self, n: OrderNotice, request: int) -> Order:
        order = order_of(n, self.reference)
        if self._unanswered:
            if n.status == OrderStatus.ACCEPTED:  # such a notice names no request
                request = next((r for r, o in self._unanswered.items() if _is_same(o, order)), 0)
            if request in self._unanswered:
                order = _overwrite(self._unlist(request), order)
        self._list(order)
        return order

    def _list(self, order: Order) -> None:
        if order.flag == OrderFlag.REQUEST_FOR_QUOTE:
            return
        # By the server's order: its own rejections overtake the exchange's answers.
        ranks, rank = self._ranks, order.local_id
        if not rank and order.status == OrderStatus.ACCEPTED:
            rank = _LAST
        elif rank <= 0:
            numbered = bisect_right(ranks, _LAST - 1)
            rank = ranks[numbered - 1] if numbered else 0
        place = bisect_right(ranks, rank) if ranks and ranks[-1] > rank else len(ranks)
        ranks.insert(place, rank)
        self.orders.insert(place, order)

    def _unlist(self, request: int) -> Order:
        order = self._unanswered.pop(request)
        place = self.orders.index(order, bisect_right(self._ranks, _LAST - 1))
        del self.orders[place], self._ranks[place]
        return order

    def _note_side(self, order: Order) -> None:
        if order.local_id in self._quoted:
            quote, is_bid = self._quoted[order.local_id]
            if is_bid:
                quote.bid_order, quote.bid_finished = order, order.finished
            else:
                quote.ask_order, quote.ask_finished = order, order.finished
            if order.finished:
                del self._quoted[order.local_id]


def _key(n: OrderNotice) -> Key:
    return n.local_id if n.local_id >= 0 else (n.exchange_ref, n.sys_id)


def _booking(n: TradeNotice) -> tuple[int, int, int, int, int, int, int, int]:
    if n.direction not in DIRECTIONS or n.offset not in OFFSETS or n.hedge not in HEDGES:
        raise ProtocolError(f"trade {n.trade_id} is malformed")
    side = n.instrument, n.direction, n.offset, n.hedge
    return *side, units(n.price), n.volume, units(n.commission), n.trade_id


def _is_same(a: Order, b: Order) -> bool:
    """References may repeat. The server rounds a price, and drops a market order's."""
    is_priced_alike = a.type == OrderType.MARKET or abs(a.price - b.price) < 1e-6
    return is_priced_alike and _IDENTITY(a) == _IDENTITY(b)


def _overwrite(kept: _Kept, latest: _Kept) -> _Kept:
    for name, value in asdict(latest).items():
        setattr(kept, name, value)
    return kept
