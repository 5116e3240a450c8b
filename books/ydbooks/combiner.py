"""The automatic combiner's choice."""

from collections.abc import Container, Sequence

from ydbooks import instruction_checks, instructions
from ydbooks.book import Book
from ydbooks.ticket import LIMIT, OPEN, Ticket
from ydproto.enums import Hedge, OrderFlag

_COMBINED_AUTOMATICALLY = range(11)


def next_make(book: Book, types: Sequence[int], skip: Container[int]) -> Ticket | None:
    types = types or _COMBINED_AUTOMATICALLY
    free = {
        (position.contract.ref, position.direction.value, position.hedge)
        for position in book.listed.values()
        if position.uncombined and not position.contract.rules.is_stock_exchange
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
        if not instruction_checks.check(book, make):
            return make
    return None
