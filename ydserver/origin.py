"""Where the present day's records begin, so that a start without a checkpoint skips older days."""

from collections import defaultdict
from dataclasses import replace

import msgspec

from ydproto.generated.flow_pb2 import Record, ReportSkipped
from ydserver.trading.state import SeatState, State

KEY = b"origin"

_OUTLAST_A_DAY = frozenset({"day_part", "epoch_started", "seat_logged_on", "ticks_watched"})


class _Origin(msgspec.Struct, forbid_unknown_fields=True):
    seq: int
    epoch: int
    seats: dict[str, SeatState]


def page_of(state: State) -> bytes:
    """Just before a day's first part. No request waits for an exchange between two days."""
    seats = {name: replace(seat, waiting=0, last_answered=0) for name, seat in state.seats.items()}
    return msgspec.json.encode(_Origin(state.seq, state.epoch, seats))


def state_at(page: bytes) -> State:
    """Raises msgspec.DecodeError for a page of another release."""
    origin = msgspec.json.decode(page, type=_Origin)
    return State(origin.seq, origin.epoch, seats=defaultdict(SeatState, origin.seats))


def without_the_old_day(record: Record) -> Record:
    """For what came between a day's parts, when the day before it has not been read."""
    if record.WhichOneof("fact") in _OUTLAST_A_DAY:
        return record
    bare = Record(report_skipped=ReportSkipped())
    if record.HasField("report"):
        bare.report.CopyFrom(record.report)
    return bare
