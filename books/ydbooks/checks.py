"""The checks of orders and quotes, in their order. Each gives an error number, or 0."""

from collections.abc import Sequence

import msgspec

from ydbooks import limits, risk
from ydbooks.book import Book
from ydbooks.contracts import Contract
from ydbooks.holdings import Line
from ydbooks.margin import Sides, is_covered
from ydbooks.messages import Messages
from ydbooks.orders import Leg, legs_of
from ydbooks.ticket import (
    BUY,
    CLOSES,
    HEDGES,
    LIMIT,
    MARKET,
    NORMAL,
    OPEN,
    QUOTE_SIDE,
    SELL,
    Ticket,
)
from ydproto.enums import Hedge, Offset, OrderType, QuoteFlag, TradingRight, TriggerType
from ydproto.errors import ErrorNo
from ydproto.units import MAX_MONEY, MAX_PRICE, MAX_VOLUME

_TYPES = frozenset(map(int, OrderType))
_OFFSETS, _SPREAD_OFFSETS = CLOSES | {OPEN}, frozenset(map(int, Offset))
_SPECULATION = int(Hedge.SPECULATION)
_GOOD_IN_SESSION = 1


def check_order(book: Book, ticket: Ticket, in_auction: bool) -> int:
    if book.max_orders is not None and book.used_order_count >= book.max_orders:
        return ErrorNo.TOO_MANY_ORDERS
    line = book.lines.get(ticket.instrument)
    if line is None:
        if not 0 <= ticket.instrument < len(book.catalog.instruments):
            return ErrorNo.INVALID_INSTRUMENT
        line = book.line(ticket.instrument)
    return _check_form(line, ticket) or _judge(
        book, line, (ticket,), legs_of(book, line.contract, ticket), in_auction
    )


def check_quote(book: Book, bid: Ticket, ask: Ticket, flags: int, in_auction: bool) -> int:
    if book.catalog.parameter("MarketMaker", "System") != "yes":
        return ErrorNo.QUOTE_NOT_SUPPORTED
    if not 0 <= bid.instrument < len(book.catalog.instruments):
        return ErrorNo.INVALID_INSTRUMENT
    line = book.line(bid.instrument)
    contract = line.contract
    if contract.legs:
        return ErrorNo.QUOTE_NOT_SUPPORTED
    if contract.rules.quote_has_one_hedge and ask.hedge != bid.hedge:
        ask = msgspec.structs.replace(ask, hedge=bid.hedge)
    if not 0 <= flags <= sum(QuoteFlag) or not all(
        (side.instrument, side.direction, side.type, side.flag, side.trigger_type)
        == (bid.instrument, direction, LIMIT, QUOTE_SIDE, TriggerType.NONE)
        for side, direction in ((bid, BUY), (ask, SELL))
    ):
        return ErrorNo.QUOTE_FIELD_ERROR
    least, most = sorted((bid.volume, ask.volume))
    allowed = (least >= 0 and most > 0, least > 0, least == most > 0)
    if not allowed[contract.rules.quote_volume_restriction]:
        return ErrorNo.QUOTE_VOLUME_ERROR
    if least and bid.price >= ask.price:
        return ErrorNo.CROSS_PRICE_IN_QUOTE
    sides = [side for side in (bid, ask) if side.volume]
    for side in sides:
        if error := _check_form(line, side):
            return ErrorNo.QUOTE_FIELD_ERROR if error == ErrorNo.ORDER_FIELD_ERROR else error
    legs = [leg for side in sides for leg in legs_of(book, contract, side)]
    return _judge(book, line, sides, legs, in_auction)


