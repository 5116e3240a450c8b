"""The check that a broker's margin rate is not below the exchange's."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from google.protobuf.message import Message

from ydbooks.money.margin import STOCK
from ydbooks.reference.contracts import ScopeKey, scope_key, scopes_of
from ydops.backoffice.tables.changes import StartOfDay, rate_words, scope_words, whose
from ydops.backoffice.tables.rows import count
from ydproto.enums import Hedge
from ydproto.generated.day_pb2 import Fact, Instrument, MarginRate, Rate, StockOptionRate
from ydproto.units import RATE_SCALE

_MOST_WARNINGS = 5


class ExchangeMargins:
    """The exchange's margin rates: the instruments' own, and any among the facts."""

    def __init__(self, instruments: Sequence[Instrument], facts: Iterable[Fact] = ()) -> None:
        self._instruments = instruments
        self._covered: dict[ScopeKey, list[Instrument]] = defaultdict(list)
        for each in instruments:
            for scope in scopes_of(each) if each.kind in (each.FUTURE, each.OPTION) else ():
                self._covered[scope].append(each)
        rates = (fact.margin_rate for fact in facts if fact.margin_rate.is_exchange)
        self._rates = {(scope_key(rate.scope), rate.hedge): rate for rate in rates}

    def shortfall(self, rate: MarginRate) -> str:
        """Words such as "margin of rb2505 5% is below the exchange's 10%", or none if it is not."""
        if rate.is_exchange or rate.is_relative:
            return ""
        for instrument in self._covered.get(scope_key(rate.scope), ()):
            for side in ("stock",) if instrument.margin_method == STOCK else ("long", "short"):
                ours, theirs = getattr(rate, side), self._rate(instrument, side, rate.hedge)
                if _has(rate, side) and theirs and _is_below(ours, theirs, instrument):
                    on = "" if rate.scope.instrument else f" on {instrument.id}"
                    return (
                        f"margin of {scope_words(rate)} {rate_words(ours)} is below the "
                        f"exchange's {rate_words(theirs)}{on}"
                    )
        return ""

    def _rate(self, instrument: Instrument, side: str, hedge: int) -> Rate | StockOptionRate | None:
        flags = (hedge or Hedge.SPECULATION, 0)
        given = (
            self._rates.get((scope, flag)) for scope in scopes_of(instrument) for flag in flags
        )
        rates = [getattr(each, side) for each in given if each and _has(each, side)]
        if _has(instrument, f"{side}_margin"):
            rates.append(getattr(instrument, f"{side}_margin"))
        if not rates and instrument.HasField("underlying"):
            return self._rate(self._instruments[instrument.underlying], side, hedge)
        # An instrument has 100% only because no table gave the exchange's rate.
        return rates[0] if rates and rates[0] != Rate(by_money=RATE_SCALE) else None


def _has(message: Message, field: str) -> bool:
    return message.HasField(field)


def _is_below(
    ours: Rate | StockOptionRate, theirs: Rate | StockOptionRate, instrument: Instrument
) -> bool:
    if isinstance(ours, Rate) and isinstance(theirs, Rate):
        if not instrument.pre_settlement or instrument.kind != Instrument.FUTURE:
            return (ours.by_money, ours.by_volume) < (theirs.by_money, theirs.by_volume)
        less = (theirs.by_money - ours.by_money) * instrument.pre_settlement * instrument.multiple
        return less > (ours.by_volume - theirs.by_volume) * RATE_SCALE
    assert isinstance(ours, StockOptionRate)
    assert isinstance(theirs, StockOptionRate)
    factor = ours.linear_factor or RATE_SCALE
    pairs = ((ours.base, theirs.base), (ours.lower_boundary, theirs.lower_boundary))
    return any(our * factor < their * RATE_SCALE for our, their in pairs)


def margin_warnings(before: StartOfDay, after: StartOfDay) -> list[str]:
    """Warnings of the broker's rates that loading has put below the exchange's."""
    earlier = set(_shortfalls(before))
    warnings = [each for each in _shortfalls(after) if each not in earlier]
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"the same holds for {count(more, 'more margin rate')}"]
    return [f"WARNING: {each}" for each in warnings]


def _shortfalls(day: StartOfDay) -> list[str]:
    facts = [fact for fact in day.facts if fact.HasField("margin_rate")]
    exchange = ExchangeMargins(day.instruments if facts else (), facts)
    # Thousands of accounts may have the same few rates.
    rates = {fact.margin_rate.SerializeToString(): fact.margin_rate for fact in facts}
    words = {key: exchange.shortfall(rate) for key, rate in rates.items()}
    return [
        f"{said}, for {whose(fact, day.accounts)}"
        for fact in facts
        if (said := words[fact.margin_rate.SerializeToString()])
    ]
