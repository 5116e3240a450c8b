"""What the time, the market's state and a tick mean for one held order, and what it then sends."""

from typing import Literal

from ydbooks.order import Ticket
from ydproto.enums import OrderType, TradingStatus
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.flow_pb2 import HeldChanged
from ydproto.generated.request_pb2 import ASK, BID, LAST, NO_PRICE, HeldOrder
from ydproto.generated.seat_pb2 import Tick
from ydserver.trading import orders
from ydserver.trading.cancels import check_cancel
from ydserver.trading.conditional.closing import closing_orders
from ydserver.trading.conditional.index import copy_of, levels, watched
from ydserver.trading.decision import MUST_WAIT, Routing
from ydserver.trading.live import order_from
from ydserver.trading.state import Day

PRICES: dict[int, Literal["last", "bid", "ask"]] = {LAST: "last", BID: "bid", ASK: "ask"}
"""The field of a tick that each kind of trigger watches."""

_TRY_ANOTHER = (
    ErrorNo.ORDER_FIELD_ERROR,
    ErrorNo.ORDER_TYPE_NOT_SUPPORTED,
    ErrorNo.PRICE_TO_TRIGGER_FUSE,
)

Step = tuple[HeldOrder, bool]
"""The held order as it is to be, and whether it fires."""


def arm(day: Day, routing: Routing, old: HeldOrder, wall_time: int) -> Step:
    """Take it as far as it can go without a new tick."""
    held = copy_of(old)
    trigger, (instrument, which) = held.trigger, watched(held)
    terms = day.catalog.instruments[held.instrument]
    status = routing.status(terms)
    if has_expired(held, wall_time):
        held.state = HeldOrder.EXPIRED
    elif held.HasField("protection") and held.protection.filled == held.protection.closed:
        held.stage = HeldOrder.BEFORE_A_FILL
    elif wall_time < trigger.not_before:
        held.stage = HeldOrder.BEFORE_ITS_TIME
    elif status is None:
        held.stage = HeldOrder.ARMING
    elif (trigger.on_open or is_met(held)) and not _is_taken(held, terms, status):
        held.stage = HeldOrder.BEFORE_THE_OPEN
    elif which == NO_PRICE or is_met(held):
        held.stage = HeldOrder.ARMING
        return held, True
    else:
        held.stage = HeldOrder.WATCHING
        tick = day.catalog.ticks.get(instrument, Tick())
        _stamp(held, tick)
        if trigger.ticks <= 1 and (price := price_in(tick, which)) is not None:
            _see(held, price)
        if is_met(held):
            return arm(day, routing, held, wall_time)
    return held, False


def has_expired(held: HeldOrder, wall_time: int) -> bool:
    return held.trigger.HasField("not_after") and held.trigger.not_after <= wall_time


def is_met(held: HeldOrder) -> bool:
    """Its price condition. That is remembered until the market takes the order."""
    return held.ticks_seen >= max(held.trigger.ticks, 1)


def price_in(tick: Tick, which: int) -> int | None:
    name = PRICES[which]
    return getattr(tick, name) if tick.HasField(name) else None


def _is_taken(held: HeldOrder, terms: Instrument, status: int) -> bool:
    if status != TradingStatus.AUCTION:
        return status == TradingStatus.CONTINUOUS
    return held.type == OrderType.LIMIT and not (terms.legs or held.HasField("protection"))


def hear(old: HeldOrder, tick: Tick) -> HeldOrder | None:
    """None if this tick means nothing to it."""
    if old.state != HeldOrder.WAITING or old.stage != HeldOrder.WATCHING:
        return None
    if 0 < tick.number <= old.after_tick:
        return None
    which = watched(old)[1]
    latest = price_in(tick, which)
    prices = [] if latest is None else [latest]
    # A new high or low of the day shows a price that no tick did.
    if which == LAST and old.HasField("day_high") and tick.HasField("high"):
        prices += [tick.high] if tick.high > old.day_high else []
    if which == LAST and old.HasField("day_low") and tick.HasField("low"):
        prices += [tick.low] if tick.low < old.day_low else []
    for level in levels(old):
        if reached := list(filter(level.is_reached, prices)):
            held = copy_of(old)
            _stamp(held, tick)
            _see(held, max(reached) if level.rising else min(reached))
            if level.meaning == "best" and latest is not None:
                _see(held, latest)  # it may have fallen back from that high already
            return held
    return None


def _see(held: HeldOrder, price: int) -> None:
    level = next((level for level in levels(held) if level.is_reached(price)), None)
    if level is None:
        return
    if level.meaning == "best":
        held.protection.best = price
        return
    held.ticks_seen += 1
    if held.HasField("protection"):
        held.protection.fired = level.meaning


def _stamp(held: HeldOrder, tick: Tick) -> None:
    held.after_tick = tick.number
    held.ClearField("day_high")
    held.ClearField("day_low")
    if tick.HasField("high") and tick.HasField("low"):
        held.day_high, held.day_low = tick.high, tick.low


def fire(day: Day, routing: Routing, account: int, held: HeldOrder, now: int) -> HeldChanged | None:
    """The record that sends its order or cancel. None while the seat has no room for it."""
    change = HeldChanged(account=account, held=held)
    held = change.held
    if held.cancels:
        target = day.live.get(held.cancels)
        error_no = check_cancel(day, routing, target, now) if target else ErrorNo.ORDER_FINISHED
        if not error_no:
            change.cancel.account, change.cancel.client = account, held.client
            change.cancel.local_id = held.cancels
    else:
        ledger = day.traders[account].ledger
        for ticket in closing_orders(day, held) if held.HasField("protection") else [_ticket(held)]:
            order = order_from(ticket, (account, held.client, 0), held.order_ref, now)
            orders.identify(day, order)
            order.error_no = orders.place(day, ledger, routing, (order,))
            if order.error_no not in _TRY_ANOTHER:
                break
        orders.write(change.order, order, ledger)
        error_no, held.local_id = order.error_no, order.local_id
    if error_no in (ErrorNo.FLOW_CONTROL, MUST_WAIT):
        return None
    held.state, held.error_no = HeldOrder.FAILED if error_no else HeldOrder.SENT, error_no
    if held.HasField("protection") and not error_no:
        it = held.protection
        it.closed += change.order.volume
        if it.closed < it.filled:
            held.state, held.stage = HeldOrder.WAITING, HeldOrder.ARMING
        elif it.order in day.live:
            held.state, held.stage = HeldOrder.WAITING, HeldOrder.BEFORE_A_FILL
            held.ticks_seen = 0
    return change


def _ticket(held: HeldOrder) -> Ticket:
    return Ticket(
        held.instrument, held.direction, held.offset, held.hedge, held.type, held.price, held.volume
    )
