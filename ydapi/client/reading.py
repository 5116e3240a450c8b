"""The local books. They need no request, and are always current."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cached_property

from ydapi.client.session import Session
from ydapi.model.account import Account
from ydapi.model.conditional import moment
from ydapi.model.orders import (
    HEDGES,
    SIDES,
    CombinedPosition,
    Lots,
    Order,
    Position,
    PrePosition,
    Quote,
    Trade,
)
from ydapi.model.reference import Combination, Exchange, Instrument, Product
from ydapi.model.terms import Shares
from ydapi.protocol.encoding import ref_of
from ydbooks import positions
from ydproto.enums import OrderFlag
from ydproto.generated.day_pb2 import Fact
from ydproto.units import to_float


class Reading(Session):
    @property
    def orders(self) -> Sequence[Order]:
        """The account's orders of the day, in the order that the server took them."""
        return self._day.orders

    @property
    def working_orders(self) -> Sequence[Order]:
        """Those of `orders` that the server has and that are not finished."""
        live = (order for order, _ in self._day.live.values())
        return [o for o in live if not o.finished and o.flag != OrderFlag.REQUEST_FOR_QUOTE]

    @property
    def trades(self) -> Sequence[Trade]:
        return self._day.trades

    @property
    def quotes(self) -> Sequence[Quote]:
        return self._day.quotes

    @property
    def positions(self) -> Sequence[Position]:
        """Those that hold lots, as they stand now."""
        return [_position(held) for held in self._day.ledger.positions.values() if held.volume]

    @property
    def all_positions(self) -> Sequence[Position]:
        """Also those that are closed, or have had only orders."""
        return [_position(held) for held in self._day.ledger.positions.values()]

    @cached_property
    def pre_positions(self) -> Sequence[PrePosition]:
        """What was carried over from the previous day."""
        return [
            PrePosition(
                self._day.reference.ids[lots.instrument],
                SIDES[lots.direction],
                HEDGES[lots.hedge],
                lots.volume,
                to_float(lots.price),
                to_float(lots.open_price),
            )
            for lots in (fact.position for fact in self._facts("position"))
        ]

    @property
    def combined_positions(self) -> Sequence[CombinedPosition]:
        listed = self._day.reference.catalog.combinations
        return [
            CombinedPosition(listed[ref].id, detail_id, volume, to_float(saving))
            for ref, detail_id, volume, saving in self._day.ledger.combined()
        ]

    @property
    def shares(self) -> Sequence[Shares]:
        return [
            Shares(self._day.reference.ids[ref], its.held, its.locked, its.covered, its.free)
            for ref, its in self._day.ledger.shares.items()
        ]

    @cached_property
    def account(self) -> Account:
        return Account(self._day.ledger, self._market)

    @property
    def instruments(self) -> Mapping[str, Instrument]:
        return self._day.reference.instruments

    @property
    def products(self) -> Mapping[str, Product]:
        return self._day.reference.products

    @property
    def exchanges(self) -> Mapping[str, Exchange]:
        return self._day.reference.exchanges

    @property
    def combinations(self) -> Mapping[str, Combination]:
        return self._day.reference.combinations

    @property
    def parameters(self) -> Mapping[tuple[str, str], str]:
        """YD's system parameters, by name and target."""
        servers = {(each.name, each.target): each.value for each in self._talk.login.parameters}
        return self._day.reference.catalog.parameters | servers

    @property
    def statement(self) -> str:
        """The previous trading day's, or empty."""
        return "".join(fact.statement for fact in self._facts("statement"))

    @property
    def statement_confirmed_at(self) -> datetime | None:
        confirmed_at = self._day.ledger.confirmed_at
        return moment(confirmed_at) if confirmed_at else None

    def _facts(self, kind: str) -> list[Fact]:
        return self._opened.facts.get(kind, [])

    def _ref(self, instrument: str) -> int:
        return ref_of(instrument, self._day.reference, repr(instrument))


def _position(held: positions.Position) -> Position:
    return Position(
        held.instrument.id,
        held.direction,
        held.date,
        HEDGES[held.hedge],
        held.volume,
        held.closable,
        to_float(held.cost) / (held.volume or 1),
        to_float(held.margin),
        to_float(held.close_profit),
        to_float(held.position_profit),
        held.open_frozen,
        held.close_frozen,
        held.exec_frozen,
        held.abandon_frozen,
        held.combined,
        tuple(Lots(to_float(d.price), d.volume, d.trade_id, d.older) for d in held.details),
        held.instrument.exchange,
        held.older,
        to_float(held.order_margin),
        to_float(held.market_value),
    )
