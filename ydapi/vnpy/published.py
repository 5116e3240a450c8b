"""What vn.py has been shown, so that a fresh login repeats nothing and leaves nothing hanging."""

from collections.abc import Collection
from dataclasses import replace

from vnpy.trader.constant import Status
from vnpy.trader.gateway import BaseGateway
from vnpy.trader.object import AccountData, OrderData, PositionData, QuoteData, TradeData


class Published:
    def __init__(self, gateway: BaseGateway) -> None:
        self._gateway = gateway
        self._rows: dict[str, OrderData | QuoteData] = {}
        self._trades: set[str] = set()
        self._positions: dict[str, PositionData] = {}
        self._account: AccountData | None = None

    def show(self, name: str, row: OrderData | QuoteData) -> None:
        if shown := self._rows.get(name):
            row.reference = shown.reference
            if _progress(row) == _progress(shown) or (row.is_active() and not shown.is_active()):
                return
        self._rows[name] = row
        if isinstance(row, QuoteData):
            self._gateway.on_quote(replace(row))
        else:
            self._gateway.on_order(replace(row))

    def refuse(self, name: str) -> None:
        self.show(name, replace(self._rows[name], status=Status.REJECTED))

    def end_all_but(self, names: Collection[str]) -> None:
        """The server has no others: they never reached it, or went with their day."""
        for name, row in list(self._rows.items()):
            if name not in names:
                if row.is_active():
                    end = Status.REJECTED if row.status == Status.SUBMITTING else Status.CANCELLED
                    self.show(name, replace(row, status=end))
                del self._rows[name]

    def show_trade(self, trade: TradeData) -> None:
        if trade.tradeid not in self._trades:
            self._trades.add(trade.tradeid)
            self._gateway.on_trade(trade)

    def forget_trades_but(self, trading_day: int) -> None:
        self._trades = {name for name in self._trades if name.startswith(f"{trading_day}_")}

    def show_positions(self, positions: dict[str, PositionData], even_unchanged: bool) -> None:
        closed = {
            name: replace(shown, volume=0, frozen=0, price=0, pnl=0, yd_volume=0)
            for name, shown in self._positions.items()
        }
        for name, position in (closed | positions).items():
            if even_unchanged or position != self._positions.get(name):
                self._positions[name] = position
                self._gateway.on_position(replace(position))

    def show_account(self, account: AccountData, even_unchanged: bool) -> None:
        if even_unchanged or account != self._account:
            self._account = account
            self._gateway.on_account(replace(account))


def _progress(row: OrderData | QuoteData) -> tuple[Status, float]:
    return row.status, row.traded if isinstance(row, OrderData) else 0
