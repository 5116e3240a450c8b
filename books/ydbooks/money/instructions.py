"""Instructions, such as an exercise or a combination: what each freezes, and its effect."""

from ydbooks import lots as opened_lots
from ydbooks.book import Book
from ydbooks.money import reservations, trades
from ydbooks.order import (
    BUY,
    CLOSE,
    FIRST_EXCHANGE_ERROR,
    OPEN,
    QUEUING,
    REJECTED,
    SELL,
    Leg,
    Ticket,
)
from ydbooks.positions import Position
from ydbooks.reference.contracts import Contract
from ydproto.enums import Hedge, OrderFlag, OrderStatus
from ydproto.units import MAX_VOLUME, SCALE

MAKE = FREEZE = TO_COVERED = SET = BUY
OFFSET_OPTIONS, NO_AUTOMATIC_EXERCISE, OFFSET_FUTURES = range(3)
"""The types of a MARK instruction."""
KEEP_OPTIONS = 1
"""A type of a SELF_CLOSE instruction. Its other two are a MARK's."""


def long_position(book: Book, contract: Contract, ticket: Ticket) -> Position:
    """The long option position that an exercise or an abandonment is for."""
    return book.position_for(contract, SELL, ticket.offset or CLOSE, ticket.hedge)


def put_of(book: Book, ticket: Ticket) -> Contract | None:
    """The put of an EXERCISE_TOGETHER, whose reference travels in the price; None if unknown."""
    ref, rest = divmod(ticket.price, SCALE)
    known = not rest and 0 <= ref < len(book.catalog.instruments)
    return book.catalog.contract(ref) if known else None


def is_counted(contract: Contract) -> bool:
    """True if a request for quote on this instrument counts as a message."""
    return contract.is_option and contract.rules.counts_requests_for_quote


def conversion(book: Book, option: Contract, ticket: Ticket) -> tuple[Leg, Leg]:
    """A COVER instruction's legs: a close under one hedge flag, and an open under the other."""
    hedges = (Hedge.SPECULATION, Hedge.COVERED)[:: 1 if ticket.direction == TO_COVERED else -1]
    source = book.position_for(option, BUY, CLOSE, int(hedges[0]))
    target = book.position_for(option, SELL, OPEN, int(hedges[1]))
    opening = Leg(target, SELL, OPEN, ticket.volume)
    opening.price = option.pre_settlement or 0
    opening.margin = target.order_lot_margin(opening.price)
    return Leg(source, BUY, CLOSE, ticket.volume), opening


def enter(book: Book, ticket: Ticket) -> None:
    """Freezes what a new instruction needs."""
    if ticket.flag == OrderFlag.COVER:
        ticket.legs = conversion(book, book.catalog.contract(ticket.instrument), ticket)
    _freeze(book, ticket, 1)


def update(book: Book, ticket: Ticket, status: int, sys_id: int, error_no: int) -> None:
    """Follows a report on an instruction. A final one unfreezes, and takes effect on success."""
    if ticket.status > QUEUING:
        return
    ticket.status = status
    if status <= QUEUING:
        return
    _freeze(book, ticket, -1)
    if status == REJECTED:
        book.totals.exchange_rejections += error_no >= FIRST_EXCHANGE_ERROR
    elif ticket.flag == OrderFlag.REQUEST_FOR_QUOTE:
        _count_request(book, ticket, working=0, finished=1)
    elif status == OrderStatus.ALL_TRADED:
        _take_effect(book, ticket, sys_id)


def _freeze(book: Book, ticket: Ticket, sign: int) -> None:
    lots = sign * ticket.volume
    for position, counts in _exercised(book, ticket, lots):
        freeze_for_exercise(book, position, counts)
    if ticket.flag == OrderFlag.REQUEST_FOR_QUOTE:
        _count_request(book, ticket, working=sign, finished=0)
    elif ticket.flag == OrderFlag.COMBINATION:
        pair = book.pair(ticket.instrument)
        if ticket.direction == MAKE:
            for position in pair.legs:
                position.combining += lots
        else:
            detail_id = ticket.price // SCALE
            if asked := pair.splitting.pop(detail_id, 0) + lots:
                pair.splitting[detail_id] = asked
            pair.revalue()
    elif ticket.flag == OrderFlag.FREEZE_UNDERLYING and ticket.direction == FREEZE:
        book.stock(ticket.instrument).locking += lots
    elif ticket.flag == OrderFlag.FREEZE_UNDERLYING:
        book.stock(ticket.instrument).unlocking += lots
    for leg in ticket.legs:
        book.list_position(leg.position)
    reservations.reserve(ticket)


