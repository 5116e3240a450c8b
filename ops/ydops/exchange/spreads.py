"""Spreads, and the prices that a spread and its legs imply for each other.

Buying a spread buys its first leg and sells its second, so orders in any two of the three books
make up an order in the third. Only real orders imply prices.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ydops.exchange import audit
from ydops.exchange.book import CONTINUOUS, Book, Fill, Level, Order, Side, anonymous_order
from ydops.exchange.listing import second_leg_price

_Best = Callable[[Side], Level | None]


class Offer(NamedTuple):
    """What an order can trade with next."""

    price: int
    volume: int
    sides: tuple[Side, ...]  # whose best levels make it up
    spread: Book | None = None  # through which it is implied


def implied(book: Book, buys: bool) -> tuple[int | None, int]:
    """The best implied price for an order that buys or sells, and the volume at that price."""
    offers = list(_implied_offers(book, buys, _best))
    price = (min if buys else max)((offer.price for offer in offers), default=None)
    return price, sum(offer.volume for offer in offers if offer.price == price)


def can_fill(book: Book, order: Order, volume: int) -> bool:
    """True if the order could trade that volume now, in any kind of book. Nothing is changed."""
    rest: dict[Side, Iterator[Level]] = {}
    copies: dict[Side, Level] = {}

    def best(side: Side) -> Level | None:
        if side not in copies or not copies[side].volume:
            if (level := next(rest.setdefault(side, side.levels()), None)) is None:
                return None
            copies[side] = Level(level.price, level.volume, level.orders)
        return copies[side]

    while volume > 0 and (offer := _next_offer(book, order, best)):
        volume -= offer.volume
        for side in offer.sides:
            copies[side].volume -= offer.volume
    return volume <= 0


def match_once(book: Book, order: Order) -> list[Fill]:
    """One match: a fill in an outright book, or a spread's fill and then those of its legs."""
    offer = _next_offer(book, order, _best)
    if offer is None:
        return []
    others = [side.best.first for side in offer.sides if side.best]
    volume = min(each.volume - each.traded for each in (order, *others))
    if offer.spread:
        return _match_implied(offer.spread, order, others, offer.price, volume)
    fill = book.pair(order, others[0], offer.price, volume)
    return [fill, *_synthetic_legs(book, fill)] if book.legs else [fill]


def leg_prices(spread: Book, price: int) -> tuple[int, int] | None:
    """The legs' prices in a match of two spread orders. The second stays near to its market."""
    first, second = spread.legs
    near = second.statistics.reference
    if near is None:
        near = 0 if first.statistics.reference is None else first.statistics.reference - price
    found = second_leg_price(first.listing, second.listing, price, near)
    return None if found is None else (found + price, found)


def _best(side: Side) -> Level | None:
    return side.best


def _next_offer(book: Book, order: Order, best: _Best) -> Offer | None:
    """What the order would trade with next. At one price, real orders come before implied ones."""
    side = book.asks if order.buys else book.bids
    offers = [Offer(level.price, level.volume, (side,))] if (level := best(side)) else []
    offers += _implied_offers(book, order.buys, best)
    sign = 1 if order.buys else -1
    offer = min(offers, key=lambda offer: offer.price * sign, default=None)
    return offer if offer and (offer.price - order.price) * sign <= 0 else None


def _implied_offers(book: Book, buys: bool, best: _Best) -> Iterator[Offer]:
    for spread in book.spreads:
        if spread.status != CONTINUOUS or not (
            spread is book or spread.bids.best or spread.asks.best
        ):
            continue
        first, second = spread.legs
        # A spread's buyer meets the first leg's seller and the second leg's buyer.
        if buys != (book is first):
            sides = {spread: spread.bids, first: first.asks, second: second.bids}
        else:
            sides = {spread: spread.asks, first: first.bids, second: second.asks}
        del sides[book]
        levels = {other: level for other, side in sides.items() if (level := best(side))}
        if len(levels) < 2 or any(levels[leg].price <= 0 for leg in levels if leg is not spread):
            continue
        one, other = levels.values()
        price: int | None
        if book is spread:
            price = one.price - other.price
        else:
            exact = other.price + one.price if book is first else other.price - one.price
            price = _leg_price(book, exact, buys)
        if price is not None:
            yield Offer(price, min(one.volume, other.volume), tuple(sides.values()), spread)


def _leg_price(leg: Book, exact: int, buys: bool) -> int | None:
    """Moves an implied price on to the leg's tick and range, in the spread order's favour."""
    low, high = leg.listing.leg_range()
    tick = leg.listing.tick
    price = max(exact + -exact % tick, low) if buys else min(exact - exact % tick, high)
    return price if low <= price <= high else None


def _match_implied(
    spread: Book, order: Order, others: list[Order], price: int, volume: int
) -> list[Fill]:
    orders = {each.terms.instrument: each for each in (order, *others)}
    prices = {name: price if each is order else each.price for name, each in orders.items()}
    first, second = spread.legs
    whole = orders[spread.id]
    nobody = anonymous_order(spread.id, not whole.buys, volume=volume)
    fills = [spread.pair(whole, nobody, prices[first.id] - prices[second.id], volume)]
    for number, leg in enumerate(spread.legs, 1):
        outright = orders[leg.id]
        leg.side_of(outright).fill(outright, volume)
        buy, sell = (outright, whole) if outright.buys else (whole, outright)
        fills.append(Fill(audit.Trade, leg.id, buy, sell, prices[leg.id], volume, number))
    return fills


def _synthetic_legs(spread: Book, fill: Fill) -> list[Fill]:
    prices = leg_prices(spread, fill.price)
    assert prices is not None, "an order at such a price is rejected"
    first, second = spread.legs
    return [
        Fill(audit.LegTrade, first.id, fill.buy, fill.sell, prices[0], fill.volume, 1),
        Fill(audit.LegTrade, second.id, fill.sell, fill.buy, prices[1], fill.volume, 2),
    ]
