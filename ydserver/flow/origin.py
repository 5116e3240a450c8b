"""Where the present day's records begin, so that a start without a checkpoint skips older days."""

from collections import defaultdict
from dataclasses import replace

import msgspec

from ydproto.generated.flow_pb2 import Decided, Record, ReportSkipped
from ydserver.trading.formats import check_level
from ydserver.trading.state import SeatState, State

KEY = b"origin"

_OUTLAST_A_DAY = frozenset(
    {
        "day_part",
        "epoch_started",
        "level_raised",
        "report_skipped",
        "seat_logged_on",
        "ticks_watched",
    }
)


class _Origin(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A release that lacks one of these fields replays every day, and so meets the new level."""

    seq: int
    epoch: int
    seats: dict[str, SeatState]
    level: int = 1
    unbooked: dict[int, bytes] = {}
    unlisted: int = 0


def page_of(state: State) -> bytes:
    """Just before a day's first part. No request waits for an exchange between two days."""
    seats = {name: replace(seat, waiting=0, last_answered=0) for name, seat in state.seats.items()}
    origin = _Origin(state.seq, state.epoch, seats, state.level, state.unbooked, state.unlisted)
    return msgspec.json.encode(origin)


def state_at(page: bytes) -> State:
    """Raises msgspec.DecodeError for a page of another release."""
    origin = msgspec.json.decode(page, type=_Origin)
    check_level(origin.level)
    state = State(
        origin.seq, origin.epoch, origin.level, seats=defaultdict(SeatState, origin.seats)
    )
    state.unbooked, state.unlisted = origin.unbooked, origin.unlisted
    return state


def without_the_old_day(record: Record) -> Record:
    """For what came between a day's parts, when the day before it has not been read."""
    if record.WhichOneof("fact") in _OUTLAST_A_DAY:
        return record
    if record.decided.HasField("resolved"):
        listing = Record(decided=Decided(resolved=record.decided.resolved))
        listing.decided.resolved.ClearField("trade")
        return listing
    bare = Record(report_skipped=ReportSkipped())
    if record.HasField("report"):
        bare.report.CopyFrom(record.report)
    return bare
