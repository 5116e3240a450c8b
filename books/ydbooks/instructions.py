"""Everything that is sent as an order and is none: its checks, its freezes and its effect."""

from collections.abc import Callable

from ydbooks import checks, orders, trades
from ydbooks.book import Book
from ydbooks.contracts import Contract
from ydbooks.orders import Held, Leg
from ydbooks.positions import Position
from ydbooks.ticket import BUY, CLOSE, CLOSES, HEDGES, LIMIT, OPEN, QUEUING, REJECTED, SELL, Ticket
from ydproto.enums import Hedge, OrderFlag, OrderStatus, TradingRight
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Instrument
from ydproto.units import SCALE

MAKE = FREEZE = TO_COVERED = SET = BUY
_NO_AUTOMATIC_EXERCISE, _OFFSET_FUTURES = 1, 2
"""Types of a mark."""

_NEED_VOLUME = frozenset(OrderFlag) - {
    OrderFlag.REQUEST_FOR_QUOTE,
    OrderFlag.MARK,
    OrderFlag.SELF_CLOSE,
}


def check(book: Book, ticket: Ticket) -> int:
    flag, instrument = ticket.flag, book.catalog.instrument_of(ticket)
    if instrument is None:
        is_combination = flag == OrderFlag.COMBINATION
        return ErrorNo.INVALID_COMBINATION if is_combination else ErrorNo.INVALID_INSTRUMENT
    line = book.line(instrument.ref)
    contract = line.contract
    if flag not in contract.rules.instructions:
        return ErrorNo.ORDER_FLAG_NOT_SUPPORTED
    if ticket.type not in (
        (0, 1, 2) if flag in (OrderFlag.MARK, OrderFlag.SELF_CLOSE) else (LIMIT,)
    ):
        return ErrorNo.ORDER_TYPE_NOT_SUPPORTED
    if (
        ticket.direction not in (BUY, SELL)
        or not (ticket.offset == OPEN or ticket.offset in CLOSES)
        or not checks.has_hedge(contract, ticket.hedge)
        or ticket.trigger_type
        or ticket.attribute
        or ticket.min_volume
    ):
        return ErrorNo.ORDER_FIELD_ERROR
    if not line.has_trading_code:
        return ErrorNo.NO_TRADING_CODE
    if ticket.volume < (flag in _NEED_VOLUME):
        return ErrorNo.INVALID_ORDER_VOLUME
    if book.stopped or line.right >= TradingRight.FORBIDDEN:
        return ErrorNo.NO_TRADING_RIGHT
    return _CHECKS[flag](book, contract, ticket)


def _can_pay(book: Book, amount: int) -> bool:
    return amount <= 0 or book.usable > amount


def _long(book: Book, contract: Contract, ticket: Ticket) -> Position:
    return book.position_for(contract, SELL, ticket.offset or CLOSE, ticket.hedge)


def _check_exercise(book: Book, option: Contract, ticket: Ticket) -> int:
    """And abandonment."""
    if not option.is_option:
        return ErrorNo.NOT_OPTION_INSTRUMENT
    if ticket.direction != SELL or ticket.offset == OPEN:
        return ErrorNo.ORDER_FIELD_ERROR
    abandons, is_stock = ticket.flag == OrderFlag.ABANDON, option.rules.is_stock_exchange
    if (abandons or is_stock or option.instrument.european) and not option.expires_today:
        return ErrorNo.NOT_ON_EXPIRE_DAY
    position = _long(book, option, ticket)
    if position.closable < ticket.volume:
        return ErrorNo.NO_POSITION_TO_CLOSE
    if abandons:
        return 0
    if is_stock and not option.is_call and checks.checks_shares(book):
        free = book.stock(option.underlying.ref).free if option.underlying else 0
        if free < ticket.volume * option.multiple:
            return ErrorNo.NO_SHARES_TO_EXERCISE
    per_lot = book.exercise_margin(option, ticket.hedge) + position.holding.fees.exercise
    return 0 if _can_pay(book, ticket.volume * per_lot) else ErrorNo.NO_MONEY_TO_OPEN


def _put_of(book: Book, ticket: Ticket) -> Contract | None:
    ref, rest = divmod(ticket.price, SCALE)
    known = not rest and 0 <= ref < len(book.catalog.instruments)
    return book.catalog.contract(ref) if known else None


def _check_together(book: Book, call: Contract, ticket: Ticket) -> int:
    put = _put_of(book, ticket)
    if put is None:
        return ErrorNo.INVALID_INSTRUMENT
    if not (call.is_option and put.is_option):
        return ErrorNo.NOT_OPTION_INSTRUMENT
    if (
        not call.is_call
        or put.is_call
        or (put.underlying, put.multiple) != (call.underlying, call.multiple)
        or put.strike <= call.strike
    ):
        return ErrorNo.INVALID_EXERCISE_PAIR
    if not (call.expires_today and put.expires_today):
        return ErrorNo.NOT_ON_EXPIRE_DAY
    if book.line(put.ref).right >= TradingRight.FORBIDDEN:
        return ErrorNo.NO_TRADING_RIGHT
    fees = 0
    for option in (call, put):
        long = _long(book, option, ticket)
        short = sum(book.position_for(option, BUY, CLOSE, hedge).volume for hedge in HEDGES)
        if long.closable - short < ticket.volume:
            return ErrorNo.NO_POSITION_TO_CLOSE
        fees += ticket.volume * long.holding.fees.exercise
    return 0 if _can_pay(book, fees) else ErrorNo.NO_MONEY_TO_OPEN


def _is_counted(contract: Contract) -> bool:
    return contract.is_option and contract.rules.counts_requests_for_quote


