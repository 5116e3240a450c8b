"""A market maker's quotes, and requests for quote."""

import struct
from collections.abc import Iterable
from operator import index
from typing import Unpack

from ydapi.calls import Call, done, request, then
from ydapi.client.orders import MAX_BATCH, Orders, cancel_key, outcomes, within
from ydapi.errors import Rejected
from ydapi.model.orders import Quote
from ydapi.protocol.encoding import (
    NewOrder,
    NewQuote,
    QuoteTerms,
    Routing,
    SeatChoice,
    quote_bytes,
    quote_tickets,
)
from ydbooks.order import Ticket
from ydbooks.reference.exchanges import rules_of
from ydproto import layouts
from ydproto.enums import OrderFlag
from ydproto.errors import ErrorNo
from ydproto.framing import ProtocolError
from ydproto.wire import Up

MAX_QUOTE_BATCH = 12


class Quotes(Orders):
    def insert_quote(
        self,
        instrument: str,
        bid_price: float,
        bid_volume: int,
        ask_price: float,
        ask_volume: int,
        *,
        check: bool = False,
        **terms: Unpack[QuoteTerms],
    ) -> Call[Quote]:
        """Returns once the exchange has answered for the quote and each of its sides."""
        quote = NewQuote(instrument, bid_price, bid_volume, ask_price, ask_volume, **terms)
        return self.send_quote(quote, check)

    @request
    def send_quote(self, quote: NewQuote, check: bool = False) -> Call[Quote]:
        ref, what, body = self._pack(quote, quote_bytes)
        tickets = self._check_quote(quote) if check else ()
        return self._place(Up.QUOTE, body, what, quote.group, ref, tickets)

    def check_quote(self, quote: NewQuote) -> None:
        """Raises Rejected if the server would, as far as the local books can tell."""
        self._check_quote(quote)

    @request
    def insert_quotes(
        self, quotes: Iterable[NewQuote], check: bool = False
    ) -> Call[list[Quote | Rejected]]:
        """Up to 12, each with its own outcome. With `check`, all must pass for any to leave."""
        batch = within(MAX_QUOTE_BATCH, quotes)
        if check:
            self._check_together(map(self._check_quote, batch))
        return outcomes([self.send_quote(quote, check) for quote in batch])

    def cancel_quote(self, quote: Quote, **seat: Unpack[SeatChoice]) -> Call[Quote]:
        """Returns once no side works. Raises Rejected if this call did not cancel it."""
        return then(self.cancel_quote_by_id(quote.exchange, quote.sys_id, **seat), lambda _: quote)

    @request
    def cancel_quote_by_id(
        self,
        exchange: str,
        sys_id: int = 0,
        *,
        order_ref: int = 0,
        group: int = 0,
        **seat: Unpack[SeatChoice],
    ) -> Call[None]:
        """By the exchange's ID or, in a group other than 0, by reference, even before any reply."""
        what = f"the cancel of quote {order_ref if group else sys_id}"
        short, group, sys_id = cancel_key(sys_id, order_ref, group)
        route = self._route(what, exchange, seat)
        try:
            body = layouts.CANCEL_QUOTE.pack(short, *route, group, sys_id, 0)
        except struct.error:
            raise Rejected(what, ErrorNo.CANCEL_QUOTE_FIELD_ERROR) from None
        return done(self._call(Up.CANCEL_QUOTE, body, what))

    @request
    def cancel_quotes(self, quotes: Iterable[Quote]) -> Call[list[Quote | Rejected]]:
        """Up to 16, each with its own outcome."""
        return outcomes([self.cancel_quote(quote) for quote in within(MAX_BATCH, quotes)])

    def request_quote(self, instrument: str, **routing: Unpack[Routing]) -> Call[None]:
        """Ask the market makers for a quote. It is in neither `orders` nor the events."""
        rfq = NewOrder(instrument, flag=OrderFlag.REQUEST_FOR_QUOTE, **routing)
        return done(self.send_order(rfq))

    def _check_quote(self, quote: NewQuote) -> list[Ticket]:
        _, what, body = self._pack(quote, quote_bytes)
        try:
            bid, ask = sides = quote_tickets(body)
        except ProtocolError:
            raise Rejected(what, ErrorNo.QUOTE_FIELD_ERROR) from None
        ledger = self._day.ledger
        if rules_of(self.instruments[quote.instrument].exchange).quote_has_one_hedge:
            ask.hedge = bid.hedge
        for side in sides:
            side.base_price = ledger.base_price(side)
        if error_no := ledger.check_quote(bid, ask, index(quote.flags), self._is_in_auction(bid)):
            raise Rejected(what, error_no)
        return [side for side in sides if side.volume]
