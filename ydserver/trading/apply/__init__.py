"""Applying records. Start-up, standby and primary all change their state by this one function."""

from collections.abc import Callable, Sequence
from typing import Any

from ydproto.generated import flow_pb2
from ydserver.records import check_level, too_new
from ydserver.trading.apply import cancels, decided, facts, marks, orders, quotes, trades, unbooked
from ydserver.trading.state import Client, Notice, State


def apply(state: State, record: flow_pb2.Record) -> Sequence[Notice]:
    """Returns what clients are to be told once the record is committed."""
    fact = record.WhichOneof("fact")
    if fact is None:
        raise too_new(f"Record {state.seq + 1} is of a kind that this release does not know")
    state.seq += 1
    if record.HasField("report"):
        report = record.report
        seat = state.seats[report.seat]
        seat.last_report, seat.memo = report.number, report.memo or seat.memo
    _APPLY[fact](state, getattr(record, fact))
    if not state.notices:
        return ()
    notices, state.notices = state.notices, []
    return notices


def _client_joined(state: State, joined: flow_pb2.ClientJoined) -> None:
    state.day.traders[joined.account].clients[joined.client] = Client(joined.token_hash)
    if joined.HasField("cancel_after_ms"):
        state.day.cancel_after[joined.account, joined.client] = joined.cancel_after_ms


def _epoch_started(state: State, started: flow_pb2.EpochStarted) -> None:
    state.epoch = started.epoch


def _level_raised(state: State, raised: flow_pb2.LevelRaised) -> None:
    check_level(raised.level)
    state.level = raised.level


def _primary_forced(state: State, forced: flow_pb2.PrimaryForced) -> None:
    day = state.day
    day.lost_ids = range(day.lost_ids.start or day.last_accepted + 1, forced.last_local_id + 1)
    day.last_local_id = day.last_accepted = forced.last_local_id


def _local_ids_skipped(state: State, skipped: flow_pb2.LocalIdsSkipped) -> None:
    state.day.last_local_id = skipped.last_local_id


def _seat_logged_on(state: State, logon: flow_pb2.SeatLoggedOn) -> None:
    # An earlier session's orders are recovered only after this record, so it never clears the mark.
    state.seats[logon.seat].sends_first |= logon.sends_first


def _ticks_watched(state: State, watched: flow_pb2.TicksWatched) -> None:
    state.seats[watched.seat].last_tick = watched.number


def _nothing(state: State, fact: object) -> None:
    """What matters is that it committed."""


_APPLY: dict[str, Callable[[State, Any], None]] = {
    "order_entered": orders.entered,
    "order_updated": orders.updated,
    "order_missing": orders.missing,
    "traded": trades.traded,
    "trade_busted": trades.busted,
    "quote_entered": quotes.entered,
    "quote_answered": quotes.answered,
    "cancel_entered": cancels.entered,
    "cancel_refused": cancels.refused,
    "decided": decided.decided,
    "held_changed": decided.held_changed,
    "ticks_watched": _ticks_watched,
    "day_part": facts.day_part,
    "client_joined": _client_joined,
    "epoch_started": _epoch_started,
    "primary_forced": _primary_forced,
    "level_raised": _level_raised,
    "marks": marks.marked,
    "report_skipped": unbooked.skipped,
    "client_returned": _nothing,
    "seat_logged_on": _seat_logged_on,
    "local_ids_skipped": _local_ids_skipped,
}
