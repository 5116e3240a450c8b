"""The checks of instructions: requests that travel as orders but do not buy or sell."""

from collections.abc import Callable, Container, Sequence

from ydbooks.book import Book
from ydbooks.money import instructions
from ydbooks.money.instructions import (
    FREEZE,
    MAKE,
    NO_AUTOMATIC_EXERCISE,
    OFFSET_FUTURES,
    TO_COVERED,
    conversion,
    is_counted,
    long_position,
    put_of,
)
from ydbooks.order import BUY, CLOSE, CLOSES, HEDGES, LIMIT, OPEN, SELL, Ticket
from ydbooks.reference.contracts import Contract
from ydbooks.risk import checks
from ydproto.enums import Hedge, OrderFlag, TradingRight
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Instrument
from ydproto.units import SCALE

_NEED_VOLUME = frozenset(OrderFlag) - {
    OrderFlag.REQUEST_FOR_QUOTE,
    OrderFlag.MARK,
    OrderFlag.SELF_CLOSE,
}

_COMBINED_AUTOMATICALLY = range(11)


def check(book: Book, ticket: Ticket) -> int:
    """An instruction's error number, or 0."""
    flag, instrument = ticket.flag, book.catalog.instrument_of(ticket)
    if instrument is None:
        is_combination = flag == OrderFlag.COMBINATION
        return ErrorNo.INVALID_COMBINATION if is_combination else ErrorNo.INVALID_INSTRUMENT
    info = book.info(instrument.ref)
    contract = info.contract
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
    if not info.has_trading_code:
        return ErrorNo.NO_TRADING_CODE
    if ticket.volume < (flag in _NEED_VOLUME):
        return ErrorNo.INVALID_ORDER_VOLUME
    if book.stopped or info.right >= TradingRight.FORBIDDEN:
        return ErrorNo.NO_TRADING_RIGHT
    return _CHECKS[flag](book, contract, ticket)


def _can_pay(book: Book, amount: int) -> bool:
    return amount <= 0 or book.usable > amount


def _check_exercise(book: Book, option: Contract, ticket: Ticket) -> int:
    """Checks a request to exercise or to abandon."""
    if not option.is_option:
        return ErrorNo.NOT_OPTION_INSTRUMENT
    if ticket.direction != SELL or ticket.offset == OPEN:
        return ErrorNo.ORDER_FIELD_ERROR
    abandons, is_stock = ticket.flag == OrderFlag.ABANDON, option.is_stock
    if (abandons or is_stock or option.instrument.european) and not option.expires_today:
        return ErrorNo.NOT_ON_EXPIRE_DAY
    position = long_position(book, option, ticket)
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


def _check_together(book: Book, call: Contract, ticket: Ticket) -> int:
    put = put_of(book, ticket)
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
    if book.info(put.ref).right >= TradingRight.FORBIDDEN:
        return ErrorNo.NO_TRADING_RIGHT
    fees = 0
    for option in (call, put):
        long = long_position(book, option, ticket)
        short = sum(book.position_for(option, BUY, CLOSE, hedge).volume for hedge in HEDGES)
        if long.closable - short < ticket.volume:
            return ErrorNo.NO_POSITION_TO_CLOSE
        fees += ticket.volume * long.holding.fees.exercise
    return 0 if _can_pay(book, fees) else ErrorNo.NO_MONEY_TO_OPEN


def _check_request(book: Book, contract: Contract, ticket: Ticket) -> int:
    if (ticket.direction, ticket.offset, ticket.hedge) != (BUY, OPEN, Hedge.SPECULATION):
        return ErrorNo.ORDER_FIELD_ERROR
    if not contract.is_traded:
        return ErrorNo.INSTRUMENT_CANNOT_TRADE
    messages = book.info(contract.ref).messages
    if not (is_counted(contract) and messages.bands):
        return 0
    more = messages.worst_case(ticket.flag)
    if messages.would_pass_limit(more):
        return ErrorNo.MESSAGE_COUNT_EXCEEDED
    return 0 if _can_pay(book, messages.fee_with(more) - messages.fee) else ErrorNo.NO_MONEY_TO_OPEN


def _check_combination(book: Book, left: Contract, ticket: Ticket) -> int:
    pair = book.pair(ticket.instrument)
    if pair.legs[1].holding.info.right >= TradingRight.FORBIDDEN:
        return ErrorNo.NO_TRADING_RIGHT
    if ticket.direction == MAKE:
        return 0 if pair.makeable >= ticket.volume else ErrorNo.NO_POSITION_TO_COMBINE
    detail_id, rest = divmod(ticket.price, SCALE)
    if rest or detail_id < 0 or (left.is_stock and not detail_id):
        return ErrorNo.ORDER_FIELD_ERROR
    if pair.splittable(detail_id) < ticket.volume:
        return ErrorNo.NO_COMBINED_POSITION
    lost = pair.lost_by_split(detail_id, ticket.volume)
    return 0 if _can_pay(book, lost) else ErrorNo.NO_MONEY_TO_SPLIT


def _check_mark(book: Book, contract: Contract, ticket: Ticket) -> int:
    if ticket.type != OFFSET_FUTURES and not contract.is_option:
        return ErrorNo.NOT_OPTION_INSTRUMENT
    if ticket.type == NO_AUTOMATIC_EXERCISE and not contract.expires_today:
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


def _check_cover(book: Book, option: Contract, ticket: Ticket) -> int:
    if not option.is_option:
        return ErrorNo.NOT_OPTION_INSTRUMENT
    if ticket.hedge != Hedge.COVERED:
        return ErrorNo.ORDER_FIELD_ERROR
    if not option.is_call:
        return ErrorNo.CANNOT_COVER_LONG_POSITION
    if ticket.direction != TO_COVERED and not option.rules.uncovers:
        return ErrorNo.EXCHANGE_DOES_NOT_SUPPORT
    source, target = conversion(book, option, ticket)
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


def next_make(book: Book, types: Sequence[int], skip: Container[int]) -> Ticket | None:
    """The next combination that the automatic combiner should ask for, if any."""
    types = types or _COMBINED_AUTOMATICALLY
    free = {
        (position.contract.ref, position.direction.value, position.hedge)
        for position in book.listed.values()
        if position.uncombined and not position.contract.is_stock
    }
    candidates = {
        (types.index(terms.type), terms.priority, terms.ref)
        for ref, _, _ in free
        for terms in book.catalog.combinations_of[ref]
        if terms.type in types and terms.priority >= 0 and terms.ref not in skip
        if all((e.instrument, e.direction, e.hedge) in free for e in (terms.left, terms.right))
    }
    for _, _, ref in sorted(candidates):
        volume, flag = book.pair(ref).makeable, int(OrderFlag.COMBINATION)
        make = Ticket(ref, instructions.MAKE, OPEN, int(Hedge.SPECULATION), LIMIT, 0, volume, flag)
        if not check(book, make):
            return make
    return None
