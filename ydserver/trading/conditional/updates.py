"""Applying changes to conditional orders, and making a protection follow its opening order."""

from ydproto.generated.client_pb2 import News
from ydproto.generated.request_pb2 import HeldOrder
from ydserver.trading.conditional.index import MAX_COST, copy_of
from ydserver.trading.live import Order
from ydserver.trading.notices import tell_news
from ydserver.trading.state import State


def store(state: State, account: int, conditional: HeldOrder, quiet: bool = False) -> None:
    """Stores a conditional order's new state and, unless `quiet`, tells its account."""
    state.day.conditional.put(account, conditional)
    if not quiet:
        tell_news(state, account, News(held=conditional))


def follow_order(state: State, order: Order) -> None:
    """Updates the protections of an order that has had a fill, or has finished."""
    is_done = order.local_id not in state.day.live
    for conditional_id in state.day.conditional.protections(order.account, order.local_id):
        account, old = state.day.conditional.by_id[conditional_id]
        conditional = copy_of(old)
        protection = conditional.protection
        protection.filled, protection.cost = order.filled, min(order.cost, MAX_COST)
        if protection.filled != old.protection.filled:
            # Its levels may have moved, to where the day's range has been since they were set.
            conditional.ClearField("day_high")
            conditional.ClearField("day_low")
        if protection.filled == protection.closed and is_done:
            conditional.state = HeldOrder.SENT if protection.closed else HeldOrder.REMOVED
        elif protection.filled > protection.closed and conditional.stage == HeldOrder.BEFORE_A_FILL:
            conditional.stage = HeldOrder.ARMING
        if conditional != old:
            store(state, account, conditional)
