"""Rates, rights, limits, and estimates of margin and commission."""

from collections.abc import Sequence
from operator import index

from ydapi.client.reading import Reading
from ydapi.errors import Rejected
from ydapi.model.reference import given
from ydapi.model.terms import (
    CombinationMargin,
    FeeRate,
    Limit,
    MarginRate,
    MessageRate,
    Rate,
    Right,
    RiskRule,
    StockOptionRate,
)
from ydproto.enums import Direction, Hedge, Offset, RightSource, TradingRight
from ydproto.errors import ErrorNo
from ydproto.generated import day_pb2 as day
from ydproto.units import RATE_SCALE, to_float, to_units

_CAPS = Limit.__struct_fields__[Limit.__struct_fields__.index("open") :]


class Rates(Reading):
    @property
    def rights(self) -> Sequence[Right]:
        """Each that is set, at any level and from any source."""
        return [
            Right(*_scope(each.scope), RightSource(each.source), TradingRight(each.right))
            for each in self._day.ledger.rights
        ]

    @property
    def limits(self) -> Sequence[Limit]:
        """Everybody's, and then the account's own, which override them."""
        return [
            Limit(
                *_scope(limit.scope),
                limit.hedge,
                *(given(limit, cap) for cap in _CAPS),
            )
            for limit in (fact.limit for fact in self._facts("limit"))
        ]

    @property
    def risk_rules(self) -> Sequence[RiskRule]:
        rules = ((fact.risk_rule, fact.HasField("account")) for fact in self._facts("risk_rule"))
        return [
            RiskRule(r.type, r.target, r.int1, r.int2, to_float(r.value), is_own)
            for r, is_own in rules
        ]

    @property
    def message_rates(self) -> Sequence[MessageRate]:
        return [
            MessageRate(b.product, b.order_trade_ratio / RATE_SCALE, b.messages, to_float(b.fee))
            for b in (fact.message_rate for fact in self._facts("message_rate"))
        ]

    def trading_right(self, instrument: str) -> TradingRight:
        """The strictest of all that apply to it."""
        return TradingRight(self._day.ledger.right(self._ref(instrument)))

    def message_count(self, instrument: str) -> int:
        """Counting each working order at its worst."""
        return self._day.ledger.messages(self._ref(instrument))

    def margin_rate(
        self, instrument: str, hedge: Hedge = Hedge.SPECULATION, *, of_exchange: bool = False
    ) -> MarginRate:
        rate = self._day.ledger.margin_rate(self._ref(instrument), Hedge(hedge), bool(of_exchange))
        ratios = rate.stock.base, rate.stock.lower_boundary, rate.stock.linear_factor or RATE_SCALE
        stock = StockOptionRate(*(ratio / RATE_SCALE for ratio in ratios))
        return MarginRate(_rate(rate.long), _rate(rate.short), stock)

    def fee_rate(self, instrument: str, hedge: Hedge = Hedge.SPECULATION) -> FeeRate:
        rate = self._day.ledger.fee_rate(self._ref(instrument), Hedge(hedge))
        return FeeRate(
            _rate(rate.open),
            _rate(rate.close),
            _rate(rate.close_today),
            _rate(rate.exercise),
            to_float(rate.per_order),
            to_float(rate.per_cancel),
        )

    def margin_per_lot(
        self,
        instrument: str,
        direction: Direction,
        price: float,
        hedge: Hedge = Hedge.SPECULATION,
        *,
        with_premium: bool = True,
    ) -> float:
        """Of a lot opened at that price, with no relief."""
        side = self._ref(instrument), Direction(direction), Hedge(hedge)
        return to_float(self._day.ledger.margin_per_lot(*side, to_units(price), bool(with_premium)))

    def estimate_commission(
        self,
        instrument: str,
        direction: Direction,
        offset: Offset,
        price: float,
        volume: int = 1,
        hedge: Hedge = Hedge.SPECULATION,
    ) -> float:
        """Of such a trade, if it came now."""
        side = self._ref(instrument), Direction(direction), Offset(offset), Hedge(hedge)
        return to_float(self._day.ledger.fee(*side, to_units(price), index(volume)))

    def combination_margin(self, combination: str) -> CombinationMargin:
        """Of one lot, at the previous settlement prices."""
        if combination not in self.combinations:
            raise Rejected(repr(combination), ErrorNo.INVALID_COMBINATION)
        figures = self._day.ledger.combination_margin(self.combinations[combination].ref)
        return CombinationMargin(*map(to_float, figures))


def _rate(rate: day.Rate) -> Rate:
    return Rate(rate.by_money / RATE_SCALE, to_float(rate.by_volume))


def _scope(scope: day.Scope) -> tuple[str, str, str]:
    return scope.exchange, scope.product, scope.instrument
