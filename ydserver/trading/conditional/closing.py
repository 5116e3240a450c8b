"""The order by which a protection closes its position.

Without limit prices anybody can show any price, or trade at it. A price is far off if it is over
ten times, or under a tenth of, the protection's own: its average fill price and its levels.
"""

from collections.abc import Iterator
from itertools import islice

from ydbooks.order import ACCEPTED, BUY, LIMIT, MARKET, Ticket
from ydbooks.reference.contracts import Contract
from ydproto.enums import Offset, OrderType
from ydproto.generated.request_pb2 import HeldOrder, Protection
from ydproto.generated.seat_pb2 import Tick
from ydproto.units import MAX_MONEY, MAX_PRICE
from ydserver.trading.conditional.index import levels
from ydserver.trading.state import Day

_FAR_OFF = 10
_RECENT_ORDERS = 64


def closing_orders(day: Day, held: HeldOrder) -> Iterator[Ticket]:
    """The best first. Each stands in if the one before is refused for its price or its type."""
    it, contract = held.protection, day.catalog.contract(held.instrument)
    tick, buys = day.catalog.ticks.get(held.instrument, Tick()), held.direction != BUY
    own = [level.price for level in levels(held) if level.price > 0]
    own.append(max(it.cost // it.filled, 1))
    low, high = _sound_range(contract, own)
    touch = (tick.ask if buys else tick.bid) if tick.HasField("ask" if buys else "bid") else None
    last = tick.last if tick.HasField("last") else None
    seen = [last] if it.close == Protection.LAST_PRICE else [touch, last]
    if it.close == Protection.MARKET or all(price is None for price in seen):
        if touch is None or (touch <= high if buys else touch >= low):
            # Only a far-off order proves that the exchange has no limit that would reject the FAK.
            lowest, highest = day.catalog.shown.get(held.instrument, (low, high))
            has_stray = highest > high if buys else lowest < low
            if touch is not None and has_stray and _is_too_thin(day, held, tick):
                yield _ticket(contract, held, OrderType.FAK, high if buys else low)
            yield _ticket(contract, held, MARKET, 0)
            return
        seen = [last]
    slip = it.slip if buys else -it.slip
    for price in (*seen, own[0], own[-1]):
        if price is not None and low <= price <= high:
            yield _ticket(contract, held, LIMIT, price + slip)


def _sound_range(contract: Contract, own: list[int]) -> tuple[int, int]:
    """The lowest and the highest price that is not far off."""
    low = 0 if contract.instrument.lower_limit else min(own) // _FAR_OFF
    return low, MAX_PRICE if contract.upper_limit else max(own) * _FAR_OFF


def _is_too_thin(day: Day, held: HeldOrder, tick: Tick) -> bool:
    """Whether a market order could go beyond the touch, to prices that no tick shows."""
    direction = 1 - held.direction
    wanted = held.protection.filled - held.protection.closed
    for order in islice(reversed(day.live.values()), _RECENT_ORDERS):
        is_rival = (order.instrument, order.direction) == (held.instrument, direction)
        if is_rival and order.status == ACCEPTED:  # the tick does not know of it yet
            wanted += order.volume
    return wanted > (tick.ask_volume if direction == BUY else tick.bid_volume)


def _ticket(contract: Contract, held: HeldOrder, order_type: int, price: int) -> Ticket:
    it, direction = held.protection, 1 - held.direction
    offset = Offset.CLOSE_TODAY if contract.use_today_position else Offset.CLOSE
    volume = it.filled - it.closed
    least, most = contract.market_volumes if order_type == MARKET else contract.limit_volumes
    if order_type != MARKET:
        price = _allowed_price(contract, price, direction)
        most = min(most, max(MAX_MONEY // (price * contract.multiple) // least, 1) * least)
    volume = min(volume, most or volume)
    return Ticket(contract.ref, direction, offset, held.hedge, order_type, price, volume)


def _allowed_price(contract: Contract, price: int, direction: int) -> int:
    """On the tick, so that it trades no less readily, and within the day's limits."""
    tick = contract.instrument.tick or 1
    price += -price % tick if direction == BUY else -(price % tick)
    highest = contract.upper_limit or contract.highest // tick * tick
    return max(min(price, highest), contract.instrument.lower_limit or tick)