def _check_form(line: Line, ticket: Ticket) -> int:
    """What can be told from the order and its instrument alone."""
    contract, volume = line.contract, ticket.volume
    if ticket.type not in _TYPES:
        return ErrorNo.ORDER_TYPE_NOT_SUPPORTED
    if (
        ticket.direction not in (0, 1)
        or ticket.offset not in (_SPREAD_OFFSETS if contract.legs else _OFFSETS)
        or (ticket.hedge != _SPECULATION and not _takes_hedge(contract, ticket))
        or (
            (ticket.trigger_type or ticket.attribute or ticket.min_volume)
            and not _takes_conditions(contract, ticket)
        )
    ):
        return ErrorNo.ORDER_FIELD_ERROR
    if not contract.is_traded:
        return ErrorNo.INSTRUMENT_CANNOT_TRADE
    if not line.has_trading_code:
        return ErrorNo.NO_TRADING_CODE
    is_market = ticket.type == MARKET
    least, most = contract.market_volumes if is_market else contract.limit_volumes
    if not least <= volume <= most or volume % least or volume > line.max_volume:
        return ErrorNo.INVALID_ORDER_VOLUME
    price = ticket.base_price if is_market else ticket.price
    if not (is_market or contract.lowest <= price <= contract.highest):
        return ErrorNo.PRICE_OUT_OF_LIMIT if abs(price) <= MAX_PRICE else ErrorNo.ORDER_FIELD_ERROR
    if ticket.trigger_type and not contract.lowest <= ticket.trigger_price <= contract.highest:
        return ErrorNo.PRICE_OUT_OF_LIMIT
    if abs(price) * contract.multiple * volume > MAX_MONEY:
        # A market order's price is the market's, which must not keep anybody in a position.
        return 0 if is_market and ticket.offset in CLOSES else ErrorNo.ORDER_FIELD_ERROR
    return 0


def has_hedge(contract: Contract, hedge: int) -> bool:
    return hedge in HEDGES and (hedge != Hedge.ARBITRAGE or contract.rules.has_arbitrage_flag)


def _takes_hedge(contract: Contract, ticket: Ticket) -> bool:
    if contract.rules.is_stock_exchange:
        side = ticket.direction if ticket.offset == OPEN else 1 - ticket.direction
        return is_covered(contract, side, ticket.hedge)
    return has_hedge(contract, ticket.hedge)


def _takes_conditions(contract: Contract, ticket: Ticket) -> bool:
    rules = contract.rules
    triggers = (TriggerType.TAKE_PROFIT, TriggerType.STOP_LOSS)
    if ticket.trigger_type and not (
        ticket.trigger_type in triggers and rules.holds_triggers and not contract.legs
    ):
        return False
    if ticket.attribute and not (ticket.attribute == _GOOD_IN_SESSION and rules.has_session_orders):
        return False
    return not ticket.min_volume or (
        ticket.type == OrderType.FAK and 0 < ticket.min_volume <= ticket.volume
    )


def _judge(
    book: Book, line: Line, tickets: Sequence[Ticket], legs: Sequence[Leg], in_auction: bool
) -> int:
    """Well-formed orders that stand or fall together: one, or the sides of a quote."""
    if book.stopped:
        return ErrorNo.NO_TRADING_RIGHT
    first, is_limited = tickets[0], False
    for leg in legs:
        holding = leg.position.holding
        if leg.volume > holding.line.max_volume:  # a spread's leg may have a cap of its own
            return ErrorNo.INVALID_ORDER_VOLUME
        right = holding.line.right
        if right and (right >= TradingRight.FORBIDDEN or leg.offset == OPEN):
            return ErrorNo.NO_TRADING_RIGHT
        if holding.caps or holding.line.messages.bands or leg.premium:
            is_limited = True
    if is_limited and (error := _check_limits(book, first, legs)):
        return error
    for ticket in tickets:
        if (
            line.bands
            and book.has_price_bands
            and ticket.type != MARKET
            and risk.is_outside(line.bands, line.contract, ticket.price)
        ):
            return ErrorNo.PRICE_TO_TRIGGER_FUSE
    if first.type == LIMIT and book.checks_self_trade and not first.trigger_type:
        for ticket in tickets:
            if _crosses(book, line, ticket) and not (
                in_auction and line.contract.rules.auction_allows_self_cross
            ):
                return ErrorNo.POSSIBLE_SELF_TRADE
    return _check_means(book, first.flag, legs)


