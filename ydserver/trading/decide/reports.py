"""Deciding what the exchange's reports mean."""

from ydproto.enums import FINAL_STATUSES, Offset, OrderStatus
from ydproto.errors import ErrorNo
from ydproto.generated.flow_pb2 import (
    CancelRefused,
    OrderUpdated,
    QuoteAnswered,
    Record,
    ReportSkipped,
    TradeBusted,
    Traded,
)
from ydproto.generated.seat_pb2 import Report
from ydproto.units import MAX_MONEY, MAX_PRICE
from ydserver.trading.decide import external
from ydserver.trading.decide.send_first import recover
from ydserver.trading.orders import Order, Unanswered
from ydserver.trading.state import Day

_NEXT_STATUSES: dict[int, frozenset[OrderStatus]] = {
    OrderStatus.ACCEPTED: FINAL_STATUSES | {OrderStatus.QUEUING},
    OrderStatus.QUEUING: FINAL_STATUSES - {OrderStatus.REJECTED} | {OrderStatus.QUEUING},
    **dict.fromkeys(FINAL_STATUSES, frozenset()),
}


def decide_report(day: Day, seat: str, report: Report, may_bust: bool = False) -> Record:
    """The next record that a seat's next report calls for. Apply it and ask again, until one uses
    the report up. A failover between two of them does no harm: the report is read again."""
    record, is_last = _interpret(day, seat, report)
    if is_last:
        read = record.report
        read.seat, read.number, read.memo = seat, report.number, report.memo
    if may_bust and record.HasField("traded"):
        record.traded.may_be_busted = True
    return record


def never_placed(request: Unanswered, error_no: int = ErrorNo.CANNOT_SEND_TO_EXCHANGE) -> Record:
    """For an order or quote that may not be sent, and that the exchange is known not to have."""
    local_id = request.order.local_id
    if request.quote:
        return Record(quote_answered=QuoteAnswered(local_id=local_id, error_no=error_no, time=-1))
    return _rejected(local_id, error_no)


def _interpret(day: Day, seat: str, report: Report) -> tuple[Record, bool]:
    kind = report.kind
    if kind == Report.MEMO:
        return _skip(), True
    if report.trading_day not in (0, day.trading_day):
        if kind in (Report.TRADE, Report.TRADE_BUSTED):
            return _skip("it is about a trade of another day"), True
        is_working = report.trading_day > day.trading_day and report.status == OrderStatus.QUEUING
        return _skip("it is about an order of a later day" if is_working else ""), True
    if kind == Report.TRADE_BUSTED:
        return _bust(day, seat, report), True
    if kind == Report.QUOTE or report.is_quote:
        return _of_quote(day, report), True
    order = day.live.get(report.local_id)
    if order is None and report.tag and (recovered := recover(day, seat, report)):
        return recovered, False
    if order and order.sys_id not in (-1, report.sys_id) and report.sys_id > 0:
        # The exchange may have it twice. Only an order's own report is proof of that.
        order = external.order_of(day, seat, report) or (None if kind == Report.ORDER else order)
    if order is None:
        found = external.find_or_enter(day, seat, report)
        if isinstance(found, Record):
            return found, False
        if isinstance(found, str):
            return _skip("" if kind == Report.CANCEL_REFUSED else found), True
        order = found
    if kind == Report.CANCEL_REFUSED:
        return _cancel_refused(order, report), True
    if order.seat != seat or order.sys_id not in (-1, report.sys_id):
        return _skip(f"order {order.local_id} is {order.sys_id} at seat {order.seat}"), True
    if kind != Report.TRADE:
        return _order(order, report), True
    record = _trade(day, order, report)
    is_idle = record.HasField("report_skipped") and not record.report_skipped.reason
    if order.status != OrderStatus.ACCEPTED or is_idle:
        return record, True
    # The trade has overtaken its order's report. Clients always hear of the order first.
    queuing = OrderUpdated(
        local_id=order.local_id, status=OrderStatus.QUEUING, sys_id=report.sys_id, time=report.time
    )
    return Record(order_updated=queuing), False


def _order(order: Order, report: Report) -> Record:
    status, traded = report.status, report.volume
    moves_on = status in _NEXT_STATUSES[order.status]
    if not (moves_on and order.traded <= traded <= order.ticket.volume):
        is_old = status in (OrderStatus.QUEUING, order.status) and status != OrderStatus.ACCEPTED
        if is_old and 0 <= traded <= order.traded + order.unbooked:
            return _skip()
        return _skip(f"order {order.local_id} cannot have status {status} and {traded} traded")
    if status == OrderStatus.REJECTED and traded:
        return _skip(f"order {order.local_id} cannot be both rejected and filled")
    record = Record()
    updated = record.order_updated
    updated.local_id, updated.sys_id, updated.time = order.local_id, report.sys_id, report.time
    updated.status, updated.traded = status, traded
    updated.error_no, updated.triggered = report.error_no, report.triggered
    return record


