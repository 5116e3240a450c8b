"""A broker's settlement in decimal arithmetic, for checking ours. It imports nothing of the OMS."""

from collections import Counter
from dataclasses import dataclass, field
from decimal import ROUND_HALF_UP, Decimal

LONG, SHORT = 1, -1


def fen(amount):
    return Decimal(amount).quantize(Decimal("0.01"), ROUND_HALF_UP)


@dataclass(frozen=True)
class Contract:
    id: str
    exchange: str
    multiple: int
    tick: str
    price: str
    margin: str = "0"
    fee: str = "0"
    """A share of turnover."""
    lot_fee: str = "0"
    """Yuan for each lot that is traded, exercised, assigned or settled in cash."""
    last_day: int = 0
    underlying: str = ""
    strike: str = "0"
    right: str = ""
    """C or P for an option."""

    def worth(self, underlying):
        return (underlying - Decimal(self.strike)) * (1 if self.right == "C" else -1)


@dataclass
class Lot:
    contract: Contract
    side: int
    volume: int
    open_date: int
    open_price: Decimal
    marked_at: Decimal


@dataclass
class Account:
    balance: Decimal
    lots: list = field(default_factory=list)
    today: Counter = field(default_factory=Counter)
    deliveries: dict = field(default_factory=dict)
    """The margin that is held, by instrument."""
    due_tomorrow: Decimal = Decimal(0)

    def trade(self, day, contract, direction, is_open, price, volume):
        turnover = price * contract.multiple * volume
        fee = turnover * Decimal(contract.fee) + volume * Decimal(contract.lot_fee)
        self.today["commission"] += fen(fee)
        if contract.right:
            self.today["premium"] -= direction * turnover
        if is_open:
            self.lots.append(Lot(contract, direction, volume, day, price, price))
        else:
            self._close(contract, -direction, price, volume)

    def _close(self, contract, side, price, volume):
        for lot in (it for it in self.lots if (it.contract, it.side) == (contract, side)):
            taken = min(lot.volume, volume)
            lot.volume, volume = lot.volume - taken, volume - taken
            if not contract.right:
                gain = (price - lot.marked_at) * side * taken * contract.multiple
                self.today["close_profit"] += gain
        assert not volume

    def held(self, contract, side):
        return sum(it.volume for it in self.lots if (it.contract, it.side) == (contract, side))

    def settle(self, day, contracts, prices, exercised):
        """`exercised` has the lots that are requested or assigned, by option and side."""
        self.today["delivery_cash"], self.due_tomorrow = self.due_tomorrow, Decimal(0)
        for contract in sorted(contracts.values(), key=lambda it: not it.right):
            for side in (LONG, SHORT):
                if held := self.held(contract, side):
                    if contract.right:
                        asked = exercised.get((contract.id, side), 0)
                        self._option(day, contract, side, held, asked, contracts, prices)
                    elif contract.last_day == day:
                        self._last_day(contract, side, held, prices[contract.id])
        self.lots = [lot for lot in self.lots if lot.volume]
        margin = sum(self.deliveries.values())
        for lot in self.lots:
            contract, price = lot.contract, prices[lot.contract.id]
            if not contract.right:
                gain = (price - lot.marked_at) * lot.side * lot.volume * contract.multiple
                self.today["position_profit"] += gain
            lot.marked_at = price
            margin += lot.volume * _margin(contract, lot.side, contracts, prices)
        today, self.today = self.today, Counter()
        self.balance += sum(today.values()) - 2 * today["commission"]
        names = "close_profit", "position_profit", "premium", "exercise_profit", "commission"
        return {name: today[name] for name in names} | {"balance": self.balance, "margin": margin}

    def _option(self, day, option, side, held, volume, contracts, prices):
        worth, fee = option.worth(prices[option.underlying]), Decimal(option.lot_fee)
        if option.last_day == day and option.exchange == "CFFEX":
            volume = held if worth * option.multiple > fee else 0
        elif option.last_day == day and side == LONG and option.exchange != "SSE":
            volume = held if worth > 0 else volume
        self._close(option, side, 0, held if option.last_day == day else volume)
        self.today["commission"] += volume * fee
        takes, strike = side if option.right == "C" else -side, Decimal(option.strike)
        if option.exchange == "CFFEX":
            self.today["exercise_profit"] += side * volume * worth * option.multiple
        elif option.exchange == "SSE":
            self.due_tomorrow -= takes * volume * strike * option.multiple
        else:
            self.lots.append(Lot(contracts[option.underlying], takes, volume, day, strike, strike))

    def _last_day(self, future, side, held, price):
        self._close(future, side, price, held)
        if future.exchange == "CFFEX":
            self.today["commission"] += held * Decimal(future.lot_fee)
        else:
            self.deliveries[future.id] = held * price * future.multiple * Decimal(future.margin)

    def open_lots(self):
        """The lots and their profit since opening, by instrument, side, open date and price."""
        found = {}
        for it in self.lots:
            key = it.contract.id, it.side, it.open_date, it.open_price
            gain = (it.marked_at - it.open_price) * it.side * it.volume * it.contract.multiple
            volume, profit = found.get(key, (0, 0))
            found[key] = volume + it.volume, profit + (0 if it.contract.right else gain)
        return found


def _margin(contract, side, contracts, prices):
    """One lot's."""
    value = prices[contract.id] * contract.multiple
    if not contract.right:
        return value * Decimal(contract.margin)
    if side == LONG:
        return 0
    spot = prices[contract.underlying]
    out = max(-contract.worth(spot), Decimal(0)) * contract.multiple
    if contract.exchange == "SSE":
        shares = spot * contract.multiple
        return value + max(shares * Decimal("0.12") - out, shares * Decimal("0.07"))
    if contract.exchange == "CFFEX":
        full = spot * contract.multiple * Decimal(contract.margin)
        return value + max(full - out, full / 2)
    full = _margin(contracts[contract.underlying], side, contracts, prices)
    return value + max(full - out / 2, full / 2)
