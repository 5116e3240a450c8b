"""The day as a first login finds it: the static data and, after a quick login, the snapshot."""

from collections.abc import Callable
from typing import NamedTuple

from ydapi.events import Passing
from ydapi.market import Market
from ydapi.portfolio import Portfolio
from ydapi.reference import Reference
from ydbooks.catalog import Catalog
from ydbooks.ledger import Ledger
from ydproto.framing import ProtocolError
from ydproto.generated.client_pb2 import Snapshot, StaticData
from ydproto.generated.day_pb2 import Fact


class Day(NamedTuple):
    portfolio: Portfolio
    market: Market
    facts: dict[str, list[Fact]]
    """Those of the start of the day, by kind."""


class Opening:
    def __init__(self) -> None:
        self._facts: list[Fact] = []
        self._snapshot = bytearray()

    def add(self, part: StaticData) -> None:
        self._facts += part.facts
        self._snapshot += part.snapshot

    def day(self, recalc_mode: str, tell: Callable[[Passing], None]) -> Day:
        catalog, ledger = Catalog(), None
        facts: dict[str, list[Fact]] = {}
        for fact in self._facts:
            kind = fact.WhichOneof("kind") or ""
            facts.setdefault(kind, []).append(fact)
            if ledger is not None:
                ledger.add(fact)
            elif kind == "opened":
                ledger = Ledger(catalog, fact.opened)
            else:
                catalog.add(fact)
        if ledger is None:
            raise ProtocolError("static data without the account")
        market = Market(catalog, recalc_mode, tell)
        portfolio = Portfolio(Reference(catalog), ledger, market.value)
        if self._snapshot:
            portfolio.restore(Snapshot.FromString(bytes(self._snapshot)))
        for ref, *_ in ledger.positions:
            market.value(ref)
        return Day(portfolio, market, facts)
