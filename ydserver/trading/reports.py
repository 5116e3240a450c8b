"""Deciding what the exchange's reports mean."""

from ydbooks import rates
from ydproto.enums import FINAL_STATUSES, OrderStatus
from ydproto.generated.flow_pb2 import CancelRefused, OrderUpdated, Record, ReportSkipped, Traded
from ydproto.generated.seat_pb2 import Report
from ydproto.units import MAX_MONEY, MAX_PRICE
from ydserver.trading.state import LiveOrder, State

_NEXT_STATUSES: dict[int, frozenset[OrderStatus]] = {
    OrderStatus.ACCEPTED: FINAL_STATUSES | {OrderStatus.QUEUING},
    OrderStatus.QUEUING: FINAL_STATUSES - {OrderStatus.REJECTED} | {OrderStatus.QUEUING},
    **dict.fromkeys(FINAL_STATUSES, frozenset()),
}

LATE_REFUSAL = "the cancel was already answered"
"""The one ordinary reason to skip a report: the order finished while its cancel was under way."""


def decide_report(state: State, report: Report) -> list[Record]:
    """The last record uses up the report's number, so that a repeat gives none."""
    if report.number <= state.last_report:
        return []
    assert report.number == state.last_report + 1
    live = state.live.get(report.local_id)
    if report.kind == Report.CANCEL_REFUSED:
        if live is None or not live.order.cancels:
            return [_skip(report, LATE_REFUSAL)]
        refused = CancelRefused(
            report=report.number, local_id=report.local_id, error_no=report.error_no
        )
        return [Record(cancel_refused=refused)]
    if live is None:
        return [_skip(report, f"order {report.local_id} is unknown or finished")]
    if live.order.sys_id not in (-1, report.sys_id):
        return [_skip(report, f"order {report.local_id} is {live.order.sys_id} at the exchange")]
    if report.kind == Report.TRADE:
        return _trade(state, live, report)
    order = live.order
    moves_on = report.status in _NEXT_STATUSES[order.status]
    if not (moves_on and order.traded <= report.volume <= order.volume):
        return [_skip(report, f"order {report.local_id} would go backwards")]
    if report.status == OrderStatus.REJECTED and report.volume:
        return [_skip(report, f"order {report.local_id} cannot be both rejected and filled")]
    record = Record()
    updated = record.order_updated
    updated.report, updated.local_id, updated.sys_id = report.number, order.local_id, report.sys_id
    updated.status, updated.traded = report.status, report.volume
    updated.error_no, updated.time = report.error_no, report.time
    return [record]


def _trade(state: State, live: LiveOrder, report: Report) -> list[Record]:
    order, held = live.order, live.held
    price, volume = report.price, report.volume
    if not 0 < volume <= held.lots:
        return [_skip(report, f"order {order.local_id} has no {volume} lots left to fill")]
    instrument = state.instruments[order.instrument]
    if held.opening:
        commission = rates.open_fee_per_lot(instrument, price) * volume
        margin = rates.margin_per_lot(instrument, order.direction, price)
    else:
        older = held.position.older_among(volume)
        commission, margin = rates.close_fee(instrument, price, volume - older, older), 0
    if not 0 <= price <= MAX_PRICE or max(commission, margin) > MAX_MONEY:
        return [_skip(report, f"a trade of order {order.local_id} has an impossible price or fee")]
    traded = Traded(
        report=report.number,
        local_id=order.local_id,
        trade_id=report.trade_id,
        price=price,
        volume=volume,
        commission=commission,
        margin_per_lot=margin,
        time=report.time,
    )
    if order.status != OrderStatus.ACCEPTED:
        return [Record(traded=traded)]
    # The trade has overtaken its order's report. Clients always hear of the order first.
    queuing = OrderUpdated(
        local_id=order.local_id, status=OrderStatus.QUEUING, sys_id=report.sys_id, time=report.time
    )
    return [Record(order_updated=queuing), Record(traded=traded)]


def _skip(report: Report, reason: str) -> Record:
    return Record(report_skipped=ReportSkipped(report=report.number, reason=reason))
