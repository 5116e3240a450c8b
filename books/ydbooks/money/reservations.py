"""What a working order reserves and counts, from its entry to its last trade."""

from typing import Final

from ydbooks.book import Book
from ydbooks.order import (
    ACCEPTED,
    BUY,
    CANCELED,
    CLOSE,
    FIRST_EXCHANGE_ERROR,
    LIMIT,
    MARKET,
    NORMAL,
    OPEN,
    QUEUING,
    REJECTED,
    SELL,
    Leg,
    Ticket,
)
from ydbooks.reference.contracts import Contract
from ydbooks.reference.parameters import ORDER_PRICE, PRE_SETTLEMENT
from ydproto.enums import Offset

_LEG_OFFSETS: Final[dict[int, tuple[int, int]]] = {
    Offset.OPEN1_CLOSE2: (OPEN, CLOSE),
    Offset.CLOSE1_OPEN2: (CLOSE, OPEN),
}


def legs_of(book: Book, contract: Contract, ticket: Ticket) -> tuple[Leg, ...]:
    """What the order would reserve: one leg, or two for a spread."""
    direction, offset = ticket.direction, ticket.offset
    if not contract.legs:
        price = ticket.base_price if ticket.type == MARKET else ticket.price
        return (_leg(book, contract, ticket, direction, offset, price),)
    # A spread's price says nothing about those of its legs.
    near, far = contract.legs
    first, second = _LEG_OFFSETS.get(offset, (offset, offset))
    return (
        _leg(book, near, ticket, direction, first, near.pre_settlement or ticket.base_price),
        _leg(book, far, ticket, 1 - direction, second, far.pre_settlement or ticket.base_price),
    )


def _leg(
    book: Book, contract: Contract, ticket: Ticket, direction: int, offset: int, price: int
) -> Leg:
    position = book.position_for(contract, direction, offset, ticket.hedge)
    leg = Leg(position, direction, offset, ticket.volume)
    if offset != OPEN:
        return leg
    leg.price = price if contract.order_base == ORDER_PRICE else contract.pre_settlement or price
    if position.has_fixed_margin:
        leg.margin = position.rate.per_lot(leg.price)
    if direction == BUY or not contract.is_stock:
        leg.fee = position.holding.fees.opens[direction].per_lot(price)
    if contract.is_option:
        leg.premium = _premium(contract, direction, ticket.type, price) * contract.multiple
    return leg


def _premium(contract: Contract, direction: int, kind: int, price: int) -> int:
    if direction != SELL:
        return -price
    if contract.premium_base == PRE_SETTLEMENT:
        return contract.pre_settlement or 0
    if contract.premium_base == ORDER_PRICE:
        return contract.instrument.lower_limit if kind == MARKET else price
    return 0


def enter(book: Book, ticket: Ticket) -> None:
    """Reserve for an order, with the legs that its check has left in it, if any."""
    if not ticket.legs:
        ticket.legs = legs_of(book, book.info(ticket.instrument).contract, ticket)
    for leg in ticket.legs:
        assert leg.position.totals is book.totals and not leg.lots  # checked here, entered once
        if not leg.position.is_listed:
            book.list_position(leg.position)
    if ticket.status <= QUEUING:
        if ticket.type == LIMIT and not ticket.trigger_type:
            ladder = book.infos[ticket.instrument].ladders[ticket.flag][ticket.direction]
            ladder.add(ticket.price)
            ticket.ladder = ladder
        _count_working(book, ticket, 1)
    reserve(ticket)


def reserve(ticket: Ticket) -> None:
    """Bring the reservation up to date. Filled lots stay reserved until their trade is booked."""
    may_fill = ticket.volume if ticket.status <= QUEUING else ticket.traded
    freezes = ticket.status != ACCEPTED or not ticket.freezes_late
    for leg in ticket.legs:
        reserve_lots(leg, may_fill - leg.filled if may_fill > leg.filled else 0, freezes)


def reserve_lots(leg: Leg, lots: int, freezes: bool) -> None:
    """Make the leg reserve for this many lots."""
    position, change = leg.position, lots - leg.lots
    leg.lots = lots
    if leg.offset != OPEN:
        frozen = lots if freezes else 0
        position.closing += frozen - leg.frozen
        leg.frozen = frozen
        for tally in position.holding.tallies:
            tally.unfilled += change
    elif change:
        for tally in position.holding.tallies:
            tally.unfilled += change
            tally.opening[leg.direction] += change
        position.order(leg.price, change, leg.margin)
        position.totals.reserved_fees += change * leg.fee
        if leg.premium:
            position.totals.reserved_premium += change * leg.premium
            if leg.direction == BUY:
                position.spend(-change * leg.premium)


def _count_working(book: Book, ticket: Ticket, sign: int) -> None:
    totals, flag = book.totals, ticket.flag
    if flag == NORMAL:
        totals.working_orders += sign
    resting = sign if ticket.type == LIMIT else 0
    for leg in ticket.legs:
        holding = leg.position.holding
        totals.reserved_fees += sign * holding.fees.per_order
        for tally in holding.tallies:
            tally.working += sign
            tally.resting += resting
        messages = holding.info.messages
        messages.working[flag] += sign
        if messages.bands:
            totals.message_fees += messages.recharge()


def update(book: Book, ticket: Ticket, status: int, traded: int, error_no: int) -> None:
    """Follow a report of the order's status and filled lots."""
    if (traded > 0) != (ticket.traded > 0):
        for leg in ticket.legs:
            messages = leg.position.holding.info.messages
            messages.filled[ticket.flag] += 1 if traded > 0 else -1
            if messages.bands:
                book.totals.message_fees += messages.recharge()
    ticket.traded = traded
    if ticket.status <= QUEUING:
        ticket.status = status
        if status > QUEUING:
            _finish(book, ticket, error_no)
    reserve(ticket)


def _finish(book: Book, ticket: Ticket, error_no: int) -> None:
    totals, status = book.totals, ticket.status
    if ticket.ladder is not None:
        ticket.ladder.remove(ticket.price)
        ticket.ladder = None
    if ticket.flag == NORMAL and (status != REJECTED or error_no >= FIRST_EXCHANGE_ERROR):
        totals.finished_orders += 1
    if status != REJECTED:
        canceled = 1 if status == CANCELED else 0
        # What is left of a FAK, FOK or market order is a message, but nobody's cancel.
        by_request = canceled if ticket.type == LIMIT else 0
        for leg in ticket.legs:
            holding = leg.position.holding
            totals.fees += holding.fees.per_order + by_request * holding.fees.per_cancel
            holding.info.messages.finished[ticket.flag] += 1 + canceled
            for tally in holding.tallies:
                tally.finished += 1
                tally.cancels += by_request
    elif error_no >= FIRST_EXCHANGE_ERROR:
        totals.exchange_rejections += 1
    _count_working(book, ticket, -1)