def _trade(day: Day, order: Order, report: Report) -> Record:
    ledger, instrument = day.traders[order.key[0]].ledger, order.ticket.instrument
    price, volume = report.price, report.volume
    record = Record()
    traded = record.traded
    if report.instrument and day.catalog.instruments[instrument].legs:
        traded.leg = day.catalog.refs.get(report.instrument, -1)
        if traded.leg == instrument:
            return _skip()  # only a spread's legs are booked
        instrument = traded.leg
    assert order.held is not None
    if instrument < 0 or not 0 < volume <= ledger.fillable(order.held, instrument):
        if 0 < volume <= order.ticket.volume - order.filled and order.ticket.offset != Offset.OPEN:
            return _skip(f"order {order.local_id} closed {volume} lots that the account lacks")
        return _skip(f"order {order.local_id} has no {volume} lots left to fill")
    if not 0 <= price <= MAX_PRICE or (
        (commission := ledger.commission(order.held, instrument, price, volume)) > MAX_MONEY
    ):
        return _skip(f"a trade of order {order.local_id} has an impossible price or fee")
    traded.local_id, traded.trade_id, traded.time = order.local_id, report.trade_id, report.time
    traded.price, traded.volume, traded.commission = price, volume, commission
    return record


def _cancel_refused(order: Order, report: Report) -> Record:
    if not order.cancels:
        return _skip()  # the order finished while its cancel was under way
    is_denied = report.error_no == ErrorNo.EXCHANGE_ORDER_NOT_FOUND
    if is_denied and order.is_clearing and order.status == OrderStatus.ACCEPTED:
        return _rejected(order.local_id, ErrorNo.INTERNAL_REJECTED)
    return Record(cancel_refused=CancelRefused(local_id=order.local_id, error_no=report.error_no))


def _of_quote(day: Day, report: Report) -> Record:
    local_id, error_no = report.local_id, report.error_no
    quote = day.quotes.get(local_id)
    if report.kind == Report.CANCEL_REFUSED:
        if quote is None or not quote.cancels:
            return _skip()
        is_denied = error_no == ErrorNo.EXCHANGE_ORDER_NOT_FOUND
        if not (is_denied and quote.waiting and quote.sides[0].is_clearing):
            refused = CancelRefused(local_id=local_id, error_no=error_no, is_quote=True)
            return Record(cancel_refused=refused)
        error_no = ErrorNo.INTERNAL_REJECTED
    if quote is None or not quote.waiting:
        return _skip(f"quote {local_id} is unknown or answered")
    answered = QuoteAnswered(
        local_id=local_id,
        error_no=error_no,
        sys_id=report.sys_id,
        bid_sys_id=report.bid_sys_id,
        ask_sys_id=report.ask_sys_id,
        time=report.time,
    )
    return Record(quote_answered=answered)


def _bust(day: Day, seat: str, report: Report) -> Record:
    trade = day.trades.get((seat, report.trade_id))
    if trade is None:
        return _skip(f"trade {report.trade_id} is unknown, or already taken back")
    busted = TradeBusted(seat=seat, trade_id=report.trade_id, time=report.time)
    if report.new_trade_id and report.volume:
        order, ticket = trade.order, trade.order.ticket
        if not (0 < report.volume <= ticket.volume and 0 <= report.price <= MAX_PRICE):
            return _skip(f"trade {report.trade_id} has an impossible correction")
        leg = ticket.instrument, ticket.direction, ticket.offset, ticket.hedge
        fee = day.traders[order.key[0]].ledger.fee(*leg, report.price, report.volume)
        corrected = Traded(
            local_id=order.local_id,
            trade_id=report.new_trade_id,
            price=report.price,
            volume=report.volume,
            commission=min(fee, MAX_MONEY),
            time=report.time,
        )
        busted.corrected.CopyFrom(corrected)
    return Record(trade_busted=busted)


def _rejected(local_id: int, error_no: int) -> Record:
    status = OrderStatus.REJECTED
    return Record(
        order_updated=OrderUpdated(local_id=local_id, status=status, error_no=error_no, time=-1)
    )


def _skip(trouble: str = "") -> Record:
    return Record(report_skipped=ReportSkipped(reason=trouble))
