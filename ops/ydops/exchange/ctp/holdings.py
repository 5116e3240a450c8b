"""An investor's lots and funds by the broker's own reckoning, in floating point as in CTP."""

import copy
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from ydops.exchange.ctp.catalog import TWO_POSITIONS, Contract
from ydops.exchange.ctp.wire import Fields

Marks = Mapping[str, float]
"""The last prices, by instrument."""


@dataclass
class Lot:
    """What is left of one opening trade."""

    volume: int
    open_price: float
    cost: float  # the open price, or for an older lot the previous settlement price
    open_date: str
    trade_id: str = ""


@dataclass
class Position:
    """The lots of one instrument, side and hedge flag that are all today's, or all older."""

    contract: Contract
    long: bool
    hedge: str
    today: bool
    lots: deque[Lot] = field(default_factory=deque)
    volume: int = 0
    cost: float = 0.0  # the sum of each lot's cost price
    at_open: int = 0  # the morning's volume

    def add(self, lot: Lot) -> None:
        self.lots.append(lot)
        self.volume += lot.volume
        self.cost += lot.cost * lot.volume

    def close(self, volume: int, price: float) -> float:
        """Closes the oldest lots, and returns the profit."""
        cost = 0.0
        self.volume -= (left := volume)
        while left:
            lot = self.lots[0]
            taken = min(left, lot.volume)
            lot.volume, left, cost = lot.volume - taken, left - taken, cost + lot.cost * taken
            if not lot.volume:
                self.lots.popleft()
        self.cost -= cost
        return self._gain(price * volume - cost)

    def margin(self) -> float:
        return self.volume and self.contract.margin(self.long, self.cost / self.volume, self.volume)

    def profit(self, marks: Marks) -> float:
        mark = marks.get(self.contract.id)
        return 0.0 if mark is None else self._gain(mark * self.volume - self.cost)

    def _gain(self, points: float) -> float:
        if self.contract.is_option:  # whose premium is paid in cash
            return 0.0
        return points * self.contract.multiple * (1 if self.long else -1)


