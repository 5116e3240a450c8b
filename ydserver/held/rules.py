"""What the time, the market's state and a tick mean for one held order, and what it then sends."""

from ydbooks.ticket import Ticket
from ydproto.enums import Direction, Offset, OrderType, TradingStatus
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.flow_pb2 import HeldChanged
from ydproto.generated.request_pb2 import ASK, BID, LAST, NO_PRICE, HeldOrder, Protection
from ydproto.generated.seat_pb2 import Tick
from ydserver.held.index import copy_of, levels, watched
from ydserver.trading.decide.cancels import check_cancel
from ydserver.trading.decide.orders import place, write_order
from ydserver.trading.decide.venues import Venues
from ydserver.trading.state import Day

PRICES: dict[int, str] = {LAST: "last", BID: "bid", ASK: "ask"}
"""The field of a tick that each kind of trigger watches."""

Step = tuple[HeldOrder, str]
"""The held order as it is to be, and why it fires, if it does."""


def arm(day: Day, venues: Venues, old: HeldOrder, wall_time: int) -> Step:
    """Take it as far as it can go without a new tick."""
    held = copy_of(old)
    trigger, (instrument, which) = held.trigger, watched(held)
    status = venues.status(day.catalog.instruments[held.instrument])
    if held.HasField("protection") and held.protection.filled == held.protection.closed:
        held.stage = HeldOrder.BEFORE_A_FILL
    elif wall_time < trigger.not_before:
        held.stage = HeldOrder.BEFORE_ITS_TIME
    elif status is None:
        held.stage = HeldOrder.ARMING
    elif trigger.on_open and not takes_orders(status, held.type):
        held.stage = HeldOrder.BEFORE_THE_OPEN
    elif which == NO_PRICE:
        held.stage = HeldOrder.ARMING
        return held, "trigger"
    else:
        held.stage = HeldOrder.WATCHING
        tick = day.catalog.ticks.get(instrument, Tick())
        _stamp(held, tick)
        if trigger.ticks <= 1 and tick.HasField(PRICES[which]):  # type: ignore[arg-type]
            return _at_price(held, getattr(tick, PRICES[which]))
    return held, ""


def takes_orders(status: int | None, order_type: int) -> bool:
    return status == TradingStatus.CONTINUOUS or (
        status == TradingStatus.AUCTION and order_type == OrderType.LIMIT
    )


def hear(old: HeldOrder, tick: Tick) -> Step | None:
    """None if this tick means nothing to it."""
    if old.state != HeldOrder.WAITING or old.stage != HeldOrder.WATCHING:
        return None
    if 0 < tick.number <= old.after_tick:
        return None
    which = watched(old)[1]
    prices = [getattr(tick, PRICES[which])] if tick.HasField(PRICES[which]) else []  # type: ignore[arg-type]
    # A new high or low of the day shows a price that no tick did.
    if which == LAST and old.HasField("day_high") and tick.HasField("high"):
        prices += [tick.high] if tick.high > old.day_high else []
    if which == LAST and old.HasField("day_low") and tick.HasField("low"):
        prices += [tick.low] if tick.low < old.day_low else []
    for level in levels(old):
        for price in filter(level.is_reached, prices):
            held = copy_of(old)
            _stamp(held, tick)
            return _at_price(held, price)
    return None


def _at_price(held: HeldOrder, price: int) -> Step:
    level = next((level for level in levels(held) if level.is_reached(price)), None)
    if level is None:
        return held, ""
    if level.meaning == "best":
        held.protection.best = price
        return held, ""
    held.ticks_seen += 1
    return held, level.meaning if held.ticks_seen >= held.trigger.ticks else ""


def _stamp(held: HeldOrder, tick: Tick) -> None:
    held.after_tick = tick.number
    held.ClearField("day_high")
    held.ClearField("day_low")
    if tick.HasField("high") and tick.HasField("low"):
        held.day_high, held.day_low = tick.high, tick.low


def fire(day: Day, venues: Venues, account: int, step: Step, now: int) -> HeldChanged | None:
    """The record that sends its order or cancel. None while flow control holds the seat."""
    held, why = step
    change = HeldChanged(account=account, held=held)
    held = change.held
    if held.cancels:
        order = day.live.get(held.cancels)
        error_no = check_cancel(day, venues, order) if order else ErrorNo.ORDER_FINISHED
        if not error_no:
            change.cancel.account, change.cancel.client = account, held.client
            change.cancel.local_id = held.cancels
    else:
        ticket = _closing(day, held) if held.HasField("protection") else _ticket(held)
        route = place(day, venues, account, [ticket], now)
        key = account, held.client, 0
        write_order(change.order, day, key, ticket, held.order_ref, route, now)
        error_no, held.local_id = route.error_no, change.order.local_id
    if error_no == ErrorNo.FLOW_CONTROL:
        return None
    held.state, held.error_no = HeldOrder.FAILED if error_no else HeldOrder.SENT, error_no
    if held.HasField("protection") and not error_no:
        it = held.protection
        it.fired, it.closed = why, it.closed + change.order.volume
        if it.closed < it.filled:
            held.state, held.stage = HeldOrder.WAITING, HeldOrder.ARMING
        elif it.order in day.live:
            held.state, held.stage = HeldOrder.WAITING, HeldOrder.BEFORE_A_FILL
    return change


def _ticket(held: HeldOrder) -> Ticket:
    return Ticket(
        held.instrument, held.direction, held.offset, held.hedge, held.type, held.price, held.volume
    )


def _closing(day: Day, held: HeldOrder) -> Ticket:
    it, instrument = held.protection, day.catalog.instruments[held.instrument]
    direction = Direction.SELL if held.direction == Direction.BUY else Direction.BUY
    offset = Offset.CLOSE_TODAY if instrument.use_today_position else Offset.CLOSE
    price = _closing_price(it, instrument, day.catalog.ticks.get(instrument.ref, Tick()), direction)
    order_type, most = OrderType.LIMIT, instrument.max_limit_volume
    if price is None:
        order_type, most = OrderType.MARKET, instrument.max_market_volume
    volume = min(it.filled - it.closed, most)
    return Ticket(instrument.ref, direction, offset, held.hedge, order_type, price or 0, volume)


def _closing_price(
    it: Protection, instrument: Instrument, tick: Tick, direction: int
) -> int | None:
    """None for a market order."""
    selling = direction == Direction.SELL
    if it.close == Protection.TOUCH and tick.HasField("bid" if selling else "ask"):
        price = tick.bid if selling else tick.ask
    elif it.close != Protection.MARKET and tick.HasField("last"):
        price = tick.last
    else:
        return None
    if selling:
        return max(price - it.slip, instrument.lower_limit or instrument.tick)
    return min(price + it.slip, instrument.upper_limit or price + it.slip)
