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
    QUOTE_SIDE,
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
        return (leg_of(book, contract, ticket, direction, offset),)
    near, far = contract.legs
    first, second = _LEG_OFFSETS.get(offset, (offset, offset))
    return (
        leg_of(book, near, ticket, direction, first),
        leg_of(book, far, ticket, 1 - direction, second),
    )


def leg_of(book: Book, contract: Contract, ticket: Ticket, direction: int, offset: int) -> Leg:
    """The order's part in one instrument, with its sums for one lot."""
    position = book.position_for(contract, direction, offset, ticket.hedge)
    leg = Leg(position, direction, offset, ticket.volume)
    if offset != OPEN:
        return leg
    if contract.ref != ticket.instrument:  # a spread's price says nothing about those of its legs
        price = contract.pre_settlement or ticket.base_price
    else:
        price = ticket.base_price if ticket.type == MARKET else ticket.price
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


def reserve(ticket: Ticket) -> None:
    """Bring the reservation up to date. Filled lots stay reserved until their trade is booked."""
    if ticket.status <= QUEUING:
        may_fill = ticket.volume
    else:
        may_fill = ticket.traded if ticket.flag <= QUOTE_SIDE else 0
    for leg in ticket.legs:
        position, lots = leg.position, may_fill - leg.filled if may_fill > leg.filled else 0
        change, leg.lots = lots - leg.lots, lots
        if leg.offset != OPEN:
            frozen = 0 if ticket.freezes_late and ticket.status == ACCEPTED else lots
            position.closing += frozen - leg.frozen
            leg.frozen = frozen
            for tally in position.holding.tallies:
                tally.unfilled += change
        elif change != 0:
            position.order(leg, change)


def count_filled(book: Book, ticket: Ticket, sign: int) -> None:
    """Count the order among those with a fill, for the order-to-trade ratio, or no longer."""
    for leg in ticket.legs:
        messages = leg.position.holding.info.messages
        messages.filled[ticket.flag] += sign
        if messages.bands:
            book.totals.message_fees += messages.recharge()


def count_working(book: Book, ticket: Ticket, sign: int) -> None:
    """Count the order among the working ones, or no longer."""
    totals, flag = book.totals, ticket.flag
    if ticket.type == LIMIT and not ticket.trigger_type:
        ladder = book.infos[ticket.instrument].ladders[flag][ticket.direction]
        if sign > 0:
            ladder.add(ticket.price)
        else:
            ladder.remove(ticket.price)
    if flag == NORMAL:
        totals.working_orders += sign
    resting = sign if ticket.type == LIMIT else 0
    for leg in ticket.legs:
        holding = leg.position.holding
        if holding.fees.per_order != 0:
            totals.reserved_fees += sign * holding.fees.per_order
        for tally in holding.tallies:
            tally.working += sign
            tally.resting += resting
        messages = holding.info.messages
        messages.working[flag] += sign
        if messages.bands:
            totals.message_fees += messages.recharge()


def finish(book: Book, ticket: Ticket, error_no: int) -> None:
    """Count an order that has just become final, and charge the fees for it."""
    totals, status = book.totals, ticket.status
    if ticket.flag == NORMAL and (status != REJECTED or error_no >= FIRST_EXCHANGE_ERROR):
        totals.finished_orders += 1
    if status != REJECTED:
        canceled = 1 if status == CANCELED else 0
        # What is left of a FAK, FOK or market order is a message, but nobody's cancel.
        by_request = canceled if ticket.type == LIMIT else 0
        for leg in ticket.legs:
            holding = leg.position.holding
            fees = holding.fees
            totals.fees += fees.per_order + fees.per_cancel if by_request else fees.per_order
            holding.info.messages.finished[ticket.flag] += 1 + canceled
            for tally in holding.tallies:
                tally.finished += 1
                tally.cancels += by_request
    elif error_no >= FIRST_EXCHANGE_ERROR:
        totals.exchange_rejections += 1
    count_working(book, ticket, -1)
