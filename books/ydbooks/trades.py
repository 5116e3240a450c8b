"""Booking trades and carried lots, and taking a trade back."""

from ydbooks import combinations
from ydbooks.book import Book, side_of
from ydbooks.positions import Detail, Position, take_first
from ydbooks.ticket import BUY, OPEN
from ydproto.enums import PositionDate
from ydproto.generated.day_pb2 import PrePosition

_CARRIED = -1
"""The trade ID of the previous day's lots."""


def carry_over(book: Book, lots: PrePosition) -> None:
    position = book.position(lots.instrument, False, side_of(lots.direction), lots.hedge)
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
        book.totals.pre_option_value += lots.price * lots.volume * position.signed_multiple


def fee(position: Position, direction: int, offset: int, price: int, volume: int) -> int:
    if offset == OPEN:
        return volume * position.holding.fees.to_open(direction, price)
    older = position.older_among(volume)
    return position.holding.fees.to_close(price, volume - older, older)


def add(position: Position, price: int, volume: int, trade_id: int, older: bool = False) -> None:
    added = position.add(price, volume, trade_id, older)
    if position.uncombined is not None:
        combinations.put_back(position, added)


def remove(position: Position, volume: int) -> tuple[int, list[Detail]]:
    """The oldest lots go. Gives how many counted as older for fees, and their details."""
    older = position.older_among(volume)
    position.older -= older
    taken = take_first(position.details, volume)
    position.count(taken, -1)
    combinations.follow_close(position, volume)
    return older, taken


def book_trade(
    book: Book, position: Position, offset: int, price: int, volume: int, fee: int, trade_id: int
) -> None:
    _pay(position, offset, price, volume, fee)
    if offset == OPEN:
        add(position, price, volume, trade_id)
        return
    closed = min(volume, position.volume)
    older, taken = remove(position, closed)
    _realise(position, price, taken, 1)
    position.last_close = trade_id, older, taken
    _open_opposite(book, position, price, volume - closed, trade_id)


def bust(
    book: Book, position: Position, offset: int, price: int, volume: int, fee: int, trade_id: int
) -> None:
    """The net position and the equity come out as if the trade had never been."""
    _pay(position, offset, price, -volume, -fee)
    if offset == OPEN:
        taken = _take_opened(position, price, volume)
        found = sum(lots.volume for lots in taken)
        position.count(taken, -1)
        position.older = min(position.older, position.volume)
        combinations.follow_close(position, found)
        _realise(position, price, taken, 1)
        _open_opposite(book, position, price, volume - found, trade_id)
        return
    last_id, older, taken = position.last_close or (None, 0, [])
    if last_id != trade_id or sum(lots.volume for lots in taken) != volume:
        # What the lots had cost is forgotten, so they come back at the price of the close.
        is_older = position.contract.use_today_position and position.date == PositionDate.HISTORY
        position.older += is_older * volume
        add(position, price, volume, trade_id, is_older)
        return
    position.last_close = None
    position.older += older
    position.details.extendleft(reversed(taken))
    position.count(taken, 1)
    _realise(position, price, taken, -1)
    for lots in taken:
        combinations.put_back(position, lots.part(lots.volume))


def _pay(position: Position, offset: int, price: int, volume: int, fee: int) -> None:
    totals = position.totals
    totals.fees += fee
    for tally in position.holding.tallies:
        tally.traded += volume
        if offset == OPEN:
            tally.opened[position.side] += volume
    if position.contract.is_option:
        buys = (position.side == BUY) == (offset == OPEN)
        totals.premium += (-price if buys else price) * volume * position.contract.multiple


def _realise(position: Position, price: int, taken: list[Detail], sign: int) -> None:
    profit = 0
    for lots in taken:
        profit += sign * (price - lots.price) * lots.volume * position.signed_multiple
    position.close_profit += profit
    if position.contract.is_option:  # the premium has already moved the cash
        position.totals.other_close_profit += profit
    else:
        position.totals.close_profit += profit


def _take_opened(position: Position, price: int, volume: int) -> list[Detail]:
    """The newest lots of that price and, if they have been closed, the newest of any."""
    taken = []
    newest = list(reversed(position.details))
    for lots in sorted(newest, key=lambda lots: lots.older or lots.price != price):
        if part := min(volume, lots.volume):
            lots.volume -= part
            volume -= part
            taken.append(lots.part(part))
    position.details.clear()
    position.details.extendleft(lots for lots in newest if lots.volume)
    return taken


def _open_opposite(book: Book, position: Position, price: int, volume: int, trade_id: int) -> None:
    """To part with lots that are not there is to take the other side."""
    if volume > 0:
        opposite = book.position_for(position.contract, 1 - position.side, OPEN, position.hedge)
        add(book.list_position(opposite), price, volume, trade_id)
