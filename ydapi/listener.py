"""Takes each notification to the books, to the journal, and to the request that it answers."""

from collections.abc import Callable

from ydapi.events import (
    AccountEvent,
    CancelFailedEvent,
    HeldOrderEvent,
    MissingOrderEvent,
    QuoteEvent,
    TradeBustedEvent,
    TradeEvent,
)
from ydapi.journal import Journal
from ydapi.notices import order_of, unanswered_order
from ydapi.numbering import Numbering
from ydapi.outbox import Outbox
from ydapi.portfolio import Portfolio
from ydapi.requests import order_body
from ydapi.views import Order, Quote
from ydproto import layouts
from ydproto.enums import OrderFlag
from ydproto.errors import ErrorNo
from ydproto.generated import request_pb2
from ydproto.generated.client_pb2 import News
from ydproto.layouts import FailedCancelNotice, OrderNotice, QuoteNotice, TradeNotice
from ydproto.wire import HEADER_SIZE, Down, Up

Result = Order | Quote | request_pb2.Answer | None
Answer = Callable[[int, Result, int], None]
"""Takes a request's number, what the answer names, and an error number or 0."""


class Listener:
    def __init__(
        self,
        day: Portfolio,
        events: Journal,
        outbox: Outbox,
        numbering: Numbering,
        answer: Answer,
        session: int,
    ) -> None:
        self._day = day
        self._events = events
        self._outbox = outbox
        self._numbering = numbering
        self._answer = answer
        self._session = session
        self._unsettled: dict[int, Order | Quote] = {}
        """Answers that wait for the trades or the sides which follow them."""
        self._handlers: dict[int, Callable[[bytes, int, bool, bool], None]] = {
            Down.ORDER: self._order,
            Down.TRADE: self._trade,
            Down.QUOTE: self._quote,
            Down.FAILED_CANCEL: self._failed_cancel,
            Down.NEWS: self._news,
            Down.MISSING_ORDER: self._missing_order,
            Down.TRADE_BUSTED: self._trade_busted,
        }
        for held in day.held.values():
            numbering.note(0, held.order_ref)

    def hear(self, kind: int, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        if handler := self._handlers.get(kind):
            handler(frame, number, ours, replayed)
        if self._unsettled:
            for request in [r for r, its in self._unsettled.items() if self._day.is_settled(its)]:
                result = self._unsettled.pop(request)
                self._answer(request, result, _refusal(result.error_no))

    def _order(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = OrderNotice._make(layouts.ORDER_NOTICE.unpack_from(frame, HEADER_SIZE))
        request = self._awaited(n.answers) if ours else 0
        order = self._day.on_order(n, request)
        if n.flag != OrderFlag.REQUEST_FOR_QUOTE:
            self._events.add_order(number, order, replayed)
        self._conclude(n, request, order)

    def _quote(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = QuoteNotice._make(layouts.QUOTE_NOTICE.unpack_from(frame, HEADER_SIZE))
        request = self._awaited(n.answers) if ours else 0
        quote = self._day.on_quote(n)
        self._events.add(QuoteEvent(number, quote, replayed))
        self._conclude(n, request, quote)

    def _trade(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = TradeNotice._make(layouts.TRADE_NOTICE.unpack_from(frame, HEADER_SIZE))
        self._events.add(TradeEvent(number, self._day.on_trade(n), replayed))

    def _trade_busted(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = TradeNotice._make(layouts.TRADE_NOTICE.unpack_from(frame, HEADER_SIZE))
        self._events.add(TradeBustedEvent(number, self._day.on_bust(n), replayed))

    def _missing_order(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = OrderNotice._make(layouts.ORDER_NOTICE.unpack_from(frame, HEADER_SIZE))
        self._events.add(MissingOrderEvent(number, order_of(n, self._day.listed), replayed))

    def _failed_cancel(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        n = FailedCancelNotice._make(layouts.FAILED_CANCEL_NOTICE.unpack_from(frame, HEADER_SIZE))
        request = self._awaited(n.answers) if ours else 0
        exchange = self._day.listed.exchange_ids.get(n.exchange_ref, "")
        about = exchange, n.order_ref, n.group, n.flag, n.is_quote != 0
        self._events.add(CancelFailedEvent(number, n.sys_id, n.error_no, *about, replayed))
        if request:
            self._outbox.remove(request)
            self._answer(request, None, n.error_no)

    def _news(self, frame: bytes, number: int, ours: bool, replayed: bool) -> None:
        news = News.FromString(frame[HEADER_SIZE:])
        request = self._awaited(news.request) if ours else 0
        held = self._day.on_held(news.held) if news.HasField("held") else None
        for fact in news.facts:
            self._day.ledger.add(fact)
        if news.facts:
            kinds = dict.fromkeys(fact.WhichOneof("kind") or "" for fact in news.facts)
            changes = tuple("settings" if kind == "opened" else kind for kind in kinds)
            self._events.add(AccountEvent(number, changes, replayed))
        if held:
            self._numbering.note(0, held.order_ref)
            self._events.add(HeldOrderEvent(number, held, replayed))
        if request:
            asked, error_no = self._outbox.unanswered[request], news.answer.error_no
            result: Result = news.answer
            if asked.kind == Up.ORDER:  # a failover lost it, so only this client knows its terms
                lost = unanswered_order(order_body(asked.body), self._session, self._day.listed)
                result = self._day.on_lost(request, lost, error_no)
                self._events.add_order(number, result, replayed)
            self._outbox.remove(request)
            self._answer(request, result, error_no)

    def _awaited(self, request: int) -> int:
        if request:
            self._outbox.check_awaited(request)
            self._day.release(request)
        return request

    def _conclude(self, n: OrderNotice | QuoteNotice, request: int, result: Order | Quote) -> None:
        is_latest = 0 < request == self._outbox.last
        self._numbering.hear(n.group, n.order_ref, n.error_no, n.short_sys_id, is_latest)
        if request:
            self._outbox.remove(request)
            if n.error_no or self._day.is_settled(result):
                self._answer(request, result, _refusal(n.error_no))
            else:
                self._unsettled[request] = result


def _refusal(error_no: int) -> int:
    """An order with a trade that could not be booked was placed all the same."""
    return 0 if error_no == ErrorNo.REPORT_NOT_BOOKED else error_no
