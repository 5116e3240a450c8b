"""An instrument as the exchange lists it."""

from collections.abc import Sequence
from math import gcd, lcm

import msgspec

from ydproto.generated.day_pb2 import Instrument
from ydproto.units import MAX_PRICE

MAX_INSTRUMENTS = 200_000
MAX_ID = 128


class Listing(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    id: str
    tick: int
    min_limit_volume: int = 0  # here and below, 0 means no bound
    max_limit_volume: int = 0
    min_market_volume: int = 0
    max_market_volume: int = 0
    pre_settlement: int | None = None
    upper_limit: int | None = None
    lower_limit: int | None = None
    exchange: str = ""
    product: str = ""
    kind: int = 0
    multiple: int = 1
    pre_open_interest: int = 0
    legs: tuple[str, ...] = ()

    def leg_range(self) -> tuple[int, int]:
        """The lowest and the highest price at which it can trade as a spread's leg."""
        low = max(self.lower_limit or 0, 1)
        high = MAX_PRICE if self.upper_limit is None else min(self.upper_limit, MAX_PRICE)
        return low + -low % self.tick, high - high % self.tick


def second_leg_price(first: Listing, second: Listing, spread: int, near: int) -> int | None:
    """The price nearest to `near` that puts both legs on their ticks and within their ranges."""
    common, step = gcd(first.tick, second.tick), lcm(first.tick, second.tick)
    if spread % common:
        return None
    # Every solution is a whole number of steps from this one.
    ticks = -spread // common * pow(second.tick // common, -1, first.tick // common)
    solution = ticks * second.tick
    (low1, high1), (low2, high2) = first.leg_range(), second.leg_range()
    low, high = max(low2, low1 - spread), min(high2, high1 - spread)
    near = min(max(near, low), high)
    below = near - (near - solution) % step
    prices = [price for price in (below, below + step) if low <= price <= high]
    return min(prices, key=lambda price: abs(price - near), default=None)


def listings_of(instruments: Sequence[Instrument]) -> list[Listing]:
    listings = [listing_of(instrument) for instrument in instruments]
    by_ref = {instrument.ref: listings[n] for n, instrument in enumerate(instruments)}
    for n, instrument in enumerate(instruments):
        legs = [by_ref[ref] for ref in instrument.legs if ref in by_ref]
        if instrument.kind == Instrument.SPREAD and len(legs) == len(instrument.legs) == 2:
            listings[n] = _spread(listings[n], *legs)
    return listings


def listing_of(instrument: Instrument) -> Listing:
    """The listing of anything but a spread, which needs its legs."""
    return Listing(
        instrument.id,
        instrument.tick,
        instrument.min_limit_volume,
        instrument.max_limit_volume,
        instrument.min_market_volume,
        instrument.max_market_volume,
        instrument.pre_settlement if instrument.HasField("pre_settlement") else None,
        instrument.upper_limit if instrument.HasField("upper_limit") else None,
        instrument.lower_limit if instrument.HasField("lower_limit") else None,
        instrument.exchange,
        instrument.product,
        instrument.kind,
        instrument.multiple or 1,
        instrument.pre_open_interest,
    )


def fault_in(listings: Sequence[Listing]) -> str:
    """Why these cannot be listed together, if they cannot."""
    if len(listings) > MAX_INSTRUMENTS:
        return f"there are more than {MAX_INSTRUMENTS:,} instruments"
    outrights = {
        each.id for each in listings if each.kind in (Instrument.FUTURE, Instrument.OPTION)
    }
    seen = set()
    for listing in listings:
        if max(len(listing.id), len(listing.product), len(listing.exchange)) > MAX_ID:
            return (
                f"{listing.id[:MAX_ID]} has an ID, product or exchange of over {MAX_ID} characters"
            )
        if listing.id in seen:
            return f"{listing.id} is listed twice"
        if listing.tick <= 0 and listing.kind != Instrument.UNDERLYING:
            return f"{listing.id} has no price tick"
        legs = 2 if listing.kind == Instrument.SPREAD else 0
        if not len(listing.legs) == len(outrights.intersection(listing.legs)) == legs:
            return f"{listing.id} is not a spread of two listed futures or options"
        seen.add(listing.id)
    return ""


def _spread(listing: Listing, first: Listing, second: Listing) -> Listing:
    def less(one: int | None, other: int | None) -> int | None:
        return None if one is None or other is None else one - other

    return msgspec.structs.replace(
        listing,
        legs=(first.id, second.id),
        upper_limit=less(first.upper_limit, second.lower_limit),
        lower_limit=less(first.lower_limit, second.upper_limit),
    )
