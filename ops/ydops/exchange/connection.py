"""What a connection is owed, and in which order."""

from collections import deque

from ydops.exchange.market import Market
from ydops.exchange.seat import Seat
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.exchange_pb2 import FromExchange, SeatLogon

MAX_PER_MESSAGE = 1000
"""Notices, ticks, and reports."""

_LOGGED_ON = FromExchange(logged_on=True).SerializeToString()
_REPLAYED = FromExchange(replayed=True).SerializeToString()


class Connection:
    """News goes out in rounds: the notices, ticks and reports that there were when it began.

    So ticks come before the reports that go with them, and yet cannot keep those waiting for ever.
    """

    def __init__(self) -> None:
        self.seat: Seat | None = None
        self.unread = 0  # messages received and not yet begun
        self.closing = ""  # once set, nothing more is taken from it
        self.closed = False  # it has been given its last message
        self.answers: deque[bytes] = deque()  # to its controls
        self.instruments: list[Instrument] = []  # of a new day that is coming in parts
        self._owes_logged_on = self._owes_replayed = False
        self._notices: deque[bytes] = deque()
        self._ticks: deque[bytes] = deque()
        self._sent_reports = 0
        self._last_notice = self._last_tick = self._last_report = 0  # of this round

    def log_on(self, market: Market, logon: SeatLogon) -> None:
        self.seat = market.seats[logon.seat]
        self._owes_logged_on = self._owes_replayed = True
        self._sent_reports = logon.after_report
        self._notices += market.status.current()
        if logon.HasField("after_tick"):
            self._ticks += market.feed.missed(logon.after_tick)
        self._ticks += market.feed.current()
        self._mark_round(market, self.seat)

    def next_message(self, market: Market) -> bytes | None:
        if self.closed:
            return None
        if self.closing:
            self.closed = True
            return FromExchange(closing=self.closing).SerializeToString()
        if self.seat and (news := self._news(market, self.seat)):
            return news
        return self.answers.popleft() if self.answers else None

    def _news(self, market: Market, seat: Seat) -> bytes:
        owed = self._notices or self._ticks or self._sent_reports < self._last_report
        if not owed and not self._owes_replayed:
            self._begin_round(market, seat)
        # Encoded protobuf messages merge when they are joined.
        if self._notices:
            head, self._owes_logged_on = _LOGGED_ON * self._owes_logged_on, False
            return head + _take(self._notices)
        message = _take(self._ticks)
        if self._ticks:
            return message
        last = min(self._last_report, self._sent_reports + MAX_PER_MESSAGE)
        message += seat.encoded_reports(self._sent_reports, last)
        self._sent_reports = last
        if self._owes_replayed and last == self._last_report:
            self._owes_replayed = False
            message += _REPLAYED
        return message

    def _begin_round(self, market: Market, seat: Seat) -> None:
        """One that has fallen behind what is kept gets only the present state."""
        feed = market.feed
        if feed.notices.has_all_after(self._last_notice):
            self._notices += feed.notices.after(self._last_notice)
        else:
            self._notices += market.status.current()
        if feed.ticks.has_all_after(self._last_tick):
            self._ticks += feed.ticks.after(self._last_tick)
        else:
            self._ticks += feed.current(self._last_tick)
        self._mark_round(market, seat)

    def _mark_round(self, market: Market, seat: Seat) -> None:
        self._last_notice, self._last_tick = market.feed.notices.count, market.feed.ticks.count
        self._last_report = seat.reports


def _take(parts: deque[bytes]) -> bytes:
    return b"".join([parts.popleft() for _ in range(min(len(parts), MAX_PER_MESSAGE))])
