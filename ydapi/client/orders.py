"""Orders, cancels, batches and local checks."""

import asyncio
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import index
from typing import TypeVar, Unpack, cast

from ydapi.calls import Call, T, request, then
from ydapi.client.reading import Reading
from ydapi.errors import Rejected
from ydapi.model.orders import Order, Row
from ydapi.model.reference import Reference
from ydapi.protocol.decoding import ticket_of
from ydapi.protocol.encoding import (
    NewOrder,
    NewQuote,
    OrderTerms,
    SeatChoice,
    order_body,
    order_bytes,
)
from ydbooks.order import Ticket
from ydproto import layouts, wire
from ydproto.enums import Direction, Offset, OrderFlag, OrderStatus, TradingStatus
from ydproto.errors import ErrorNo
from ydproto.framing import ProtocolError
from ydproto.generated.day_pb2 import Scope
from ydproto.generated.request_pb2 import CancelAll, Request
from ydproto.wire import Up

MAX_BATCH = 16
MAX_BULK_CANCEL = 20

_Item = TypeVar("_Item")
_New = TypeVar("_New", NewOrder, NewQuote)
_TRIAL = 0
"""No request has this number."""


class Cancelled(Row, frozen=True):
    cancelled: int
    left: int
    """Orders that could not be cancelled, and still work."""


