"""YD's system parameters, and the holidays, which are kept among them."""

import re
from difflib import get_close_matches

from ydops.tables.cells import code
from ydops.tables.columns import HOLIDAY, PARAMETER_NAME, PARAMETER_TARGET, PARAMETER_VALUE, fold
from ydops.tables.facts import Facts
from ydops.tables.rows import Row
from ydops.tables.tally import Skip
from ydproto.generated.day_pb2 import Fact, Parameter

HOLIDAYS = "Holidays"
"""Its target is a year, and its value that year's dates."""

_SWITCH = ("yes|no", "yes or no")
_BIT = ("[01]", "0 or 1")
_MILLIS = ("[1-9][0-9]{0,8}", "a number of milliseconds")
# The values that each may have, as a pattern and in words.
_ALLOWED = {
    ("MarginBasePrice", "Futures"): ("[0-4]", "0 to 4"),
    ("MarginBasePrice", "Options"): ("[0-4]", "0 to 4"),
    ("OrderMarginBasePrice", "Futures"): ("[057]", "0, 5 or 7"),
    ("OrderMarginBasePrice", "Options"): ("[057]", "0, 5 or 7"),
    ("MarginBasePriceAsUnderlying", "Options"): ("[024]", "0, 2 or 4"),
    ("SellOrderPremiumBasePrice", "Options"): ("[056]", "0, 5 or 6"),
    ("MarginLowerBoundaryCoef", "MarginCalcMethod1"): (r"[01]|0\.[0-9]{1,12}", "0 to 1"),
    ("PortfolioMarginConcession", "DCELongOptionPortfolio"): _BIT,
    ("UseCollateral", "Account"): _BIT,
    ("MarketMaker", "System"): _SWITCH,
    ("TradingSegmentDetail", "System"): _SWITCH,
    ("ConnectionMode", "System"): ("[0-3]", "0 to 3"),
    ("MissingOrderGap", "System"): _MILLIS,
    ("MinSelectConnectionGap", "System"): ("[0-9]{1,9}", _MILLIS[1]),
    ("MaxSelectConnectionGap", "System"): _MILLIS,
}
_SERVERS_OWN = frozenset(
    {"serverversion", "minapiversion", "maxapiversion", "udptradingport", "xtcptradingport", "test"}
)


def take_parameter(facts: Facts, row: Row) -> None:
    asked = fold(row.verbatim(PARAMETER_NAME))
    if asked in _SERVERS_OWN:
        raise Skip("that the server sets itself")
    names = {fold(name): name for name, _ in _ALLOWED}
    if asked not in names:
        (nearest,) = get_close_matches(asked, names, n=1, cutoff=0)
        raise row.error(PARAMETER_NAME, f"is no parameter. The nearest is {names[nearest]}")
    name = names[asked]
    targets = {code(target): target for each, target in _ALLOWED if each == name}
    target = row.choice(PARAMETER_TARGET, targets, " or ".join(targets.values()))
    target = row.need(PARAMETER_TARGET, target)
    pattern, words = _ALLOWED[name, target]
    value = code(row.verbatim(PARAMETER_VALUE)).replace("0,", "0.", 1)
    if not re.fullmatch(pattern, value):
        raise row.error(PARAMETER_VALUE, f"is not allowed for {name}. Write {words}")
    facts.put(Fact(parameter=Parameter(name=name, target=target, value=value)), row)


def take_holiday(facts: Facts, row: Row) -> None:
    date = row.need(HOLIDAY, row.date(HOLIDAY))
    fact = Fact(parameter=Parameter(name=HOLIDAYS, target=str(date // 10_000)))
    known = (facts.get(fact) or fact).parameter.value.split()
    fact.parameter.value = " ".join(sorted({*known, str(date)}))
    facts.put(fact)
