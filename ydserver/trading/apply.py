"""Applying records. Start-up, standby and primary all change their state by this one function."""

from collections.abc import Callable, Sequence
from typing import Any

from ydbooks.books import Books
from ydproto.enums import FINAL_STATUSES, OrderStatus, OrderType
from ydproto.errors import ErrorNo, SetupError
from ydproto.generated import day_pb2, flow_pb2
from ydserver.trading.notices import Notice, failed_cancel_notice, order_notice, trade_notice
from ydserver.trading.state import (
    Client,
    LiveOrder,
    Order,
    RequestKey,
    State,
    Trader,
    Unanswered,
)


def apply(state: State, record: flow_pb2.Record) -> Sequence[Notice]:
    """Returns what clients are to be told once the record is committed."""
    fact = record.WhichOneof("fact")
    if fact is None:
        raise SetupError(
            f"Record {state.seq + 1} is of a kind that this release does not know.\n"
            "Run the release that wrote it, or a later one."
        )
    state.seq += 1
    return _APPLY[fact](state, getattr(record, fact)) or ()


def _order_entered(state: State, entered: flow_pb2.OrderEntered) -> list[Notice] | None:
    key = _decided(state, entered)
    trader, ref = state.traders[entered.account], entered.instrument
    known = 0 <= ref < len(state.instruments)
    order = Order(
        entered.local_id,
        key,
        ref,
        state.instruments[ref].exchange_ref if known else -1,
        entered.direction,
        entered.offset,
        entered.hedge,
        entered.type,
        entered.price,
        entered.volume,
        entered.order_ref,
        entered.user_ref,
        state.epoch,
        entered.made_at,
    )
    state.last_local_id = order.local_id
    state.orders += 1
    trader.max_order_ref = max(trader.max_order_ref, order.order_ref)
    if entered.error_no:
        order.status, order.error_no = OrderStatus.REJECTED, entered.error_no
        return [order_notice(state, order, key)]
    held = trader.books.reservation(
        state.instruments[ref],
        order.direction,
        order.offset,
        order.hedge,
        entered.margin_per_lot,
        entered.fee_per_lot,
    )
    trader.books.update(held, order.status, order.volume, 0)
    state.live[order.local_id] = LiveOrder(order, held)
    state.unanswered[key] = Unanswered(state.seq, key, order, is_cancel=False)
    if order.type != OrderType.MARKET:
        state.order_prices[ref] = order.price
    return None


def _order_updated(state: State, updated: flow_pb2.OrderUpdated) -> list[Notice]:
    state.last_report = updated.report or state.last_report
    live = state.live[updated.local_id]
    order, account = live.order, live.order.key[0]
    answers = None
    if order.status == OrderStatus.ACCEPTED:
        answers = state.unanswered.pop(order.key).key
        order.time = updated.time
        if updated.status != OrderStatus.REJECTED:
            order.sys_id = updated.sys_id
            state.placed.add(order)
    elif updated.status == OrderStatus.CANCELED and order.cancels:
        answers = _answer_cancel(state, order)
    order.status, order.traded, order.error_no = updated.status, updated.traded, updated.error_no
    state.traders[account].books.update(live.held, order.status, order.volume, order.traded)
    notices = [order_notice(state, order, answers)]
    while order.cancels and order.status in FINAL_STATUSES:
        notices.append(_refuse_cancel(state, order, ErrorNo.ORDER_FINISHED))
    _retire_if_done(state, live)
    return notices


def _traded(state: State, trade: flow_pb2.Traded) -> list[Notice]:
    state.last_report = trade.report
    live = state.live[trade.local_id]
    books = state.traders[live.order.key[0]].books
    books.fill(live.held, trade.price, trade.volume, trade.commission, trade.margin_per_lot)
    _retire_if_done(state, live)
    return [trade_notice(state, live.order, trade)]


def _cancel_entered(state: State, entered: flow_pb2.CancelEntered) -> list[Notice] | None:
    key = _decided(state, entered)
    if entered.error_no:
        return [
            failed_cancel_notice(state, key, entered.exchange_ref, entered.sys_id, entered.error_no)
        ]
    order = state.live[entered.local_id].order
    order.cancels += (key,)
    state.unanswered[key] = Unanswered(state.seq, key, order, is_cancel=True)
    return None


def _cancel_refused(state: State, refused: flow_pb2.CancelRefused) -> list[Notice]:
    state.last_report = refused.report
    return [_refuse_cancel(state, state.live[refused.local_id].order, refused.error_no)]


def _decided(state: State, entered: flow_pb2.OrderEntered | flow_pb2.CancelEntered) -> RequestKey:
    account, client, request = key = entered.account, entered.client, entered.request
    state.traders[account].clients[client].last_request = request
    return key


def _answer_cancel(state: State, order: Order) -> RequestKey:
    key, order.cancels = order.cancels[0], order.cancels[1:]
    del state.unanswered[key]
    return key


def _refuse_cancel(state: State, order: Order, error_no: int) -> Notice:
    key = _answer_cancel(state, order)
    return failed_cancel_notice(
        state, key, order.exchange_ref, order.sys_id, error_no, order.order_ref
    )


def _retire_if_done(state: State, live: LiveOrder) -> None:
    if live.order.status in FINAL_STATUSES and not live.held.lots:
        del state.live[live.order.local_id]


def _report_skipped(state: State, skipped: flow_pb2.ReportSkipped) -> None:
    state.last_report = skipped.report


def _client_joined(state: State, joined: flow_pb2.ClientJoined) -> None:
    state.traders[joined.account].clients[joined.client] = Client(joined.token_hash)


def _epoch_started(state: State, started: flow_pb2.EpochStarted) -> None:
    state.epoch = started.epoch


def _primary_forced(state: State, forced: flow_pb2.PrimaryForced) -> None:
    state.last_local_id = forced.last_local_id


def _day_opened(state: State, opened: flow_pb2.DayOpened) -> None:
    state.trading_day, state.fingerprint = opened.trading_day, opened.fingerprint


def _instrument(state: State, instrument: day_pb2.Instrument) -> None:
    assert instrument.ref == len(state.instruments)
    state.instruments.append(instrument)
    state.instrument_refs[instrument.id] = instrument.ref


def _account(state: State, account: day_pb2.Account) -> None:
    assert account.ref == len(state.traders)
    state.traders.append(Trader(account, Books(account.balance)))
    state.account_refs[account.id] = account.ref


def _pre_position(state: State, lots: day_pb2.PrePosition) -> None:
    trader = state.traders[lots.account]
    trader.pre_positions.append(lots)
    trader.books.carry_over(state.instruments[lots.instrument], lots)


def _proof_of_primacy(state: State, fact: object) -> None:
    """It changes nothing. What matters is that it committed."""


_APPLY: dict[str, Callable[[State, Any], list[Notice] | None]] = {
    "order_entered": _order_entered,
    "order_updated": _order_updated,
    "traded": _traded,
    "cancel_entered": _cancel_entered,
    "cancel_refused": _cancel_refused,
    "report_skipped": _report_skipped,
    "client_joined": _client_joined,
    "client_returned": _proof_of_primacy,
    "seat_logged_on": _proof_of_primacy,
    "epoch_started": _epoch_started,
    "primary_forced": _primary_forced,
    "day_opened": _day_opened,
    "instrument": _instrument,
    "account": _account,
    "pre_position": _pre_position,
}