class Orders(Reading):
    @property
    def max_order_refs(self) -> Mapping[int, int]:
        """By order group: the highest that the server has told or that this client has used."""
        return self._talk.order_refs.highest

    def next_order_ref(self, group: int = 0, update: bool = True) -> int:
        """With `update`, no later call gives the same."""
        ref = self._talk.order_refs.next(group, self._used_refs)
        if update:
            self._talk.order_refs.note(group, ref)
        return ref

    def set_order_ref_rule(self, bits: int, mark: int) -> None:
        """Group 0's references get `mark` in their lowest `bits` bits, to keep programs apart."""
        self._talk.order_refs.set_rule(bits, mark)

    def insert_order(
        self,
        instrument: str,
        direction: Direction,
        offset: Offset,
        price: float = 0.0,
        volume: int = 1,
        *,
        check: bool = False,
        **terms: Unpack[OrderTerms],
    ) -> Call[Order]:
        """Returns once the exchange has answered. Raises Rejected if the order was not placed."""
        return self.send_order(
            NewOrder(instrument, direction, offset, price, volume, **terms), check
        )

    @request
    def send_order(self, order: NewOrder, check: bool = False) -> Call[Order]:
        """With `check`, it leaves only if `check_order` passes, and counts in later checks."""
        ref, what, body = self._pack(order, order_bytes)
        tickets = self._check_order(what, body) if check else ()
        first = self._talk.requests.last + 1
        return self._watched(self._place(Up.ORDER, body, what, order.group, ref, tickets), first)

    def check_order(self, order: NewOrder) -> None:
        """Raises Rejected if the server would, as far as the local books can tell."""
        self._check_order(*self._pack(order, order_bytes)[1:])

    @request
    def insert_orders(
        self, orders: Iterable[NewOrder], check: bool = False
    ) -> Call[list[Order | Rejected]]:
        """Up to 16, each with its own outcome. With `check`, all must pass for any to leave."""
        batch = within(MAX_BATCH, orders)
        if check:
            self._check_together(self._check_order(*self._pack(o, order_bytes)[1:]) for o in batch)
        first = self._talk.requests.last + 1
        return self._watched(outcomes([self.send_order(order, check) for order in batch]), first)

    @request
    def cancel_order(self, order: Order, **seat: Unpack[SeatChoice]) -> Call[Order]:
        """Returns once the order is cancelled. Raises Rejected if this call did not cancel it."""
        what = f"the cancel of order {order.order_ref}"
        if order.status == OrderStatus.ACCEPTED:
            exchange = self.exchanges.get(order.exchange)
            if not (order.group and exchange and exchange.cancels_by_ref):
                return self._see_through(self._cancel_once_answered(order, seat))
            key = order.order_ref, order.group, 0
        elif order.sys_id < 0:
            raise Rejected(what, ErrorNo.ORDER_NOT_FOUND, order)
        else:
            key = wire.short_id(order.sys_id), 0, order.sys_id
        return self._cancel(what, order.exchange, key, order.flag, seat, order)

    @request
    def cancel_by_id(
        self,
        exchange: str,
        sys_id: int = 0,
        *,
        order_ref: int = 0,
        group: int = 0,
        flag: OrderFlag = OrderFlag.NORMAL,
        **seat: Unpack[SeatChoice],
    ) -> Call[Order]:
        """By the exchange's ID or, in a group other than 0, by reference, even before any reply."""
        what = f"the cancel of order {order_ref if group else sys_id}"
        return self._cancel(what, exchange, cancel_key(sys_id, order_ref, group), flag, seat, None)

    @request
    def cancel_orders(self, orders: Iterable[Order]) -> Call[list[Order | Rejected]]:
        """Up to 20, each with its own outcome."""
        return outcomes([self.cancel_order(order) for order in within(MAX_BULK_CANCEL, orders)])

    @request
    def cancel_all(
        self,
        *,
        exchange: str = "",
        product: str = "",
        instrument: str = "",
        direction: Direction | None = None,
        group: int | None = None,
        session: int | None = None,
        held: bool = False,
        account: str = "",
    ) -> Call[Cancelled]:
        """The account's orders and quotes that match every filter; with `held`, those too."""

        def build() -> Request:
            if bool(exchange) + bool(product) + bool(instrument) > 1:
                raise ValueError("give only one of exchange, product and instrument")
            scope = Scope(exchange=exchange, product=product, instrument=instrument)
            which = CancelAll(
                scope=scope, direction=direction, group=group, client=session, held=held
            )
            return Request(account=account, cancel_all=which)

        return then(self._ask("cancel_all", build), lambda its: Cancelled(its.cancelled, its.left))

    def _used_refs(self) -> set[int]:
        return {order.order_ref for order in self.orders}

    def _pack(
        self, new: _New, to_bytes: Callable[[_New, int, Reference, str], bytes]
    ) -> tuple[int, str, bytes]:
        ref = new.order_ref
        if ref is None:
            ref = self._talk.order_refs.next(new.group, self._used_refs)
        if isinstance(new, NewQuote):
            what = f"quote {ref} for {new.instrument}"
        else:
            what = f"order {ref} for {new.instrument or new.combination}"
        return ref, what, to_bytes(new, ref, self._day.reference, what)

    def _place(
        self, kind: Up, body: bytes, what: str, group: int, ref: int, reserve: Sequence[Ticket]
    ) -> Call[T]:
        call = self._call(kind, body, what)
        self._talk.order_refs.note(group, ref)
        if reserve and not self._failure:
            self._day.reserve(self._talk.requests.last, reserve)
        return call

    def _check_order(self, what: str, body: bytes) -> list[Ticket]:
        fields = order_body(body)
        try:
            ticket = ticket_of(fields)
        except ProtocolError:
            raise Rejected(what, ErrorNo.ORDER_FIELD_ERROR) from None
        ledger = self._day.ledger
        ticket.min_volume = fields.min_volume
        ticket.base_price = ledger.base_price(ticket)
        if error_no := ledger.check(ticket, self._is_in_auction(ticket)):
            raise Rejected(what, error_no)
        return [ticket]

    def _check_together(self, checks: Iterable[list[Ticket]]) -> None:
        try:
            for tickets in checks:
                self._day.reserve(_TRIAL, tickets)
        finally:
            self._day.release(_TRIAL)

    def _is_in_auction(self, ticket: Ticket) -> bool:
        terms = self._day.reference.catalog.instrument_of(ticket)
        return terms is not None and self._market.status(terms.ref) == TradingStatus.AUCTION

    def _cancel(
        self,
        what: str,
        exchange: str,
        key: tuple[int, int, int],
        flag: int,
        seat: SeatChoice,
        about: Order | None,
    ) -> Call[Order]:
        short, group, sys_id = key
        route = self._route(what, exchange, seat)
        try:
            body = layouts.CANCEL.pack(short, *route, flag, group, sys_id)
        except struct.error:
            raise Rejected(what, ErrorNo.CANCEL_ORDER_FIELD_ERROR, about) from None
        return self._call(Up.CANCEL, body, what, about)

    def _route(self, what: str, exchange: str, seat: SeatChoice) -> tuple[int, int, int]:
        if (exchange_ref := self._day.reference.catalog.exchanges.get(exchange)) is None:
            raise Rejected(what, ErrorNo.INVALID_EXCHANGE)
        return exchange_ref, seat.get("seat_selection", 0), seat.get("seat", 0)

    async def _cancel_once_answered(self, order: Order, seat: SeatChoice) -> Order:
        # An event's copy never changes, so the order itself is looked up.
        order = next((o for o, _ in self._day.live.values() if o.local_id == order.local_id), order)
        await self._until(lambda: order.status or not self._day.is_following(order))
        if order.status == OrderStatus.ACCEPTED:
            raise Rejected(f"the cancel of order {order.order_ref}", ErrorNo.ORDER_FINISHED, order)
        return await self.cancel_order(order, **seat)


def cancel_key(sys_id: int, order_ref: int, group: int) -> tuple[int, int, int]:
    if order_ref and not group and sys_id <= 0:
        reason = "a reference in group 0 need not be unique, so give the exchange's ID"
        what = f"the cancel of reference {order_ref}"
        raise Rejected(what, ErrorNo.CANCEL_ORDER_FIELD_ERROR, reason=reason)
    return (order_ref, group, 0) if group else (wire.short_id(index(sys_id)), 0, sys_id)


def within(most: int, items: Iterable[_Item]) -> list[_Item]:
    batch = list(items)
    if len(batch) > most:
        reason = f"the limit is {most}"
        raise Rejected(f"a batch of {len(batch)}", ErrorNo.TOO_MANY_IN_BATCH, reason=reason)
    return batch


def outcomes(calls: list[Call[T]]) -> Call[list[T | Rejected]]:
    return then(asyncio.gather(*calls, return_exceptions=True), _raising_failures)


def _raising_failures(results: list[T | BaseException]) -> list[T | Rejected]:
    for result in results:
        if isinstance(result, BaseException) and not isinstance(result, Rejected):
            raise result
    return cast(list[T | Rejected], results)
