"""Booking trades and carried lots, and taking a trade back."""

from collections import deque

from ydbooks import lots as opened_lots
from ydbooks.book import Book, side_of
from ydbooks.money import combinations
from ydbooks.order import BUY, OPEN
from ydbooks.positions import Detail, Position, take_first
from ydproto.enums import PositionDate
from ydproto.generated.day_pb2 import PrePosition

MAX_CLOSED = 256
"""How many closed details, and closes of older lots, a position remembers for a bust."""

_CARRIED = -1
"""The trade ID of the previous day's lots."""


def carry_over(book: Book, lots: PrePosition) -> None:
    """Books the lots that an account has from the previous day."""
    position = book.position(lots.instrument, False, side_of(lots.direction), lots.hedge)
    opened_lots.note_carried(position, lots)
    if lots.volume <= 0:
        return
    book.list_position(position)
    paid = position.pre_open_price * position.pre_volume
    position.pre_volume += lots.volume
    paid += (lots.open_price or lots.price) * lots.volume
    position.pre_open_price = paid // position.pre_volume
    position.older += lots.volume
    add(position, lots.price, lots.volume, _CARRIED, older=True)
    if position.contract.is_option:
        value = lots.price * lots.volume * position.signed_multiple
        book.totals.pre_option_value += position.contract.round(value)


def fee(position: Position, direction: int, offset: int, price: int, volume: int) -> int:
    """The commission of a trade that is about to be booked."""
    if offset == OPEN:
        return position.holding.fees.to_open(direction, price, volume)
    older = position.older_among(volume)
    return position.holding.fees.to_close(price, volume - older, older)


def add(position: Position, price: int, volume: int, trade_id: int, older: bool = False) -> None:
    added = position.add(price, volume, trade_id, older)
    if position.uncombined is not None:
        combinations.put_back(position, added)


def _open(position: Position, price: int, volume: int, trade_id: int) -> None:
    add(position, price, volume, trade_id)
    if position.catalog.keeps_trades:
        opened_lots.note_open(position, price, volume, trade_id)


def remove(position: Position, volume: int) -> tuple[int, list[Detail]]:
    """Removes the oldest lots. Returns how many counted as older for fees, and their details."""
    older = position.older_among(volume)
    position.older -= older
    taken = take_first(position.details, volume)
    position.count(taken, -1)
    combinations.follow_close(position, volume)
    return older, taken


def book_trade(
    book: Book, position: Position, offset: int, price: int, volume: int, fee: int, trade_id: int
) -> None:
    """Books a trade in a position, with its fee and any premium or profit."""
    _pay(position, offset, price, volume, fee)
    if offset == OPEN:
        _open(position, price, volume, trade_id)
        return
    closed = min(volume, position.volume)
    older, taken = remove(position, closed)
    _close(position, price, taken)
    if book.catalog.keeps_trades:
        position.closes.append(opened_lots.Close(closed, price, trade_id))
    if older:
        remembered = position.older_closed
        remembered[trade_id] = older
        if len(remembered) > MAX_CLOSED:
            del remembered[min(remembered)]
    _open_opposite(book, position, price, volume - closed, trade_id)


def bust(
    book: Book, position: Position, offset: int, price: int, volume: int, fee: int, trade_id: int
) -> None:
    """Takes a trade back, as if it had never been. Other trades keep their fees."""
    _pay(position, offset, price, -volume, -fee)
    if offset == OPEN:
        _bust_open(book, position, price, volume, trade_id)
    else:
        _bust_close(position, price, volume, trade_id)


def _bust_close(position: Position, price: int, volume: int, trade_id: int) -> None:
    """Reopens the lots closed last: first in, first out, they would remain without this close."""
    closed = deque(reversed(position.closed))
    back = take_first(closed, volume)
    position.closed = list(reversed(closed))
    position.details.extendleft(back)
    position.count(back, 1)
    _realise(position, price, back, -1)
    for lots in back:
        combinations.put_back(position, lots.part(lots.volume))
    is_older = position.contract.use_today_position and position.date == PositionDate.HISTORY
    if forgotten := volume - sum(lots.volume for lots in back):
        add(position, price, forgotten, trade_id, is_older)
    older = position.older_closed.pop(trade_id, 0)
    position.older += volume if is_older else min(older, volume)
    if position.catalog.keeps_trades:
        opened_lots.forget_close(position, price, volume, trade_id)


def _bust_open(book: Book, position: Position, price: int, volume: int, trade_id: int) -> None:
    """Removes an open's lots. Closes that took any of them take the next oldest instead."""
    kept = {id(lots) for lots in position.details}
    gone = []
    left = volume
    for lots in _opened_by(position, price, trade_id):
        part = min(left, lots.volume)
        lots.volume -= part
        left -= part
        if part and id(lots) in kept:
            gone.append(lots.part(part))
    position.details = deque(lots for lots in position.details if lots.volume)
    position.closed = [lots for lots in position.closed if lots.volume]
    instead = take_first(position.details, volume - sum(lots.volume for lots in gone))
    found = sum(lots.volume for lots in gone + instead)
    position.count(gone + instead, -1)
    position.older = min(position.older, position.volume)
    combinations.follow_close(position, found)
    _close(position, price, instead)
    if book.catalog.keeps_trades:
        opened_lots.forget_open(position, price, found, trade_id)
    _open_opposite(book, position, price, volume - found, trade_id)


def _opened_by(position: Position, price: int, trade_id: int) -> list[Detail]:
    """The details that a trade may have opened, the likeliest first.

    A detail has the ID of its first trade, and an exchange's IDs rise.
    """
    alike = (
        lots
        for lots in reversed((*position.closed, *position.details))
        if lots.price == price and not lots.older
    )
    return sorted(alike, key=lambda lots: (lots.trade_id != trade_id, lots.trade_id > trade_id))


def _close(position: Position, price: int, taken: list[Detail]) -> None:
    _realise(position, price, taken, 1)
    closed = position.closed
    for lots in taken:
        if closed and closed[-1].number == lots.number:
            closed[-1].volume += lots.volume
        else:
            closed.append(lots)
    del closed[:-MAX_CLOSED]


def _pay(position: Position, offset: int, price: int, volume: int, fee: int) -> None:
    totals = position.totals
    totals.fees += fee
    for tally in position.holding.tallies:
        tally.traded += volume
        if offset == OPEN:
            tally.opened[position.side] += volume
    if position.contract.is_option:
        premium = position.contract.round(price * volume * position.contract.multiple)
        if (position.side == BUY) == (offset == OPEN):
            totals.premium -= premium
        else:
            totals.premium += premium
            totals.premium_in += premium


def _realise(position: Position, price: int, taken: list[Detail], sign: int) -> None:
    profit = 0
    for lots in taken:
        profit += sign * lots.volume * position.gain(lots.price, price)
    position.close_profit += profit
    if position.contract.is_option:  # the premium has already moved the cash
        position.totals.other_close_profit += profit
    else:
        position.totals.close_profit += profit


def _open_opposite(book: Book, position: Position, price: int, volume: int, trade_id: int) -> None:
    """Books lots that were closed beyond the position as an open on the other side."""
    if volume > 0:
        opposite = book.position_for(position.contract, 1 - position.side, OPEN, position.hedge)
        _open(book.list_position(opposite), price, volume, trade_id)
