"""What a working order reserves and counts, from its entry to its last trade."""

from ydbooks import parameters
from ydbooks.book import Book
from ydbooks.contracts import Contract
from ydbooks.positions import Position
from ydbooks.selftrade import Ladder
from ydbooks.ticket import (
    ACCEPTED,
    BUY,
    CANCELED,
    CLOSE,
    LIMIT,
    MARKET,
    NORMAL,
    OPEN,
    QUEUING,
    REJECTED,
    SELL,
    Ticket,
)
from ydproto.enums import Offset
from ydproto.untracked import Untracked

FIRST_EXCHANGE_ERROR = 988

_LEG_OFFSETS: dict[int, tuple[int, int]] = {
    Offset.OPEN1_CLOSE2: (OPEN, CLOSE),
    Offset.CLOSE1_OPEN2: (CLOSE, OPEN),
}


class Leg(Untracked):
    """An order's part in one position. The amounts are for one lot, and only if it opens."""

    position: Position
    direction: int
    offset: int
    volume: int
    price: int = 0
    """For its margin."""
    fee: int = 0
    premium: int = 0
    lots: int = 0
    """Those that may yet be booked."""
    frozen: int = 0
    """Those of a close that no other order may take."""
    filled: int = 0
    """By trade reports, which come apart from order reports, and in either order."""


class Held(Ticket):
    """A copy of the ticket, with what it holds. It must never refer to the caller's own."""

    legs: tuple[Leg, ...] = ()
    status: int = ACCEPTED
    traded: int = 0
    freezes_late: bool = False
    ladder: Ladder | None = None


def held_for(t: Ticket, legs: tuple[Leg, ...]) -> Held:
    return Held(
        t.instrument, t.direction, t.offset, t.hedge, t.type, t.price, t.volume, t.flag,
        t.trigger_type, t.trigger_price, t.attribute, t.min_volume, t.base_price, legs,
    )  # fmt: skip


def legs_of(book: Book, contract: Contract, ticket: Ticket) -> tuple[Leg, ...]:
    if not contract.legs:
        price = ticket.base_price if ticket.type == MARKET else ticket.price
        return (_leg(book, contract, ticket, ticket.direction, ticket.offset, price),)
    # A spread's price says nothing about those of its legs.
    directions = ticket.direction, 1 - ticket.direction
    offsets = _LEG_OFFSETS.get(ticket.offset, (ticket.offset, ticket.offset))
    return tuple(
        _leg(book, leg, ticket, direction, offset, leg.pre_settlement or ticket.base_price)
        for leg, direction, offset in zip(contract.legs, directions, offsets, strict=True)
    )


def _leg(
    book: Book, contract: Contract, ticket: Ticket, direction: int, offset: int, price: int
) -> Leg:
    position = book.position_for(contract, direction, offset, ticket.hedge)
    if offset != OPEN:
        return Leg(position, direction, offset, ticket.volume)
    leg = Leg(position, direction, offset, ticket.volume, price)
    if contract.order_base != parameters.ORDER_PRICE:
        leg.price = contract.pre_settlement or price
    if direction == BUY or not contract.rules.is_stock_exchange:
        leg.fee = position.holding.fees.to_open(direction, price)
    if contract.is_option:
        leg.premium = _premium(contract, direction, ticket.type, price) * contract.multiple
    return leg


def _premium(contract: Contract, direction: int, kind: int, price: int) -> int:
    if direction != SELL:
        return -price
    if contract.premium_base == parameters.PRE_SETTLEMENT:
        return contract.pre_settlement or 0
    if contract.premium_base == parameters.ORDER_PRICE:
        return contract.instrument.lower_limit if kind == MARKET else price
    return 0


def hold(leg: Leg, lots: int, freezes: bool = True) -> None:
    """From now on the leg reserves for so many lots."""
    position, change = leg.position, lots - leg.lots
    if leg.offset != OPEN:
        frozen = lots if freezes else 0
        position.closing += frozen - leg.frozen
        leg.frozen = frozen
    if not change:
        return
    leg.lots = lots
    for tally in position.holding.tallies:
        tally.unfilled += change
        if leg.offset == OPEN:
            tally.opening[leg.direction] += change
    if leg.offset == OPEN:
        position.order(leg.price, change)
        position.totals.reserved_fees += change * leg.fee
        if leg.premium:
            position.totals.reserved_premium += change * leg.premium
            if leg.direction == BUY:
                position.spend(-change * leg.premium)


def reserve(held: Held) -> None:
    """Filled lots stay reserved until their trade is booked."""
    may_fill = held.volume if held.status <= QUEUING else held.traded
    freezes = held.status != ACCEPTED or not held.freezes_late
    for leg in held.legs:
        hold(leg, may_fill - leg.filled if may_fill > leg.filled else 0, freezes)


def prepare(book: Book, ticket: Ticket) -> Held:
    """It holds nothing yet."""
    held = held_for(ticket, legs_of(book, book.line(ticket.instrument).contract, ticket))
    held.freezes_late = book.freezes_closes_late
    for leg in held.legs:
        if not leg.position.is_listed:
            book.list_position(leg.position)
    return held


def start(book: Book, held: Held) -> None:
    if held.type == LIMIT and not held.trigger_type:
        held.ladder = book.lines[held.instrument].ladders[held.flag][held.direction]
        held.ladder.add(held.price)
    _count_working(book, held, 1)


def _count_working(book: Book, held: Held, sign: int) -> None:
    totals, flag = book.totals, held.flag
    if flag == NORMAL:
        totals.working_orders += sign
    resting = sign if held.type == LIMIT else 0
    for leg in held.legs:
        holding = leg.position.holding
        totals.reserved_fees += sign * holding.fees.per_order
        for tally in holding.tallies:
            tally.working += sign
            tally.resting += resting
        messages = holding.line.messages
        messages.working[flag] += sign
        if messages.bands:
            totals.message_fees += messages.recharge()


def update(book: Book, held: Held, status: int, traded: int, error_no: int) -> None:
    if change := (traded > 0) - (held.traded > 0):
        for leg in held.legs:
            messages = leg.position.holding.line.messages
            messages.filled[held.flag] += change
            if messages.bands:
                book.totals.message_fees += messages.recharge()
    held.traded = traded
    if held.status <= QUEUING:
        held.status = status
        if status > QUEUING:
            _finish(book, held, error_no)
    reserve(held)


def _finish(book: Book, held: Held, error_no: int) -> None:
    totals = book.totals
    if held.ladder is not None:
        held.ladder.remove(held.price)
        held.ladder = None
    if held.flag == NORMAL and (held.status != REJECTED or error_no >= FIRST_EXCHANGE_ERROR):
        totals.finished_orders += 1
    if held.status != REJECTED:
        canceled = held.status == CANCELED
        # What is left of a FAK, FOK or market order is a message, but nobody's cancel.
        by_request = canceled and held.type == LIMIT
        for leg in held.legs:
            holding = leg.position.holding
            totals.fees += holding.fees.per_order + by_request * holding.fees.per_cancel
            holding.line.messages.finished[held.flag] += 1 + canceled
            for tally in holding.tallies:
                tally.finished += 1
                tally.cancels += by_request
    elif error_no >= FIRST_EXCHANGE_ERROR:
        totals.exchange_rejections += 1
    _count_working(book, held, -1)
