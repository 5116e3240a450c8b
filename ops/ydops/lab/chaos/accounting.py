"""An account's money, worked out from the audit log and the input tables alone.

It shares no code with ydbooks, so that it can find ydbooks wrong. It knows what chaos trades:
futures, their spreads, commodity options and two kinds of combination, all for speculation, at the
instruments' own rates and the default base prices, in accounts that start the day with no lots.
Chaos makes its cluster afresh, so the day has the latest rules, and money is whole fen.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from ydops.exchange import audit
from ydproto.enums import Direction, Offset, OptionsType, OrderFlag, OrderStatus, OrderType
from ydproto.enums import PositionDirection as Side
from ydproto.generated.day_pb2 import Combination, Fact, Instrument, Rate
from ydproto.units import RATE_SCALE, SCALE

_CALENDAR_SPREAD, _STRADDLE = 2, 7
_INDEX_FUTURES, _BOND_FUTURES = ("IF", "IC", "IH", "IM"), ("TS", "TF", "T", "TL")

Key = tuple[str, bool]
"""An instrument, and whether its lots are long."""
Prices = Mapping[str, float]


class Tables:
    """The input tables, in yuan."""

    def __init__(self, instruments: Iterable[Instrument], facts: Iterable[Fact] = ()) -> None:
        self.by_ref = {it.ref: it for it in instruments}
        self.by_id = {it.id: it for it in self.by_ref.values()}
        self.combinations = {
            fact.combination.id: fact.combination for fact in facts if fact.HasField("combination")
        }

    def is_option(self, name: str) -> bool:
        return self.by_id[name].kind == Instrument.OPTION

    def settlement(self, name: str) -> float:
        return self.by_id[name].pre_settlement / SCALE

    def fee(self, name: str, price: float, opens: bool) -> float:
        """The fee for one lot. Every lot is today's."""
        it = self.by_id[name]
        return _per_lot(it.open_fee if opens else it.close_today_fee, price, it.multiple)

    def margin(self, key: Key, price: float) -> float:
        """The margin for one lot."""
        it, is_long = self.by_id[key[0]], key[1]
        if it.kind != Instrument.OPTION:
            return _per_lot(it.long_margin if is_long else it.short_margin, price, it.multiple)
        if is_long:
            return 0.0
        future, out = self._underlying(it)
        return price * it.multiple + max(future - out / 2, future / 2)

    def exercise_margin(self, name: str) -> float:
        return sum(self._underlying(self.by_id[name]))

    def netting_group(self, name: str) -> str | None:
        it = self.by_id[name]
        if it.kind != Instrument.FUTURE or not it.single_side_margin:
            return None
        if it.exchange == "CFFEX":
            groups = (group for group in (_INDEX_FUTURES, _BOND_FUTURES) if it.product in group)
            return next(groups, (it.product,))[0]
        return {"SHFE": it.product, "INE": it.product, "CZCE": it.id}.get(it.exchange)

    def legs(self, combination: Combination) -> list[Key]:
        legs = combination.left, combination.right
        return [(self.by_ref[leg.instrument].id, leg.direction == Side.LONG) for leg in legs]

    def saving(self, combination: Combination, costs: Iterable[float]) -> float:
        """The margin that one combined lot saves, whose legs were opened at `costs`."""
        legs = [
            (self.margin(key, self.settlement(key[0])), key, cost)
            for key, cost in zip(self.legs(combination), costs, strict=True)
        ]
        # On a tie, the right leg: of a calendar spread, that is the later month.
        at_exchange, key, cost = min(reversed(legs), key=lambda leg: leg[0])
        if combination.type == _CALENDAR_SPREAD:
            return self.margin(key, cost)
        assert combination.type == _STRADDLE
        return at_exchange - self.settlement(key[0]) * self.by_id[key[0]].multiple

    def _underlying(self, option: Instrument) -> tuple[float, float]:
        """One future's margin, and by how much one lot of the option is out of the money."""
        future = self.by_ref[option.underlying]
        price, is_call = self.settlement(future.id), option.options_type == OptionsType.CALL
        out = (option.strike / SCALE - price) * (1 if is_call else -1)
        return self.margin((future.id, is_call), price), max(out, 0) * option.multiple


def _per_lot(rate: Rate, price: float, multiple: int) -> float:
    return price * multiple * rate.by_money / RATE_SCALE + rate.by_volume / SCALE


def _to_fen(amount: float) -> float:
    """Rounds half a fen up, even if a float's error has left it just below."""
    return math.floor(amount * 100 + 0.5 + 1e-6) / 100


class Lot(NamedTuple):
    number: int
    price: float


@dataclass
class Position:
    lots: deque[Lot] = field(default_factory=deque)
    """All the lots, the oldest first."""
    uncombined: deque[Lot] = field(default_factory=deque)
    """The lots that are in no combination. A close takes these in an order of their own."""


@dataclass
class Reservation:
    """The money that one leg of a working order reserves for each lot."""

    key: Key
    lots: int
    margin: float = 0.0
    fee: float = 0.0
    premium: float = 0.0
    exercise: float = 0.0


