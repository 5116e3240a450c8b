"""The risk rules that restrict a right: what each measures, and when it is breached."""

from collections.abc import Callable, Iterator, Sequence

from ydbooks.holdings import InstrumentInfo, Watch
from ydbooks.money.messages import ratio_exceeds
from ydbooks.reference.catalog import Catalog
from ydbooks.reference.contracts import EVERYTHING, Contract, ScopeKey
from ydbooks.reference.terms import Terms, rules_for
from ydbooks.risk.limits import Tally
from ydproto.enums import TradingRight
from ydproto.generated.day_pb2 import Instrument, RiskRule
from ydproto.units import RATE_SCALE, SCALE

_MESSAGES, _MESSAGES_AT_RATIO, NEAR_EXPIRY, _REJECTIONS = 1001, 1002, 1003, 1004
# What a rule's target names, what it is measured over, and its types.
_LOT_RULES = [
    ("instrument", "instrument", (1019, 1014, 1009)),
    ("product", "instrument", (1020, 1015, 1010)),
    ("exchange", "instrument", (1021, 1016, 1011)),
    ("series", "series", (1007, 1006, 1005)),
    ("product", "product", (1022, 1017, 1012)),
    ("exchange", "product", (1023, 1018, 1013)),
    ("product", "instrument", (_MESSAGES, _MESSAGES_AT_RATIO, NEAR_EXPIRY)),
]
_OPENED, _TRADED = ({types[n] for _, _, types in _LOT_RULES[:-1]} for n in (0, 1))


def series_of(instrument: Instrument, catalog: Catalog) -> list[str]:
    """The names of an option's series."""
    if instrument.kind != Instrument.OPTION:
        return []
    product, year, month = instrument.product, instrument.delivery_year, instrument.delivery_month
    names = [f"{product}:{year}:{month}", f"{product}:{year}:{month:02}"] if year else []
    if instrument.HasField("underlying"):
        names.insert(0, f"{product}:{catalog.instruments[instrument.underlying].id}")
    return list(dict.fromkeys(names))


def watches_for(
    layers: Sequence[Terms], catalog: Catalog, contract: Contract, tally: Callable[..., Tally]
) -> list[Watch]:
    """A Watch for every rule that covers the instrument, the account's own or everybody's."""
    names = {level: [name] for level, name in contract.scopes}
    names["series"] = series_of(contract.instrument, catalog)
    watches = [Watch(rule, EVERYTHING, Tally()) for rule in rules_for(layers, (_REJECTIONS, ""))]
    for named, over, types in _LOT_RULES:
        for target in names[named]:
            for rule in rules_for(layers, *((kind, target) for kind in types)):
                if rule.target or target == names[named][0]:
                    scope = over, target if over == named else names[over][0]
                    watches.append(Watch(rule, scope, tally(scope)))
    return watches


def demanded(watch: Watch, info: InstrumentInfo, exchange_rejections: int) -> int:
    """The right that a rule demands now. A threshold of 0 means none."""
    rule, tally = watch.rule, watch.tally
    if rule.type == _REJECTIONS:
        return TradingRight.FORBIDDEN * (0 < rule.value <= exchange_rejections * SCALE)
    if rule.type == NEAR_EXPIRY:
        instrument = info.contract.instrument
        return instrument.HasField("days_to_expiry") and 0 <= instrument.days_to_expiry <= rule.int1
    if rule.type in (_MESSAGES, _MESSAGES_AT_RATIO):
        count, filled = info.messages.totals()
        ratio = rule.value * (RATE_SCALE // SCALE)
        if rule.type == _MESSAGES_AT_RATIO and not ratio_exceeds(count, filled, ratio):
            return TradingRight.ALLOW
        return TradingRight.FORBIDDEN if 0 < rule.int2 < count else 0 < rule.int1 < count
    if rule.type in _TRADED:
        return 0 < rule.int1 <= tally.traded
    long, short = tally.opened if rule.type in _OPENED else tally.position
    return 0 < rule.int1 <= long or 0 < rule.int2 <= short


def breach_name(watch: Watch, right: int, own: bool) -> str:
    """The text that identifies a breach, so that each restricts the account only once."""
    whose = "own" if own else "general"
    where = watch.scope[1] or "the account"
    return f"{whose} {rule_name(watch.rule)} right {right} on {where}"


def rule_name(rule: RiskRule) -> str:
    return f"rule {rule.type} for {rule.target or 'all'}:"


def scopes_hit(watch: Watch, catalog: Catalog) -> Iterator[ScopeKey]:
    """The scopes that a breach restricts. A right cannot name a series, so each option is named."""
    level, name = watch.scope
    if level != "series":
        yield watch.scope
        return
    product = name.partition(":")[0]
    for instrument in catalog.instruments:
        if instrument.product == product and name in series_of(instrument, catalog):
            yield "instrument", instrument.id
