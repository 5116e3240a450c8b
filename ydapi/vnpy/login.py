"""One login's events, told to vn.py. All of it runs on the engine's thread."""

import asyncio

from msgspec.structs import replace
from vnpy.trader.gateway import BaseGateway
from vnpy.trader.object import OrderData, QuoteData, TradeData

import ydapi
from ydapi import Connection, Direction, Offset, OrderFlag
from ydapi.threaded.client_thread import every_event
from ydapi.vnpy import data
from ydapi.vnpy.data import Names
from ydapi.vnpy.published import Published
from ydproto.errors import describe

_REFRESH_SECONDS = 1.0
"""Of profit and margin, which move with the market and not with an event."""

_LOGGED = {
    Connection.DISCONNECTED: "Disconnected, and looking for the primary",
    Connection.SERVER_SWITCHED: "The server has switched",
    Connection.LOGGED_IN: "Logged in",
    Connection.HEARTBEAT_WARNING: "Heartbeat warning",
}


class Login:
    def __init__(self, client: ydapi.Client, gateway: BaseGateway, board: Published) -> None:
        self.client = client
        self.loop = asyncio.get_running_loop()
        self.names = Names(client.trading_day)
        self.is_ready = False
        self.rows: dict[str, ydapi.Order | ydapi.Quote] = {}
        """The latest of each that the server has told, by vn.py's ID."""
        self._gateway, self._name, self._board = gateway, gateway.gateway_name, board
        self._quote_of_side: dict[int, str] = {}
        self._early_trades: list[TradeData] = []
        self._trade_count = 0
        self._refresh: asyncio.Handle | None = None

    async def follow(self) -> None:
        try:
            async for event in every_event(self.client):
                self._hear(event)
        finally:
            self.is_ready = False
            if self._refresh:
                self._refresh.cancel()

    def show_books(self, even_unchanged: bool = False) -> None:
        # vn.py adds each trade to the last position that it saw, so that must not be ahead.
        if self._trade_count == len(self.client.trades):
            positions = data.position_data(self.client.positions, self._name)
            self._board.show_positions(positions, even_unchanged)
        self._board.show_account(data.account_data(self.client.account, self._name), even_unchanged)

    def _hear(self, event: ydapi.AnyEvent) -> None:
        match event:
            case ydapi.Tick():
                terms = self.client.instruments[event.instrument]
                self._gateway.on_tick(data.tick_data(event, terms, self._name))
            case ydapi.OrderEvent():
                self._hear_order(event.order)
            case ydapi.QuoteEvent():
                self._hear_quote(event.quote)
            case ydapi.TradeEvent():
                self._trade_count += 1
                self._hear_trade(event.trade, event.number)
            case ydapi.TradeBustedEvent():
                self._trade_count -= 1
                self._log(f"The exchange took back trade {event.busted.trade_id}")
                self._hear_trade(_reversal(event.busted), event.number)
            case ydapi.MissingOrderEvent():
                self._log(f"The exchange has not answered order {event.order.order_ref}")
            case ydapi.ConnectionEvent(kind=Connection.CAUGHT_UP) if not self.is_ready:
                self._open()
            case ydapi.ConnectionEvent() if event.kind in _LOGGED:
                self._gateway.write_log(f"{_LOGGED[event.kind]}: {event.detail}")
        if self.is_ready and isinstance(event, ydapi.Notification):
            self._refresh_in(0)

    def _hear_order(self, order: ydapi.Order) -> None:
        if order.flag in (OrderFlag.NORMAL, OrderFlag.QUOTE_DERIVED) and order.instrument:
            self._note(self.names.of_order(order), order)
            if quoteid := self._quote_of_side.get(order.local_id):
                self._show(quoteid)

    def _hear_quote(self, quote: ydapi.Quote) -> None:
        if quote.instrument:
            quoteid = self.names.of_quote(quote)
            for side in range(
                0 if quote.error_no else bool(quote.bid_volume) + bool(quote.ask_volume)
            ):
                self._quote_of_side[quote.local_id + side] = quoteid
            self._note(quoteid, quote)

    def _hear_trade(self, trade: ydapi.Trade, number: int) -> None:
        names = self.names.of_order_behind(trade), self.names.of_trade(trade, number)
        row = data.trade_data(trade, *names, self._name)
        if self.is_ready:
            self._board.show_trade(row)
        else:
            self._early_trades.append(row)

    def _note(self, name: str, row: ydapi.Order | ydapi.Quote) -> None:
        self.rows[name] = row
        self._show(name)
        if row.error_no:
            self._log(f"{name} for {row.instrument} was rejected: {describe(row.error_no)}")

    def _show(self, name: str) -> None:
        if self.is_ready:
            self._board.show(name, self._data(name))

    def _data(self, name: str) -> OrderData | QuoteData:
        if isinstance(row := self.rows[name], ydapi.Quote):
            return data.quote_data(row, name, self._name)
        return data.order_data(row, name, self._name)

    def _open(self) -> None:
        """The day so far is shown as it stands, and not step by step."""
        self.is_ready = True
        for terms in self.client.instruments.values():
            self._gateway.on_contract(data.contract_data(terms, self._name))
        self._board.end_all_but(self.rows)
        self._board.forget_trades_but(self.client.trading_day)
        for name in self.rows:
            self._show(name)
        for trade in self._early_trades:
            self._board.show_trade(trade)
        self._early_trades.clear()
        self.show_books(even_unchanged=True)
        self._refresh_in(_REFRESH_SECONDS)
        count, day = len(self.client.instruments), self.client.trading_day
        self._log(f"Ready: trading day {day}, {count} contracts")

    def _refresh_in(self, seconds: float) -> None:
        def refresh() -> None:
            self._refresh_in(_REFRESH_SECONDS)
            self.show_books()

        if self._refresh:
            self._refresh.cancel()
        self._refresh = self.loop.call_later(seconds, refresh)

    def _log(self, text: str) -> None:
        if self.is_ready:  # and so it is news
            self._gateway.write_log(text)


def _reversal(trade: ydapi.Trade) -> ydapi.Trade:
    """vn.py cannot take a trade back, so a strategy's position is put right by the opposite."""
    offset = Offset.CLOSE_TODAY if trade.offset == Offset.OPEN else Offset.OPEN
    return replace(trade, direction=Direction(1 - trade.direction), offset=offset)