def _count_request(book: Book, ticket: Ticket, working: int, finished: int) -> None:
    info = book.info(ticket.instrument)
    if is_counted(info.contract):
        info.messages.working[ticket.flag] += working
        info.messages.finished[ticket.flag] += finished
        book.totals.message_fees += info.messages.recharge()


def _exercised(book: Book, ticket: Ticket, lots: int) -> list[tuple[Position, list[int]]]:
    """Each position's lots to be exercised, those of them in a pair, and those to be abandoned."""
    counts = {
        OrderFlag.EXERCISE: [lots, 0, 0],
        OrderFlag.EXERCISE_TOGETHER: [lots, lots, 0],
        OrderFlag.ABANDON: [0, 0, lots],
    }.get(OrderFlag(ticket.flag))
    if counts is None:
        return []
    options = [book.catalog.contract(ticket.instrument)]
    if ticket.flag == OrderFlag.EXERCISE_TOGETHER and (put := put_of(book, ticket)):
        options.append(put)
    return [(long_position(book, option, ticket), counts) for option in options]


def freeze_for_exercise(book: Book, position: Position, counts: list[int]) -> None:
    """Freezes a position's lots. `counts` are those exercised, paired and abandoned."""
    exercised, paired, abandoned = counts
    book.list_position(position)
    position.exec_frozen += exercised
    position.exec_paired += paired
    position.abandon_frozen += abandoned
    book.remargin_exercise(position)
    option = position.contract
    if option.is_stock and not option.is_call and option.underlying:
        book.stock(option.underlying.ref).exercising += (exercised - paired) * option.multiple


def _take_effect(book: Book, ticket: Ticket, sys_id: int) -> None:
    # Exercise happens at settlement, so until then the lots stay frozen.
    for position, counts in _exercised(book, ticket, ticket.volume):
        freeze_for_exercise(book, position, counts)
        position.confirmed = [a + b for a, b in zip(position.confirmed, counts, strict=True)]
    if ticket.flag == OrderFlag.COMBINATION and ticket.direction == MAKE:
        combine(book, ticket.instrument, ticket.volume, sys_id)
    elif ticket.flag == OrderFlag.COMBINATION:
        book.pair(ticket.instrument).split(ticket.volume, ticket.price // SCALE)
    elif ticket.flag == OrderFlag.MARK:
        _mark(book, ticket)
    elif ticket.flag == OrderFlag.SELF_CLOSE:
        book.offsets.lots[ticket.instrument, ticket.type] = max(ticket.volume, 0)
    elif ticket.flag == OrderFlag.FREEZE_UNDERLYING:
        stock = book.stock(ticket.instrument)
        change = ticket.volume if ticket.direction == FREEZE else -ticket.volume
        stock.locked = max(stock.locked + change, 0)
    elif ticket.flag == OrderFlag.COVER:
        source, target = (leg.position for leg in ticket.legs)
        volume = max(min(ticket.volume, source.volume), 0)
        opened_lots.convert(source, target, volume)
        older, taken = trades.remove(source, volume)
        target.older += older
        for lots in taken:
            trades.add(target, lots.price, lots.volume, lots.trade_id, lots.older)


def _mark(book: Book, ticket: Ticket) -> None:
    ref, is_set = ticket.instrument, ticket.direction == SET
    if ticket.type == NO_AUTOMATIC_EXERCISE:
        (book.not_to_exercise.add if is_set else book.not_to_exercise.discard)(ref)
    elif ticket.type == OFFSET_FUTURES:
        book.offsets.set_exchange(book.catalog.contract(ref).exchange, is_set)
    elif ticket.type == OFFSET_OPTIONS:
        book.offsets.lots[ref, OFFSET_OPTIONS] = MAX_VOLUME if is_set else 0


def combine(book: Book, combination: int, volume: int, detail_id: int) -> None:
    """Combines lots, as a Make that has succeeded or as carried from the previous day."""
    book.combinings += 1
    book.pair(combination).make(volume, detail_id, book.combinings)
