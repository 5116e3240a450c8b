"""What a CTP seat keeps in the flow, as the memo of its reports."""

import struct
import zlib
from collections import deque
from typing import NamedTuple, Self

from ydproto.generated.seat_pb2 import Report
from ydserver.seats.ctp.records import Session
from ydserver.seats.seat import Logon

_FORMAT = 0xC1
_MEMO = struct.Struct("<B6sIiiII??HQ")


class Position(NamedTuple):
    """A place in the day's private stream, by the reports that the stream gives up to there.

    CTP's own numbers are no help: older counters have none, and nothing promises that they are the
    same in each session.
    """

    reports: int = 0
    digest: int = 0

    def after(self, report: Report) -> "Position":
        what = report.kind, report.sys_id, report.status, report.volume, report.trade_id
        return Position(self.reports + 1, zlib.crc32(repr(what).encode(), self.digest))


NOWHERE = Position(2**32 - 1)
"""A position that no stream reaches."""


class Memo(NamedTuple):
    """A seat's state after a report."""

    mark: bytes
    """Six random bytes that tell this cluster's orders from all others."""
    trading_day: int = 0
    session: Session = Session(0, 0)
    """The last session that was allowed to send."""
    position: Position = Position()
    has_confirmed: bool = False
    """True once the seat has confirmed the statements today."""
    has_moved_funds: bool = False
    """True once it has reported a deposit or a withdrawal today."""
    stopped_by: int = 0
    """The error with which a login's credentials were refused; 0 if they were not."""
    stopped_at: int = 0
    """In ms since 1970. No host logs in until its credentials are saved after this."""

    def bars(self, saved_at: int) -> bool:
        """True if credentials that were saved at this time may be the ones that were refused."""
        return bool(self.stopped_by) and saved_at <= self.stopped_at

    def __bytes__(self) -> bytes:
        return _MEMO.pack(_FORMAT, *self[:2], *self.session, *self.position, *self[4:])

    @classmethod
    def parse(cls, data: bytes) -> Self:
        if data[0] != _FORMAT or len(data) != _MEMO.size:
            raise ValueError("the flow has this seat as another kind; give the CTP seat a new name")
        _, mark, day, front, id, reports, digest, *rest = _MEMO.unpack(data)
        return cls(mark, day, Session(front, id), Position(reports, digest), *rest)


class Memos:
    """Gives each report its number and memo, and queues it for ydServer."""

    def __init__(self, logon: Logon, new_mark: bytes) -> None:
        """Raises ValueError if the logon's memo is not a CTP seat's."""
        memo = Memo.parse(logon.memo) if logon.memo else Memo(new_mark)
        if memo.trading_day != logon.trading_day:
            memo = Memo(
                memo.mark, logon.trading_day, stopped_by=memo.stopped_by, stopped_at=memo.stopped_at
            )
        self.memo = memo
        self.reports: deque[Report] = deque()
        self.last_report = self.last_committed = logon.after_report

    def add(self, report: Report, position: Position | None = None) -> None:
        if position is not None:
            self.memo = self.memo._replace(position=position)
        self.last_report = report.number = self.last_report + 1
        report.memo = bytes(self.memo)
        self.reports.append(report)

    def write(self, memo: Memo) -> None:
        self.memo = memo
        self.add(Report(kind=Report.MEMO))
