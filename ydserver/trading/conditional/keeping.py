"""Keeping held orders, and letting a protection follow its opening order."""

from ydproto.generated.client_pb2 import News
from ydproto.generated.request_pb2 import HeldOrder
from ydserver.trading.conditional.index import MAX_COST, copy_of
from ydserver.trading.live import Order
from ydserver.trading.notices import tell_news
from ydserver.trading.state import State


def keep(state: State, account: int, held: HeldOrder, quiet: bool = False) -> None:
    state.day.conditional.put(account, held)
    if not quiet:
        tell_news(state, account, News(held=held))


def follow_order(state: State, order: Order) -> None:
    """The order has had a fill, or is done with."""
    is_done = order.local_id not in state.day.live
    for held_id in state.day.conditional.protections(order.account, order.local_id):
        account, old = state.day.conditional.by_id[held_id]
        held = copy_of(old)
        protection = held.protection
        protection.filled, protection.cost = order.filled, min(order.cost, MAX_COST)
        if protection.filled != old.protection.filled:
            # Its levels may have moved, to where the day's range has been since they were set.
            held.ClearField("day_high")
            held.ClearField("day_low")
        if protection.filled == protection.closed and is_done:
            held.state = HeldOrder.SENT if protection.closed else HeldOrder.REMOVED
        elif protection.filled > protection.closed and held.stage == HeldOrder.BEFORE_A_FILL:
            held.stage = HeldOrder.ARMING
        if held != old:
            keep(state, account, held)
