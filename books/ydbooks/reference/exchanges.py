"""The rules in which the exchanges differ."""

from dataclasses import dataclass, replace
from typing import Literal

from ydproto import releases
from ydproto.enums import OrderFlag as Flag


@dataclass(frozen=True, slots=True)
class ExchangeRules:
    """One exchange's rules. The defaults are those of an exchange that is not listed."""

    use_today_position: bool = False
    close_today_first: bool = True
    """True if, for fees, a close takes today's lots first."""
    netting: Literal["", "instrument", "product"] = ""
    """The futures over which only the larger side's margin is charged."""
    instructions: frozenset[int] = frozenset()
    has_arbitrage_flag: bool = False
    holds_triggers: bool = False
    has_session_orders: bool = False
    auction_allows_self_cross: bool = False
    counts_requests_for_quote: bool = False
    cancels_by_ref: bool = True
    quote_volume_restriction: int = 1
    """The rule for a quote's volumes. 0: one may be empty. 1: neither may. 2: they are equal."""
    cancels_quote_side: bool = True
    replaces_quotes: bool = False
    quote_has_one_hedge: bool = False
    """True if the bid's hedge flag applies to the ask too."""
    is_stock_exchange: bool = False
    sell_open_is_free: bool = False
    locks_shares_itself: bool = False
    uncovers: bool = False
    pays_cash: bool = False
    """True if its options are settled in cash, on their last day only."""
    cash_settled_futures: frozenset[str] = frozenset()
    """The products whose futures end in cash. All others are delivered."""
    offsets_after_exercise: bool = False
    """True if a request to exercise also asks for its futures to close opposite ones."""


_SHANGHAI = ExchangeRules(
    use_today_position=True,
    netting="product",
    instructions=frozenset({Flag.EXERCISE, Flag.ABANDON, Flag.REQUEST_FOR_QUOTE, Flag.SELF_CLOSE}),
    auction_allows_self_cross=True,
    counts_requests_for_quote=True,
    quote_volume_restriction=2,
    cancels_quote_side=False,
    replaces_quotes=True,
    offsets_after_exercise=True,
)
_DALIAN = ExchangeRules(
    instructions=frozenset({Flag.EXERCISE, Flag.REQUEST_FOR_QUOTE, Flag.COMBINATION, Flag.MARK}),
    holds_triggers=True,
    has_session_orders=True,
    auction_allows_self_cross=True,
    quote_volume_restriction=0,
    offsets_after_exercise=True,
    replaces_quotes=True,
)
_STOCK = ExchangeRules(
    close_today_first=False,
    instructions=frozenset({Flag.EXERCISE, Flag.COMBINATION, Flag.EXERCISE_TOGETHER, Flag.COVER}),
    replaces_quotes=True,
    is_stock_exchange=True,
)
_RULES = {
    "SHFE": _SHANGHAI,
    "INE": _SHANGHAI,
    "DCE": _DALIAN,
    "GFEX": replace(_DALIAN, cancels_by_ref=False, has_session_orders=False),
    "CZCE": ExchangeRules(
        netting="instrument",
        instructions=frozenset({Flag.EXERCISE, Flag.ABANDON, Flag.REQUEST_FOR_QUOTE}),
        auction_allows_self_cross=True,
        cancels_by_ref=False,
        quote_volume_restriction=2,
        cancels_quote_side=False,
        replaces_quotes=True,
    ),
    "CFFEX": ExchangeRules(
        netting="product",
        instructions=frozenset({Flag.REQUEST_FOR_QUOTE}),
        has_arbitrage_flag=True,
        quote_has_one_hedge=True,
        pays_cash=True,
        cash_settled_futures=frozenset({"IF", "IC", "IH", "IM"}),
    ),
    "SSE": replace(
        _STOCK, instructions=_STOCK.instructions | {Flag.FREEZE_UNDERLYING}, sell_open_is_free=True
    ),
    "SZSE": replace(_STOCK, locks_shares_itself=True, uncovers=True),
}
_PLAIN = ExchangeRules()
_ABANDONING_DCE = replace(_DALIAN, instructions=_DALIAN.instructions | {Flag.ABANDON})

NETTED_WITH = {"IC": "IF", "IH": "IF", "IM": "IF", "TS": "T", "TF": "T", "TL": "T"}
"""CFFEX nets its index futures together, and its bond futures."""


def rules_of(exchange: str, version: int = releases.RULES) -> ExchangeRules:
    """An exchange's rules on a day that is kept by this version of the rules."""
    if exchange == "DCE" and version >= releases.REAL_EXERCISE:
        return _ABANDONING_DCE
    return _RULES.get(exchange, _PLAIN)
