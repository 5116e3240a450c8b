"""An account's figures, at the latest prices."""

from ydbooks import funds
from ydbooks.book import Book
from ydbooks.positions import Position, PositionKey
from ydproto.units import times


class Figures(Book):
    """Those that no check needs. `balance`, `available` and `usable` are the base class's."""

    @property
    def margin(self) -> int:
        return self.caught_up().margin

    @property
    def commission_paid(self) -> int:
        """As in YD, with what working orders have reserved, and with the fee for messages."""
        return self.totals.fees + self.totals.reserved_fees + self.totals.message_fees

    @property
    def message_commission(self) -> int:
        return self.totals.message_fees

    @property
    def close_profit(self) -> int:
        return self.totals.close_profit

    @property
    def other_close_profit(self) -> int:
        return self.totals.other_close_profit

    @property
    def position_profit(self) -> int:
        return self.caught_up().position_profit

    @property
    def cash_in(self) -> int:
        return self.totals.premium + self.totals.reserved_premium

    @property
    def exec_margin(self) -> int:
        return self.totals.exec_margin

    @property
    def position_market_value(self) -> int:
        return self.caught_up().option_value

    @property
    def pre_position_market_value(self) -> int:
        return self.totals.pre_option_value

    @property
    def static_cash_balance(self) -> int:
        return funds.static_equity(self.account.balance, self.funds)

    @property
    def dynamic_cash_balance(self) -> int:
        return self.close_profit + self.position_profit + self.cash_in - self.commission_paid

    @property
    def cash_balance(self) -> int:
        share = times(self.static_cash_balance, funds.usage_of(self.funds))
        return share + self.dynamic_cash_balance

    @property
    def pre_cash_balance(self) -> int:
        return times(self.account.balance, funds.usage_of(self.funds))

    @property
    def market_value(self) -> int:
        return self.cash_balance + self.position_market_value

    @property
    def pre_market_value(self) -> int:
        return self.pre_cash_balance + self.pre_position_market_value

    @property
    def positions(self) -> dict[PositionKey, Position]:
        self.caught_up()
        return self.listed
