"""The restrictions and warnings that risk rules give an account after it has traded."""

from collections import defaultdict
from collections.abc import Iterator

from ydbooks.book import Book
from ydbooks.holdings import Holding
from ydbooks.positions import Position
from ydbooks.reference.contracts import scope_of
from ydbooks.reference.terms import rules_for
from ydbooks.risk import monitor
from ydproto.enums import RightSource
from ydproto.generated.day_pb2 import Change, Fact
from ydproto.units import SCALE

_TRADES_TO_POSITION, _CANCELS_TO_ORDERS = 2, 3
_VERTICAL_SPREADS = range(100, 104)


def restrictions(book: Book, instrument: int) -> list[Fact]:
    """The rights that rules demand for an instrument now, and that they have not set before."""
    contract, own = book.catalog.contract(instrument), book.layers[0]
    due = []
    for info in (book.info(each.ref) for each in contract.legs or (contract,)):
        for watch in info.watches:
            right = int(monitor.demanded(watch, info, book.totals.exchange_rejections))
            if right:
                is_own = own.rules.get((watch.rule.type, watch.rule.target)) is watch.rule
                name = monitor.breach_name(watch, right, is_own)
                if name not in book.breaches:
                    due.append((right, name, watch))
    facts = []
    # The strictest comes last, and none loosens what is already set.
    for right, name, watch in sorted(due, key=lambda each: each[0]):
        for scope in monitor.scopes_hit(watch, book.catalog):
            before = own.rights.get((scope, RightSource.ADMIN_TEMP))
            fact = Fact(account=book.account.ref)
            fact.right.scope.CopyFrom(scope_of(scope))
            fact.right.source, fact.right.rule = RightSource.ADMIN_TEMP, name
            fact.right.right = max(right, before.right if before else 0)
            facts.append(fact)
    return facts


def forget(book: Book, change: Change) -> None:
    """Lets a rule restrict the account again once its thresholds have been changed."""
    for fact in change.put:
        if fact.HasField("risk_rule"):
            name = monitor.rule_name(fact.risk_rule)
            book.breaches = {breach for breach in book.breaches if name not in breach}


def warnings(book: Book) -> Iterator[str]:
    """A sentence for each warning rule that the account breaches."""
    products: dict[str, list[Holding]] = defaultdict(list)
    for holding in book.holdings.values():
        products[holding.info.contract.instrument.product].append(holding)
    for product, holdings in sorted(products.items()):
        tallies = [holding.tallies[0] for holding in holdings]
        rule = next(rules_for(book.layers, (_TRADES_TO_POSITION, product)), None)
        if rule is not None and holdings[0].info.contract.is_stock:
            traded, net = sum(tally.traded for tally in tallies), net_position(book, product)
            if traded >= rule.int1 and traded * SCALE > rule.value * net:
                yield f"{product}: {traded} lots traded against a net position of {net}"
        rule = next(rules_for(book.layers, (_CANCELS_TO_ORDERS, product)), None)
        if rule is not None:
            orders = sum(tally.finished + tally.working for tally in tallies)
            cancels, free = sum(tally.cancels for tally in tallies), rule.int1
            if orders > free and (cancels - free) * SCALE > rule.value * (orders - free):
                yield f"{product}: {cancels} of {orders} orders were cancelled"


def net_position(book: Book, product: str) -> int:
    """The net position in a product: the day's first or the present one, whichever is greater."""
    first: dict[int, int] = defaultdict(int)
    free: dict[int, int] = defaultdict(int)
    frozen = 0
    for position in book.listed.values():
        if position.instrument.product == product:
            sign, lots = -1 if position.side else 1, _frozen(position)
            first[position.contract.ref] += sign * position.pre_volume
            free[position.contract.ref] += sign * (position.volume - lots)
            frozen += lots
    return max(sum(map(abs, first.values())), sum(map(abs, free.values())) + frozen)


def _frozen(position: Position) -> int:
    if position.contract.expires_today:
        return 0
    instrument = position.instrument
    is_near = instrument.HasField("days_to_expiry") and 0 <= instrument.days_to_expiry <= 2
    combined: int = sum(
        piece.volume
        for piece in position.pieces
        if not (is_near and piece.pair.terms.type in _VERTICAL_SPREADS)
    )
    return min(position.closing + combined, position.volume)
