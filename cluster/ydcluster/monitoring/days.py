"""What a heartbeat's trading day means for monitoring."""

from ydproto.generated.cluster_pb2 import DayState
from ydproto.generated.request_pb2 import DAY_OPEN

STAGES = ("open", "closing", "ended")
"""A day's stages, in the order of their numbers."""

NEAR_SECONDS = 3600
"""How long before a session its day must be open. The alert YdDayNotOpen has the same figure."""


def stage_of(day: DayState) -> str:
    return STAGES[min(day.stage, len(STAGES) - 1)]


def due_at(day: DayState, now: float) -> int:
    """The start of the first session for which no day is open, in seconds since 1970."""
    was_closed_early = day.stage != DAY_OPEN and now < day.ends
    return day.starts if was_closed_early else day.next_starts
