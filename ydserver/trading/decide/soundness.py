"""Whether the books can take an order that a seat describes, and that is entered unchecked."""

from ydbooks.order import Ticket
from ydproto.enums import Direction, Hedge, Offset, OrderFlag, OrderType
from ydproto.units import MAX_MONEY, MAX_PRICE
from ydserver.trading.state import Day

_DIRECTIONS, _OFFSETS, _HEDGES, _TYPES = map(frozenset, (Direction, Offset, Hedge, OrderType))
_TRADABLE = frozenset({OrderFlag.NORMAL, OrderFlag.QUOTE_DERIVED})
_OF_OPTIONS = frozenset({OrderFlag.EXERCISE, OrderFlag.ABANDON})


def is_sound(day: Day, ticket: Ticket) -> bool:
    if ticket.flag not in _TRADABLE | _OF_OPTIONS:
        return False
    contract = day.catalog.contract(ticket.instrument)
    worth = abs(ticket.price) * ticket.volume * contract.multiple
    return (
        ticket.direction in _DIRECTIONS
        and ticket.offset in _OFFSETS
        and ticket.hedge in _HEDGES
        and ticket.type in _TYPES
        and (contract.is_traded if ticket.flag in _TRADABLE else contract.is_option)
        and ticket.volume > 0
        and abs(ticket.price) <= MAX_PRICE
        and (ticket.type == OrderType.MARKET or worth <= MAX_MONEY)
    )
