"""What keeps an accepted order from leaving, while it is known not to be at the exchange."""

from ydbooks.order import OPEN, QUOTE_SIDE
from ydproto.enums import TradingRight
from ydproto.errors import ErrorNo
from ydserver.trading.apply.filters import is_being_swept
from ydserver.trading.orders import Order, Unanswered
from ydserver.trading.state import Day


def is_called_off(day: Day, request: Unanswered, following: int) -> bool:
    """True once it is stopped, swept or cancelled, other than by the cancels `following` it."""
    if day.stopped or day.traders[request.key[0]].ledger.stopped:
        return True
    for order in _orders(request):
        following -= order.call_offs
        if following < 0 or (day.walks and is_being_swept(day, order)):
            return True
    return False


def _orders(request: Unanswered) -> tuple[Order, ...]:
    return request.quote.sides if request.quote else (request.order,)


def check_again(day: Day, request: Unanswered) -> int:
    """For an order that has waited for its seat, at the prices that came with the logon."""
    ledger = day.traders[request.key[0]].ledger
    legs = [leg for order in _orders(request) if order.held for leg in order.held.legs]
    is_trade = request.order.ticket.flag <= QUOTE_SIDE
    for leg in legs:
        right = leg.position.holding.info.right
        if right >= TradingRight.FORBIDDEN or (right and is_trade and leg.offset == OPEN):
            return ErrorNo.NO_TRADING_RIGHT
    # Its own reservation has been taken from the usable money already.
    if is_trade and any(leg.offset == OPEN for leg in legs) and ledger.usable <= 0:
        return ErrorNo.NO_MONEY_TO_OPEN
    return 0