class Account:
    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.fees = self.premium = self.close_profit = 0.0
        self.positions: defaultdict[Key, Position] = defaultdict(Position)
        self.working: dict[int, list[Reservation]] = {}
        """The working orders' reservations, by sys_id."""
        self._combined: list[tuple[Combination, list[Lot]]] = []
        self._numbers = count()

    def enter(self, order: audit.Order) -> None:
        """Books an order that the exchange has taken."""
        if order.flag == OrderFlag.COMBINATION:
            combination = self.tables.combinations[order.instrument]
            for _ in range(order.volume):
                (self._combine if order.direction == Direction.BUY else self._split)(combination)
        elif order.status == OrderStatus.QUEUING:
            self.working[order.sys_id] = self.reservations(order)

    def reservations(self, order: audit.Order) -> list[Reservation]:
        tables, name, buys = self.tables, order.instrument, order.direction == Direction.BUY
        if order.flag == OrderFlag.EXERCISE:
            return [Reservation((name, True), order.volume, exercise=tables.exercise_margin(name))]
        if order.offset != Offset.OPEN or order.flag == OrderFlag.COMBINATION:
            return []
        it, price = tables.by_id[name], order.price
        if order.type == OrderType.MARKET:
            price = (it.upper_limit or it.pre_settlement) / SCALE
        legs = [((name, buys), price)]
        if it.legs:
            near, far = (tables.by_ref[ref].id for ref in it.legs)
            legs = [(key, tables.settlement(key[0])) for key in ((near, buys), (far, not buys))]
        return [self._reservation(key, price, order.volume) for key, price in legs]

    def _reservation(self, key: Key, price: float, lots: int) -> Reservation:
        tables, (name, is_long) = self.tables, key
        fee = tables.fee(name, price, opens=True)
        if not tables.is_option(name):
            return Reservation(key, lots, tables.margin(key, price), fee)
        premium = price * tables.by_id[name].multiple * is_long
        return Reservation(key, lots, tables.margin(key, tables.settlement(name)), fee, premium)

    def fill(self, order: audit.Order, trade: audit.Match, buys: bool) -> float:
        """Books a fill, and returns its fee."""
        name, opens = trade.instrument, order.offset == Offset.OPEN
        key, multiple = (name, buys == opens), self.tables.by_id[name].multiple
        legs = self.working.get(order.sys_id, [])
        for leg in legs:
            leg.lots -= trade.volume * (leg.key == key)
        if not any(leg.lots for leg in legs):
            self.working.pop(order.sys_id, None)
        received = trade.price * multiple * (-1 if buys else 1)
        for _ in range(trade.volume):
            cost = self._open(key, trade.price) if opens else self._close(key)
            if not (opens or self.tables.is_option(name)):
                self.close_profit += received - cost * multiple * (1 if key[1] else -1)
        if self.tables.is_option(name):
            self.premium += math.copysign(_to_fen(abs(received) * trade.volume), received)
        fee = _to_fen(trade.volume * self.tables.fee(name, trade.price, opens))
        self.fees += fee
        return fee

    def margin(self, prices: Prices, more: Iterable[Reservation] = ()) -> float:
        """The account's margin, with `more` counted as working orders."""
        tables = self.tables
        parts = [(leg.key, leg.lots * leg.margin) for leg in (*self._reserved(), *more)]
        for key, position in self.positions.items():
            if tables.is_option(key[0]):
                price = max(prices.get(key[0], 0), tables.settlement(key[0]))
                margin = len(position.lots) * tables.margin(key, price)
            else:
                margin = sum(tables.margin(key, lot.price) for lot in position.lots)
            parts.append((key, _to_fen(margin)))
        netted: defaultdict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        total = -sum(tables.saving(c, (lot.price for lot in lots)) for c, lots in self._combined)
        for (name, is_long), amount in parts:
            if group := tables.netting_group(name):
                netted[group][is_long] += amount
            else:
                total += amount
        return _to_fen(total + sum(map(max, netted.values())))

    @property
    def commission(self) -> float:
        return self.fees + _to_fen(sum(leg.lots * leg.fee for leg in self._reserved()))

    def available(self, balance: float, prices: Prices, more: Iterable[Reservation] = ()) -> float:
        more = list(more)
        legs = (*self._reserved(), *more)
        reserved = sum(leg.lots * (leg.premium + leg.exercise) for leg in legs)
        reserved += _to_fen(sum(leg.lots * leg.fee for leg in legs))
        spent = self.fees + reserved + self.margin(prices, more)
        return balance + (self.close_profit + self.premium - spent)

    def position_profit(self, name: str, last: float) -> float:
        if self.tables.is_option(name):
            return 0.0
        long, short = (self.positions.get((name, side), Position()).lots for side in (True, False))
        points = sum(last - lot.price for lot in long) - sum(last - lot.price for lot in short)
        return points * self.tables.by_id[name].multiple

    @property
    def instruments(self) -> set[str]:
        """The instruments in which it has lots."""
        return {name for (name, _), position in self.positions.items() if position.lots}

    def _reserved(self) -> list[Reservation]:
        return [leg for legs in self.working.values() for leg in legs]

    def _open(self, key: Key, price: float) -> float:
        lot = Lot(next(self._numbers), price)
        self.positions[key].lots.append(lot)
        self.positions[key].uncombined.append(lot)
        return price

    def _close(self, key: Key) -> float:
        """Closes the oldest lot, and returns its cost."""
        position = self.positions[key]
        if not position.lots:
            raise LookupError(f"it closed a lot of {key[0]} that it did not have")
        if not position.uncombined:
            self._split(next(c for c, _ in self._combined if key in self.tables.legs(c)))
        position.uncombined.popleft()
        return position.lots.popleft().price

    def _combine(self, combination: Combination) -> None:
        free = [self.positions[key].uncombined for key in self.tables.legs(combination)]
        if all(free):
            self._combined.append((combination, [lots.popleft() for lots in free]))

    def _split(self, combination: Combination) -> None:
        """Splits the oldest such combination, unless a close has broken the last one meanwhile."""
        oldest = next((each for each in self._combined if each[0] is combination), None)
        if oldest:
            self._combined.remove(oldest)
            for key, lot in zip(self.tables.legs(combination), oldest[1], strict=True):
                position = self.positions[key]
                position.uncombined = deque(sorted([lot, *position.uncombined]))
