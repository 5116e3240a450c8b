"""Everything that is sent as an order and is none: its freezes and its effect."""

from ydbooks import orders, trades
from ydbooks.book import Book
from ydbooks.contracts import Contract
from ydbooks.orders import Held, Leg
from ydbooks.positions import Position
from ydbooks.ticket import BUY, CLOSE, OPEN, QUEUING, REJECTED, SELL, Ticket
from ydproto.enums import Hedge, OrderFlag, OrderStatus
from ydproto.units import SCALE

MAKE = FREEZE = TO_COVERED = SET = BUY
NO_AUTOMATIC_EXERCISE, OFFSET_FUTURES = 1, 2
"""Types of a mark."""


def long_position(book: Book, contract: Contract, ticket: Ticket) -> Position:
    return book.position_for(contract, SELL, ticket.offset or CLOSE, ticket.hedge)


def put_of(book: Book, ticket: Ticket) -> Contract | None:
    ref, rest = divmod(ticket.price, SCALE)
    known = not rest and 0 <= ref < len(book.catalog.instruments)
    return book.catalog.contract(ref) if known else None


def is_counted(contract: Contract) -> bool:
    return contract.is_option and contract.rules.counts_requests_for_quote


def conversion(book: Book, option: Contract, ticket: Ticket) -> tuple[Leg, Leg]:
    """It reserves like a close under one hedge flag and an open under the other."""
    hedges = (Hedge.SPECULATION, Hedge.COVERED)[:: 1 if ticket.direction == TO_COVERED else -1]
    source = book.position_for(option, BUY, CLOSE, int(hedges[0]))
    target = book.position_for(option, SELL, OPEN, int(hedges[1]))
    return (
        Leg(source, BUY, CLOSE, ticket.volume),
        Leg(target, SELL, OPEN, ticket.volume, option.pre_settlement or 0),
    )


def enter(book: Book, ticket: Ticket) -> Held:
    held = orders.held_for(ticket, ())
    if ticket.flag == OrderFlag.COVER:
        held.legs = conversion(book, book.catalog.contract(ticket.instrument), ticket)
    _freeze(book, held, 1)
    return held


def update(book: Book, held: Held, status: int, sys_id: int, error_no: int) -> None:
    if held.status > QUEUING:
        return
    held.status = status
    if status <= QUEUING:
        return
    _freeze(book, held, -1)
    if status == REJECTED:
        book.totals.exchange_rejections += error_no >= orders.FIRST_EXCHANGE_ERROR
    elif held.flag == OrderFlag.REQUEST_FOR_QUOTE:
        _count_request(book, held, working=0, finished=1)
    elif status == OrderStatus.ALL_TRADED:
        _take_effect(book, held, sys_id)


def _freeze(book: Book, held: Held, sign: int) -> None:
    lots = sign * held.volume
    for position, counts in _exercised(book, held, lots):
        freeze_for_exercise(book, position, counts)
    if held.flag == OrderFlag.REQUEST_FOR_QUOTE:
        _count_request(book, held, working=sign, finished=0)
    elif held.flag == OrderFlag.COMBINATION:
        pair = book.pair(held.instrument)
        if held.direction == MAKE:
            for position in pair.legs:
                position.combining += lots
        else:
            detail_id = held.price // SCALE
            if asked := pair.splitting.pop(detail_id, 0) + lots:
                pair.splitting[detail_id] = asked
            pair.revalue()
    elif held.flag == OrderFlag.FREEZE_UNDERLYING and held.direction == FREEZE:
        book.stock(held.instrument).locking += lots
    elif held.flag == OrderFlag.FREEZE_UNDERLYING:
        book.stock(held.instrument).unlocking += lots
    for leg in held.legs:
        book.list_position(leg.position)
        orders.hold(leg, max(lots, 0))


def _count_request(book: Book, held: Held, working: int, finished: int) -> None:
    line = book.line(held.instrument)
    if is_counted(line.contract):
        line.messages.working[held.flag] += working
        line.messages.finished[held.flag] += finished
        book.totals.message_fees += line.messages.recharge()


def _exercised(book: Book, held: Held, lots: int) -> list[tuple[Position, list[int]]]:
    """Each position's lots to be exercised, those of them in a pair, and those to be abandoned."""
    counts = {
        OrderFlag.EXERCISE: [lots, 0, 0],
        OrderFlag.EXERCISE_TOGETHER: [lots, lots, 0],
        OrderFlag.ABANDON: [0, 0, lots],
    }.get(OrderFlag(held.flag))
    if counts is None:
        return []
    options = [book.catalog.contract(held.instrument)]
    if held.flag == OrderFlag.EXERCISE_TOGETHER and (put := put_of(book, held)):
        options.append(put)
    return [(long_position(book, option, held), counts) for option in options]


def freeze_for_exercise(book: Book, position: Position, counts: list[int]) -> None:
    exercised, paired, abandoned = counts
    book.list_position(position)
    position.exec_frozen += exercised
    position.exec_paired += paired
    position.abandon_frozen += abandoned
    book.totals.reserved_fees += exercised * position.holding.fees.exercise
    book.remargin_exercise(position)
    option = position.contract
    if option.rules.is_stock_exchange and not option.is_call and option.underlying:
        book.stock(option.underlying.ref).exercising += (exercised - paired) * option.multiple


def _take_effect(book: Book, held: Held, sys_id: int) -> None:
    # Exercise happens at settlement, so until then the lots stay frozen.
    for position, counts in _exercised(book, held, held.volume):
        freeze_for_exercise(book, position, counts)
        position.confirmed = [a + b for a, b in zip(position.confirmed, counts, strict=True)]
    if held.flag == OrderFlag.COMBINATION and held.direction == MAKE:
        combine(book, held.instrument, held.volume, sys_id)
    elif held.flag == OrderFlag.COMBINATION:
        book.pair(held.instrument).split(held.volume, held.price // SCALE)
    elif held.flag == OrderFlag.MARK and held.type == NO_AUTOMATIC_EXERCISE:
        marked = book.not_to_exercise
        (marked.add if held.direction == SET else marked.discard)(held.instrument)
    elif held.flag == OrderFlag.FREEZE_UNDERLYING:
        stock = book.stock(held.instrument)
        change = held.volume if held.direction == FREEZE else -held.volume
        stock.locked = max(stock.locked + change, 0)
    elif held.flag == OrderFlag.COVER:
        source, target = (leg.position for leg in held.legs)
        older, taken = trades.remove(source, max(min(held.volume, source.volume), 0))
        target.older += older
        for lots in taken:
            trades.add(target, lots.price, lots.volume, lots.trade_id, lots.older)


def combine(book: Book, combination: int, volume: int, detail_id: int) -> None:
    book.combinings += 1
    book.pair(combination).make(volume, detail_id, book.combinings)
