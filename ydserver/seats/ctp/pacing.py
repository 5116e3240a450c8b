"""Staying under a front's limits on requests and on queries. No I/O."""

from ydcluster.consensus.timing import Millis
from ydserver.seats.ctp.options import Options
from ydserver.seats.ctp.records import Fields
from ydserver.seats.rate_limit import RateLimit

_SECOND: Millis = 1100
"""A second with a margin, since requests that leave a second apart may arrive closer together."""

_USUAL_REQUESTS, _USUAL_QUERIES = 6, 1
"""The limits for each second at a front that does not give its own."""


class Pacing:
    """The times of one session's latest requests. A front queues any excess in silence."""

    def __init__(self, options: Options) -> None:
        self._wanted = options.requests_per_second
        self._requests = RateLimit(f"{self._wanted or _USUAL_REQUESTS}/{_SECOND}")
        self._queries = RateLimit(f"{_USUAL_QUERIES}/{_SECOND}")
        self._no_query_before: Millis = 0

    def follow(self, front: Fields) -> None:
        """Takes the limits that GetFrontInfo gives. The option can lower the first."""
        given = [it for it in (front["FTDPkgFreq"], self._wanted) if it and it > 0]
        self._requests.change(min(given, default=_USUAL_REQUESTS))
        self._queries.change(max(front["QryFreq"], _USUAL_QUERIES))

    def room(self, now: Millis) -> int:
        return self._requests.room(now)

    def free_at(self, call: str = "") -> Millis:
        """The time from which this call may be made."""
        if call.startswith("ReqQry"):
            return max(self._requests.free_at, self._queries.free_at, self._no_query_before)
        return self._requests.free_at

    def count(self, call: str, now: Millis) -> None:
        self._requests.count(now)
        if call.startswith("ReqQry"):
            self._queries.count(now)

    def hold_queries(self, now: Millis) -> None:
        """Waits a second, after a query that came too soon all the same."""
        self._no_query_before = now + _SECOND
