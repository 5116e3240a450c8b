"""YD's system parameters, and the holidays, which are kept among them."""

from difflib import get_close_matches

from ydbooks.parameters import DEFAULTS, fault_of
from ydops.tables.cells import code
from ydops.tables.columns import HOLIDAY, PARAMETER_NAME, PARAMETER_TARGET, PARAMETER_VALUE, fold
from ydops.tables.facts import Facts
from ydops.tables.rows import Row
from ydops.tables.tally import Skip
from ydproto.generated.day_pb2 import Fact, Parameter

HOLIDAYS = "Holidays"
"""Its target is a year, and its value that year's dates."""

# The first three are keys of [trading] in cluster.toml.
_SERVERS_OWN = frozenset(
    map(
        fold,
        (
            *("MissingOrderGap", "MinSelectConnectionGap", "MaxSelectConnectionGap"),
            *("ServerVersion", "MinApiVersion", "MaxApiVersion", "Test", "ConnectionMode"),
            *("UDPTradingPort", "XTCPTradingPort", "TradingSegmentDetail"),
        ),
    )
)


def take_parameter(facts: Facts, row: Row) -> None:
    asked = fold(row.verbatim(PARAMETER_NAME))
    if asked in _SERVERS_OWN:
        raise Skip("that the server or cluster.toml sets")
    names = {fold(name): name for name, _ in DEFAULTS}
    if asked not in names:
        (nearest,) = get_close_matches(asked, names, n=1, cutoff=0)
        raise row.error(PARAMETER_NAME, f"is no parameter. The nearest is {names[nearest]}")
    name = names[asked]
    targets = {code(target): target for each, target in DEFAULTS if each == name}
    target = row.choice(PARAMETER_TARGET, targets, " or ".join(targets.values()))
    target = row.need(PARAMETER_TARGET, target)
    value = code(row.verbatim(PARAMETER_VALUE)).replace("0,", "0.", 1)
    if fault := fault_of(name, target, value):
        raise row.error(PARAMETER_VALUE, f"is not allowed: {fault}")
    facts.put(Fact(parameter=Parameter(name=name, target=target, value=value)), row)


def take_holiday(facts: Facts, row: Row) -> None:
    date = row.need(HOLIDAY, row.date(HOLIDAY))
    fact = Fact(parameter=Parameter(name=HOLIDAYS, target=str(date // 10_000)))
    known = (facts.get(fact) or fact).parameter.value.split()
    fact.parameter.value = " ".join(sorted({*known, str(date)}))
    facts.put(fact)