def _check_request(book: Book, contract: Contract, ticket: Ticket) -> int:
    if (ticket.direction, ticket.offset, ticket.hedge) != (BUY, OPEN, Hedge.SPECULATION):
        return ErrorNo.ORDER_FIELD_ERROR
    if not contract.is_traded:
        return ErrorNo.INSTRUMENT_CANNOT_TRADE
    messages = book.line(contract.ref).messages
    if not (_is_counted(contract) and messages.bands):
        return 0
    more = messages.worst_case(ticket.flag)
    if messages.would_pass_limit(more):
        return ErrorNo.MESSAGE_COUNT_EXCEEDED
    return 0 if _can_pay(book, messages.fee_with(more) - messages.fee) else ErrorNo.NO_MONEY_TO_OPEN


def _check_combination(book: Book, left: Contract, ticket: Ticket) -> int:
    pair = book.pair(ticket.instrument)
    if pair.legs[1].holding.line.right >= TradingRight.FORBIDDEN:
        return ErrorNo.NO_TRADING_RIGHT
    if ticket.direction == MAKE:
        return 0 if pair.makeable >= ticket.volume else ErrorNo.NO_POSITION_TO_COMBINE
    detail_id, rest = divmod(ticket.price, SCALE)
    if rest or detail_id < 0 or (left.rules.is_stock_exchange and not detail_id):
        return ErrorNo.ORDER_FIELD_ERROR
    if pair.splittable(detail_id) < ticket.volume:
        return ErrorNo.NO_COMBINED_POSITION
    lost = pair.lost_by_split(detail_id, ticket.volume)
    return 0 if _can_pay(book, lost) else ErrorNo.NO_MONEY_TO_SPLIT


def _check_mark(book: Book, contract: Contract, ticket: Ticket) -> int:
    if ticket.type != _OFFSET_FUTURES and not contract.is_option:
        return ErrorNo.NOT_OPTION_INSTRUMENT
    if ticket.type == _NO_AUTOMATIC_EXERCISE and not contract.expires_today:
        return ErrorNo.NOT_ON_EXPIRE_DAY
    return 0


def _check_self_close(book: Book, contract: Contract, ticket: Ticket) -> int:
    return 0 if contract.is_option else ErrorNo.NOT_OPTION_INSTRUMENT


def _check_freeze(book: Book, security: Contract, ticket: Ticket) -> int:
    if security.instrument.kind != Instrument.UNDERLYING:
        return ErrorNo.NOT_CASH_INSTRUMENT
    if ticket.hedge != Hedge.COVERED:
        return ErrorNo.ORDER_FIELD_ERROR
    if not checks.checks_shares(book):
        return 0
    stock = book.stock(security.ref)
    if ticket.direction == FREEZE:
        return 0 if stock.free >= ticket.volume else ErrorNo.NO_SHARES_TO_FREEZE
    return 0 if stock.locked_unused >= ticket.volume else ErrorNo.NO_SHARES_TO_UNFREEZE


def _conversion(book: Book, option: Contract, ticket: Ticket) -> tuple[Leg, Leg]:
    """It reserves like a close under one hedge flag and an open under the other."""
    hedges = (Hedge.SPECULATION, Hedge.COVERED)[:: 1 if ticket.direction == TO_COVERED else -1]
    source = book.position_for(option, BUY, CLOSE, int(hedges[0]))
    target = book.position_for(option, SELL, OPEN, int(hedges[1]))
    return (
        Leg(source, BUY, CLOSE, ticket.volume),
        Leg(target, SELL, OPEN, ticket.volume, option.pre_settlement or 0),
    )


def _check_cover(book: Book, option: Contract, ticket: Ticket) -> int:
    if not option.is_option:
        return ErrorNo.NOT_OPTION_INSTRUMENT
    if ticket.hedge != Hedge.COVERED:
        return ErrorNo.ORDER_FIELD_ERROR
    if not option.is_call:
        return ErrorNo.CANNOT_COVER_LONG_POSITION
    if ticket.direction != TO_COVERED and not option.rules.uncovers:
        return ErrorNo.EXCHANGE_DOES_NOT_SUPPORT
    source, target = _conversion(book, option, ticket)
    if source.position.closable < ticket.volume:
        return ErrorNo.NO_POSITION_TO_COVER
    if checks.lacks_cover(book, target):
        return ErrorNo.NO_SHARES_TO_COVER
    margin = ticket.volume * target.position.order_lot_margin(target.price)
    return 0 if _can_pay(book, margin) else ErrorNo.NO_MONEY_TO_UNCOVER


_CHECKS: dict[int, Callable[[Book, Contract, Ticket], int]] = {
    OrderFlag.EXERCISE: _check_exercise,
    OrderFlag.ABANDON: _check_exercise,
    OrderFlag.REQUEST_FOR_QUOTE: _check_request,
    OrderFlag.COMBINATION: _check_combination,
    OrderFlag.EXERCISE_TOGETHER: _check_together,
    OrderFlag.MARK: _check_mark,
    OrderFlag.SELF_CLOSE: _check_self_close,
    OrderFlag.FREEZE_UNDERLYING: _check_freeze,
    OrderFlag.COVER: _check_cover,
}


def enter(book: Book, ticket: Ticket) -> Held:
    held = orders.held_for(ticket, ())
    if ticket.flag == OrderFlag.COVER:
        held.legs = _conversion(book, book.catalog.contract(ticket.instrument), ticket)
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
    if _is_counted(line.contract):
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
    if held.flag == OrderFlag.EXERCISE_TOGETHER and (put := _put_of(book, held)):
        options.append(put)
    return [(_long(book, option, held), counts) for option in options]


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
    elif held.flag == OrderFlag.MARK and held.type == _NO_AUTOMATIC_EXERCISE:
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
