"""The day's changes of margin, as rates that the next day can start with."""

from collections.abc import Iterable, Iterator, Sequence

from ydbooks import margin
from ydbooks.ledger import Ledger
from ydbooks.terms import Terms
from ydops.tables.facts import Facts
from ydproto.enums import Hedge
from ydproto.generated.day_pb2 import Account, Fact, Instrument, MarginUpdate
from ydserver.trading.state import Day


def lasting_margins(day: Day) -> Iterator[Fact]:
    anybody = Ledger(day.catalog, Account())
    for fact in day.later_facts:
        anybody.add(fact)
    shared = list(anybody.margin_updates.values())
    everybodys = _rates(anybody, None, day.facts, shared, [])
    yield from everybodys
    beneath = [_layer(everybodys)]
    for ref, trader in enumerate(day.traders):
        updates = [each for each in trader.ledger.margin_updates.values() if each not in shared]
        if updates or any(fact.HasField("margin_rate") for fact in trader.facts):
            yield from _rates(trader.ledger, ref, trader.facts, updates, beneath)


def _rates(
    ledger: Ledger,
    account: int | None,
    first: Iterable[Fact],
    updates: Iterable[MarginUpdate],
    beneath: Sequence[Terms],
) -> Facts:
    rates = Facts(fact for fact in first if fact.HasField("margin_rate"))
    # At its own scope, a change to a product also reaches contracts that are listed later.
    for update in updates:
        if update == MarginUpdate(rate=update.rate):
            rates.put_margin(Fact(account=account, margin_rate=update.rate))
    # In the day the latest change wins, and overnight the narrowest: those get a rate of their own.
    layers = [_layer(rates), *beneath]
    for instrument, hedge in _changed(ledger):
        contract = ledger.catalog.contract(instrument.ref)
        for whose in ("exchange", "account"):
            rate = getattr(ledger.margin_rates(contract, hedge), whose)
            if rate != getattr(margin.rates_for(layers, [], contract, hedge), whose):
                fact = Fact(account=account, margin_rate=rate)
                fact.margin_rate.scope.instrument, fact.margin_rate.hedge = instrument.id, hedge
                fact.margin_rate.is_exchange = whose == "exchange"
                rates.put(fact)
                layers[0].add(fact)
    return rates


def _changed(ledger: Ledger) -> Iterator[tuple[Instrument, int]]:
    """Futures first, since an option without a rate has its future's."""
    catalog, updates = ledger.catalog, ledger.margin_updates.values()
    for kind in (Instrument.FUTURE, Instrument.OPTION) if updates else ():
        for instrument in (each for each in catalog.instruments if each.kind == kind):
            contract = catalog.contract(instrument.ref)
            for hedge in Hedge:
                if any(margin.matches(update, contract, hedge) for update in updates):
                    yield instrument, hedge


def _layer(facts: Iterable[Fact]) -> Terms:
    terms = Terms()
    for fact in facts:
        terms.add(fact)
    return terms