class Holdings:
    def __init__(self, pre_balance: float) -> None:
        self.pre_balance = pre_balance
        self.positions: dict[tuple[str, bool, str, bool], Position] = {}
        self.close_profit = self.commission = self.cash_in = self.deposit = self.withdraw = 0.0

    def copy(self) -> "Holdings":
        other = copy.copy(self)
        other.positions = {
            key: replace(it, lots=deque(map(replace, it.lots)))
            for key, it in self.positions.items()
        }
        return other

    def position(self, contract: Contract, long: bool, hedge: str, today: bool) -> Position:
        key = contract.id, long, hedge, today
        if key not in self.positions:
            self.positions[key] = Position(contract, long, hedge, today)
        return self.positions[key]

    def carry(self, contract: Contract, long: bool, hedge: str, lot: Lot) -> None:
        position = self.position(contract, long, hedge, today=False)
        position.add(replace(lot, cost=contract.pre_settlement or lot.cost))
        position.at_open += lot.volume

    def closed_by(self, contract: Contract, buys: bool, offset: str, hedge: str) -> list[Position]:
        """The positions that a close takes its lots from, in that order."""
        ages = (offset == "3",) if contract.exchange in TWO_POSITIONS else (False, True)
        hedges = "123" if contract.exchange == "CZCE" else hedge
        keys = ((contract.id, not buys, each, today) for today in ages for each in hedges)
        return [self.positions[key] for key in keys if key in self.positions]

    def book(self, contract: Contract, trade: Fields) -> None:
        buys, price, volume = trade["Direction"] == "0", trade["Price"], trade["Volume"]
        offset, hedge, rates = trade["OffsetFlag"], trade["HedgeFlag"], contract.terms
        if contract.is_option:
            self.cash_in += price * contract.multiple * (-volume if buys else volume)
        if offset == "0":
            lot = Lot(volume, price, price, trade["TradingDay"], trade["TradeID"])
            self.position(contract, buys, hedge, today=True).add(lot)
            self.commission += contract.amount(rates.open_fee, price, volume)
            return
        for position in self.closed_by(contract, buys, offset, hedge):
            taken = min(volume, position.volume)
            volume -= taken
            self.close_profit += position.close(taken, price)
            rate = rates.close_today_fee if position.today else rates.close_fee
            self.commission += contract.amount(rate, price, taken)

    def transfer(self, amount: float) -> None:
        self.deposit += max(amount, 0)
        self.withdraw -= min(amount, 0)

    def funds(self, marks: Marks) -> Fields:
        margin = sum(each.margin() for each in self.positions.values())
        profit = sum(each.profit(marks) for each in self.positions.values())
        balance = self.pre_balance + self.deposit - self.withdraw + self.cash_in
        balance += self.close_profit + profit - self.commission
        return {
            "PreBalance": self.pre_balance,
            "Deposit": self.deposit,
            "Withdraw": self.withdraw,
            "CashIn": self.cash_in,
            "Commission": self.commission,
            "CloseProfit": self.close_profit,
            "PositionProfit": float(profit),
            "CurrMargin": float(margin),
            "Balance": balance,
            "Available": balance - margin - max(profit, 0),
            "CurrencyID": "CNY",
        }

    def next_day(self, contracts: Mapping[str, Contract]) -> "Holdings":
        """Settles at the new day's previous settlement prices. Unlisted lots are gone."""
        marks = {it.id: it.pre_settlement for it in contracts.values() if it.pre_settlement}
        after = Holdings(self.funds(marks)["Balance"])
        for old in sorted(self.positions.values(), key=lambda each: each.today):
            for lot in old.lots if old.contract.id in contracts else ():
                after.carry(contracts[old.contract.id], old.long, old.hedge, lot)
        return after

    def position_rows(self, marks: Marks) -> Iterator[Fields]:
        """One row for each side and hedge flag, but on SHFE and INE one more for older lots."""
        rows: dict[object, list[Position]] = {}
        for (*key, today), it in self.positions.items():
            is_history = not today and it.contract.exchange in TWO_POSITIONS
            rows.setdefault((*key, is_history), []).append(it)
        for parts in rows.values():
            first, contract = parts[0], parts[0].contract
            lots = [lot for part in parts for lot in part.lots]
            is_history = not first.today and contract.exchange in TWO_POSITIONS
            yield _names(first) | {
                "PosiDirection": "2" if first.long else "3",
                "PositionDate": "2" if is_history else "1",
                "Position": sum(part.volume for part in parts),
                "TodayPosition": sum(part.volume for part in parts if part.today),
                "YdPosition": sum(part.at_open for part in parts),
                "PositionCost": sum(part.cost for part in parts) * contract.multiple,
                "OpenCost": sum(it.open_price * it.volume for it in lots) * 1.0 * contract.multiple,
                "UseMargin": float(sum(part.margin() for part in parts)),
                "PositionProfit": sum(part.profit(marks) for part in parts),
                "PreSettlementPrice": contract.pre_settlement,
            }

    def detail_rows(self) -> Iterator[Fields]:
        for position in self.positions.values():
            for lot in position.lots:
                yield _names(position) | {
                    "Direction": "0" if position.long else "1",
                    "OpenDate": lot.open_date,
                    "TradeID": lot.trade_id,
                    "Volume": lot.volume,
                    "OpenPrice": lot.open_price,
                    "TradeType": "0",
                    "LastSettlementPrice": position.contract.pre_settlement,
                    "Margin": position.contract.margin(position.long, lot.cost, lot.volume),
                }


def _names(position: Position) -> Fields:
    return {
        "InstrumentID": position.contract.id,
        "ExchangeID": position.contract.exchange,
        "HedgeFlag": position.hedge,
    }
