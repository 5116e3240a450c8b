"""Deciding orders and quotes. The checks of the account's own books are in ydbooks."""

from collections.abc import Sequence

from ydbooks.order import Ticket
from ydbooks.reference.exchanges import rules_of
from ydproto.enums import (
    AccountFlag,
    Direction,
    OrderFlag,
    OrderType,
    QuoteFlag,
    RefControl,
    SeatSelection,
    TradingStatus,
)
from ydproto.errors import ErrorNo
from ydproto.generated.flow_pb2 import OrderEntered, Record
from ydproto.generated.request_pb2 import DAY_OPEN
from ydproto.layouts import OrderBody, QuoteBody
from ydproto.units import MAX_MONEY, MAX_PRICE, SCALE
from ydserver.trading.decide.venues import Route, Venues
from ydserver.trading.orders import RequestKey
from ydserver.trading.state import Day, Trader

MAX_ORDERS = 1 << 24
"""Those that the server rejects do not count, or one account could use up everybody's day."""

GROUPS = 64

_HIGHEST = MAX_PRICE / SCALE
_SELECTIONS, _CONTROLS = frozenset(SeatSelection), frozenset(RefControl)
_REF_CHECK = AccountFlag.ORDER_REF_CHECK.value


def decide_order(
    day: Day, venues: Venues, key: RequestKey, body: OrderBody, made_at: int, error_no: int = 0
) -> Record:
    """`error_no` is for a fault in the way that the order came."""
    ticket = Ticket(
        body.instrument,
        body.direction,
        body.offset,
        body.hedge,
        body.type,
        _units(body.price),
        body.volume,
        body.flag,
        body.trigger_type,
        _units(body.trigger_price),
        body.attribute,
        body.min_volume,
    )
    error_no = _check_request(day, key, body) or error_no
    if not error_no and ticket.flag == OrderFlag.QUOTE_DERIVED:
        error_no = ErrorNo.ORDER_FLAG_NOT_SUPPORTED
    if not error_no and not (
        (abs(body.price) <= _HIGHEST or body.type == OrderType.MARKET)
        and abs(body.trigger_price) <= _HIGHEST
    ):
        error_no = ErrorNo.ORDER_FIELD_ERROR
    if error_no:
        route = Route(error_no=error_no)
    else:
        route = place(day, venues, key[0], [ticket], made_at, body.seat_selection, body.seat)
    record = Record()
    write_order(record.order_entered, day, key, ticket, body.order_ref, route, made_at)
    _write_echo(record.order_entered, body)
    return record


def decide_quote(
    day: Day, venues: Venues, key: RequestKey, body: QuoteBody, made_at: int
) -> Record:
    sides = [
        Ticket(
            *(body.instrument, direction, offset, hedge, OrderType.LIMIT, _units(price), volume),
            flag=OrderFlag.QUOTE_DERIVED,
            attribute=body.attribute,
        )
        for direction, offset, hedge, price, volume in (
            (Direction.BUY, body.bid_offset, body.bid_hedge, body.bid_price, body.bid_volume),
            (Direction.SELL, body.ask_offset, body.ask_hedge, body.ask_price, body.ask_volume),
        )
    ]
    instrument = day.catalog.instrument_of(sides[0])
    if instrument is not None and rules_of(instrument.exchange).quote_has_one_hedge:
        sides[1].hedge = sides[0].hedge
    error_no: int = 0
    if day.catalog.parameter("MarketMaker", "System") != "yes":
        error_no = ErrorNo.QUOTE_NOT_SUPPORTED
    error_no = error_no or _check_request(day, key, body)
    if not error_no and not (abs(body.bid_price) <= _HIGHEST and abs(body.ask_price) <= _HIGHEST):
        error_no = ErrorNo.QUOTE_FIELD_ERROR
    route = Route(error_no=error_no)
    if not error_no:
        route = place(
            day, venues, key[0], sides, made_at, body.seat_selection, body.seat, body.flags
        )
    record = Record()
    quote = record.quote_entered
    quote.flags, quote.replaces = body.flags, body.replaces
    if body.flags & QuoteFlag.RESPONSE_OF_RFQ:
        quote.request_id = venues.latest_request_for_quote(body.instrument)
    for entered, side in zip((quote.bid, quote.ask), sides, strict=True):
        write_order(entered, day, key, side, body.order_ref, route, made_at)
        _write_echo(entered, body)
    if not body.ask_volume:
        quote.ask.local_id = 0
    elif body.bid_volume:
        quote.ask.local_id += 1
    else:
        quote.bid.local_id = 0
    return record


