"""The list of requests that wait for an exchange."""

from ydbooks.order import FIRST_EXCHANGE_ERROR
from ydserver.trading.orders import Order, Quote, RequestKey, Sweeping, Unanswered
from ydserver.trading.state import State


def note_decided(state: State, key: RequestKey) -> None:
    account, client, request = key
    if request:
        state.day.traders[account].clients[client].last_request = request


def begin(
    state: State,
    key: RequestKey,
    order: Order,
    is_cancel: bool = False,
    quote: Quote | None = None,
    sweep: Sweeping | None = None,
) -> int:
    """Returns its serial number."""
    serial = state.last_serial = state.last_serial + 1
    state.unanswered[serial] = Unanswered(serial, state.seq, key, order, is_cancel, quote, sweep)
    if sweep is None:
        state.seats[order.seat].waiting += 1
        state.day.traders[key[0]].waiting += 1
    return serial


def end(state: State, serial: int, error_no: int = 0) -> Unanswered:
    request = state.unanswered.pop(serial)
    if request.sweep is None:
        seat = state.seats[request.order.seat]
        seat.waiting -= 1
        state.day.traders[request.key[0]].waiting -= 1
        was_sent = not 0 < error_no < FIRST_EXCHANGE_ERROR
        if serial > seat.last_answered and was_sent and not request.is_cancel:
            seat.last_answered = serial
    return request
