"""One instrument's order book: price-time matching and the call auction."""

from collections import OrderedDict
from collections.abc import Iterator

import msgspec
from sortedcontainers import SortedList

from ydops.exchange.listing import Listing


# Orders name their seat and book and do not point at them: what the collector cannot see must
# not be part of a cycle.
class Order(msgspec.Struct, gc=False, eq=False):
    sys_id: int  # 0 for the market's anonymous orders, which have no seat
    seat: str
    local_id: int
    instrument: str
    buys: bool
    price: int
    volume: int
    traded: int = 0
    trading_day: int = 0


class Fill(msgspec.Struct, gc=False):
    buy: Order
    sell: Order
    price: int
    volume: int
    buy_traded: int  # each order's filled volume just after this fill
    sell_traded: int


class Level(msgspec.Struct, gc=False):
    price: int
    volume: int
    orders: OrderedDict[int, Order]  # a plain dict finds its first key slowly after many removals


class Side:
    def __init__(self, sign: int) -> None:
        self.best: Level | None = None
        self._sign = sign  # price x sign is the lower, the better the price
        self._levels: dict[int, Level] = {}
        self._ranks: SortedList[int] = SortedList()

    def add(self, order: Order) -> None:
        rank = order.price * self._sign
        level = self._levels.get(rank)
        if level is None:
            level = self._levels[rank] = Level(order.price, 0, OrderedDict())
            self._ranks.add(rank)
            if self.best is None or rank < self.best.price * self._sign:
                self.best = level
        level.orders[order.sys_id] = order
        level.volume += order.volume - order.traded

    def remove(self, order: Order) -> None:
        rank = order.price * self._sign
        level = self._levels[rank]
        del level.orders[order.sys_id]
        level.volume -= order.volume - order.traded
        if not level.orders:
            del self._levels[rank]
            self._ranks.remove(rank)
            if level is self.best:
                self.best = self._levels[self._ranks[0]] if self._levels else None

    def fill(self, level: Level, order: Order, volume: int) -> None:
        order.traded += volume
        level.volume -= volume
        if order.traded == order.volume:
            self.remove(order)

    def within(self, limit: int) -> Level | None:
        """The best level, if an order from the other side with this limit reaches it."""
        best = self.best
        return best if best is not None and (best.price - limit) * self._sign <= 0 else None

    def can_fill(self, limit: int, volume: int) -> bool:
        for rank in self._ranks.irange(maximum=limit * self._sign):
            volume -= self._levels[rank].volume
            if volume <= 0:
                return True
        return False


class Book:
    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self.bids = Side(-1)
        self.asks = Side(1)
        self.last: int | None = None
        self.volume = 0  # matched here
        self.outside_volume = 0  # according to the tick file
        self.anonymous: list[Order] = []

    def side_of(self, order: Order) -> Side:
        return self.bids if order.buys else self.asks

    def match(self, order: Order) -> Iterator[Fill]:
        """Trades an incoming order as far as it goes, each fill at the resting order's price."""
        side = self.asks if order.buys else self.bids
        while order.traded < order.volume and (level := side.within(order.price)) is not None:
            resting = next(iter(level.orders.values()))
            volume = min(order.volume - order.traded, resting.volume - resting.traded)
            side.fill(level, resting, volume)
            order.traded += volume
            self.last = level.price
            self.volume += volume
            buy, sell = (order, resting) if order.buys else (resting, order)
            yield Fill(buy, sell, level.price, volume, buy.traded, sell.traded)

    def uncross(self) -> Iterator[Fill]:
        """Ends an auction. The fills have their price only once the last has been taken."""
        fills = []
        while (bid := self.bids.best) and (ask := self.asks.within(bid.price)):
            buy, sell = next(iter(bid.orders.values())), next(iter(ask.orders.values()))
            volume = min(buy.volume - buy.traded, sell.volume - sell.traded)
            self.bids.fill(bid, buy, volume)
            self.asks.fill(ask, sell, volume)
            self.volume += volume
            fills.append(Fill(buy, sell, 0, volume, buy.traded, sell.traded))
            yield fills[-1]
        if fills:
            self.last = price = self._auction_price(fills[-1].sell.price, fills[-1].buy.price)
            for fill in fills:
                fill.price = price

    def _auction_price(self, low: int, high: int) -> int:
        """Chooses among the prices of maximum volume: those between the last pair's limits."""
        tick = self.listing.tick
        reference = self.last if self.last is not None else self.listing.pre_settlement
        if reference is None:
            reference = (low + high) // 2
        # No order may be left unfilled at a better price than the auction's. So the imbalance is
        # nil, except at the price of the best bid or ask that is left.
        imbalance = {}
        if bid := self.bids.best:
            low = max(low, bid.price)
            imbalance[bid.price] = bid.volume
        if ask := self.asks.best:
            high = min(high, ask.price)
            imbalance[ask.price] = ask.volume
        on_tick = reference - reference % tick
        prices = (low, low + tick, high - tick, high, on_tick, on_tick + tick)
        return min(
            (price for price in prices if low <= price <= high),
            key=lambda price: (imbalance.get(price, 0), abs(price - reference), price),
        )