def place(
    day: Day,
    venues: Venues,
    account: int,
    tickets: Sequence[Ticket],
    made_at: int,
    selection: int = SeatSelection.ANY,
    asked: int = 0,
    quote_flags: int = 0,
) -> Route:
    """The checks and the seat of one order, or of a quote's two sides. Sets their base prices."""
    trader = day.traders[account]
    ledger, instrument = trader.ledger, day.catalog.instrument_of(tickets[0])
    if error_no := _check_day(day, venues, trader):
        return Route(error_no=error_no)
    in_auction = instrument is not None and venues.status(instrument) == TradingStatus.AUCTION
    for ticket in tickets:
        ticket.base_price = ledger.base_price(ticket)
    if len(tickets) == 1:
        error_no = ledger.check(tickets[0], in_auction)
        if not error_no and ledger.lacks_price(tickets[0]):
            error_no = ErrorNo.NO_PRICE_FOR_MARGIN
    else:
        error_no = ledger.check_quote(tickets[0], tickets[1], quote_flags, in_auction)
    if error_no:
        return Route(error_no=error_no)
    assert instrument is not None
    return venues.route(account, instrument, tickets, selection, asked, made_at)


def write_order(
    entered: OrderEntered,
    day: Day,
    key: RequestKey,
    ticket: Ticket,
    order_ref: int,
    route: Route,
    made_at: int,
) -> None:
    entered.account, entered.client, entered.request = key
    entered.local_id, entered.order_ref, entered.made_at = day.last_local_id + 1, order_ref, made_at
    entered.instrument, entered.direction = ticket.instrument, ticket.direction
    entered.offset, entered.hedge, entered.type = ticket.offset, ticket.hedge, ticket.type
    entered.price, entered.volume = ticket.price, ticket.volume
    entered.seat, entered.connection, entered.error_no = route
    if ticket.base_price != ticket.price:
        entered.base_price = ticket.base_price
    if profit := day.traders[key[0]].ledger.position_profit:
        entered.position_profit = max(-MAX_MONEY, min(profit, MAX_MONEY))
    if (
        ticket.flag
        or ticket.trigger_type
        or ticket.trigger_price
        or ticket.attribute
        or ticket.min_volume
    ):
        more = entered.extras
        more.flag, more.attribute, more.min_volume = (
            ticket.flag,
            ticket.attribute,
            ticket.min_volume,
        )
        more.trigger_type, more.trigger_price = ticket.trigger_type, ticket.trigger_price


def _write_echo(entered: OrderEntered, body: OrderBody | QuoteBody) -> None:
    if body.group or body.group_control or body.seat_selection or body.seat or body.user_ref:
        more = entered.extras
        more.group, more.group_control, more.user_ref = (
            body.group,
            body.group_control,
            body.user_ref,
        )
        more.seat_selection, more.seat_asked = body.seat_selection, body.seat


def _units(price: float) -> int:
    return round(price * SCALE) if abs(price) <= _HIGHEST else 0  # not so for NaN


def _check_request(day: Day, key: RequestKey, body: OrderBody | QuoteBody) -> int:
    account, client, request = key
    trader, ref = day.traders[account], body.order_ref
    if body.group >= GROUPS:
        return ErrorNo.INVALID_ORDER_GROUP_ID
    if body.group:
        highest = trader.max_refs.get(body.group, 0)
        if ref <= highest or (body.group_control == RefControl.INCREASE_ONE and ref > highest + 1):
            return ErrorNo.INVALID_GROUP_ORDER_REF
    elif trader.ledger.account.flags & _REF_CHECK and (
        ref <= trader.clients[client].last_refs[request > 0]
    ):
        return ErrorNo.INVALID_ORDER_REF
    if body.seat_selection not in _SELECTIONS or body.group_control not in _CONTROLS:
        is_order = isinstance(body, OrderBody)
        return ErrorNo.ORDER_FIELD_ERROR if is_order else ErrorNo.QUOTE_FIELD_ERROR
    return 0


def _check_day(day: Day, venues: Venues, trader: Trader) -> int:
    if day.orders - day.refused >= MAX_ORDERS:
        return ErrorNo.MEMORY_EXCEED
    if day.stage != DAY_OPEN:
        return ErrorNo.NOT_PROPER_TIME
    if day.stopped:
        return ErrorNo.NO_TRADING_RIGHT
    if venues.settings.require_statement_confirmed and not trader.ledger.confirmed_at:
        return ErrorNo.STATEMENT_NOT_CONFIRMED
    return 0
