"""The system parameters that the money rules and the statements read."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Final

from ydproto.units import RATE_SCALE

# YD's base prices.
PRE_SETTLEMENT: Final = 0
OPEN_PRICE: Final = 1
LAST: Final = 2
AVERAGE: Final = 3
LAST_OR_HIGHER: Final = 4
ORDER_PRICE: Final = 5
NO_PRICE: Final = 6
SAME: Final = 7

_BASE = "[0-4]", "one of 0 to 4"
_ORDER_BASE = "[057]", "0, 5 or 7"
_YES_OR_NO = "yes|no", "yes or no"
# The default, the pattern of a value, and that pattern in words.
_KNOWN = {
    ("MarginBasePrice", "Futures"): ("1", *_BASE),
    ("MarginBasePrice", "Options"): ("4", *_BASE),
    ("OrderMarginBasePrice", "Futures"): ("5", *_ORDER_BASE),
    ("OrderMarginBasePrice", "Options"): ("0", *_ORDER_BASE),
    ("MarginBasePriceAsUnderlying", "Options"): ("0", "[024]", "0, 2 or 4"),
    ("SellOrderPremiumBasePrice", "Options"): ("6", "[056]", "0, 5 or 6"),
    ("MarginLowerBoundaryCoef", "MarginCalcMethod1"): (
        "0.5",
        r"0(\.[0-9]{1,12})?|1(\.0{1,12})?",
        "a number from 0 to 1",
    ),
    ("PortfolioMarginConcession", "DCELongOptionPortfolio"): ("0", "[01]", "0 or 1"),
    ("UseCollateral", "Account"): ("0", "[01]", "0 or 1"),
    ("MarketMaker", "System"): ("yes", *_YES_OR_NO),
    ("CheckShares", "System"): ("no", *_YES_OR_NO),
    ("BrokerName", "System"): ("", ".{0,48}", "one line of at most 48 characters"),
}
DEFAULTS = {key: default for key, (default, _, _) in _KNOWN.items()}


def fault_of(name: str, target: str, value: str) -> str | None:
    """Why the rules cannot use a parameter's value, or None if they can."""
    known = _KNOWN.get((name, target))
    if known is None or re.fullmatch(known[1], value):
        return None
    return f"{name} for {target} must be {known[2]}"


def ratio(parameters: Mapping[tuple[str, str], str], name: str, target: str) -> int:
    """A decimal parameter in units of 1/RATE_SCALE."""
    return int(Decimal(parameters[name, target]) * RATE_SCALE)