def _crosses(book: Book, line: Line, ticket: Ticket) -> bool:
    orders, quotes = line.ladders
    other = 1 - ticket.direction
    return orders[other].is_crossed_by(ticket.price) or (
        quotes[other].is_crossed_by(ticket.price)
        and (ticket.flag == NORMAL or not book.quotes_may_cross)
    )


def _check_limits(book: Book, ticket: Ticket, legs: Sequence[Leg]) -> int:
    for leg in legs:
        for caps, tally in leg.position.holding.caps:
            opens, lots, resting = [0, 0], 0, 0
            for each in legs:
                if tally in each.position.holding.tallies:
                    opens[each.direction] += each.volume if each.offset == OPEN else 0
                    lots += each.volume
                    resting += ticket.type == LIMIT
            if error := limits.check(caps, tally, opens, lots, resting):
                return error
    for messages, more in _new_messages(ticket.flag, legs).items():
        if messages.would_pass_limit(more):
            return ErrorNo.MESSAGE_COUNT_EXCEEDED
    for leg in legs:
        if leg.premium < 0 and _costs_too_much(book, leg):
            return ErrorNo.OPTION_COST_LIMIT_EXCEEDED
    return 0


def _new_messages(flag: int, legs: Sequence[Leg]) -> dict[Messages, int]:
    counts: dict[Messages, int] = {}
    for leg in legs:
        messages = leg.position.holding.line.messages
        if messages.bands:
            counts[messages] = counts.get(messages, 0) + messages.worst_case(flag)
    return counts


def _costs_too_much(book: Book, leg: Leg) -> bool:
    cost, position = -leg.premium * leg.volume, leg.position
    in_all, here = book.option_cost_cap, position.holding.line.exchange_cost_cap
    spent_here = book.totals.option_costs.get(position.instrument.exchange, 0)
    return (in_all is not None and book.option_long_cost + cost > in_all) or (
        here is not None and spent_here + cost > here
    )


def _check_means(book: Book, flag: int, legs: Sequence[Leg]) -> int:
    """Lots for what closes, and money for what opens."""
    opens, pays_for_messages = False, False
    for leg in legs:
        position = leg.position
        if leg.offset != OPEN:
            if position.closable < leg.volume:
                return ErrorNo.NO_POSITION_TO_CLOSE
            continue
        opens, own = True, position.holding.tallies[0]
        if own.held[leg.direction] + own.opening[leg.direction] + leg.volume > MAX_VOLUME:
            return ErrorNo.POSITION_LIMIT_EXCEEDED  # the next day could not start with them
        pays_for_messages |= bool(position.holding.line.messages.bands)
        if position.hedge != _SPECULATION and lacks_cover(book, leg):
            return ErrorNo.NO_SHARES_TO_COVER
    if not opens:
        return 0
    usable, needed = book.usable, money_needed(legs)
    if pays_for_messages:
        for messages, more in _new_messages(flag, legs).items():
            needed += messages.fee_with(more) - messages.fee
    return 0 if usable > needed else ErrorNo.NO_MONEY_TO_OPEN


def money_needed(legs: Sequence[Leg]) -> int:
    needed = 0
    netted: dict[Sides, list[int]] = {}
    for leg in legs:
        if leg.offset == OPEN:
            position, holding = leg.position, leg.position.holding
            needed += leg.volume * (leg.fee - leg.premium) + holding.fees.per_order
            margin, sides = leg.volume * position.order_lot_margin(leg.price), holding.sides
            if sides is None:
                needed += margin
            else:
                margins = netted.setdefault(sides, sides.margins[:])
                before = max(margins)
                margins[leg.direction] += margin
                needed += max(margins) - before
    return needed


def checks_shares(book: Book) -> bool:
    return book.catalog.parameter("CheckShares", "System") == "yes"


def lacks_cover(book: Book, leg: Leg) -> bool:
    position = leg.position
    contract = position.contract
    if not (is_covered(contract, position.side, position.hedge) and checks_shares(book)):
        return False
    if contract.underlying is None:
        return True
    stock = book.stock(contract.underlying.ref)
    spare = stock.locked_unused
    if contract.rules.locks_shares_itself:
        spare = max(spare, 0) + stock.free
    return spare < leg.volume * contract.multiple
