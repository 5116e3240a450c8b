"""What the exchange remembers of a seat between sessions: its reports and its local IDs."""

from array import array

from ydproto.framing import as_field
from ydproto.generated.exchange_pb2 import FromExchange
from ydproto.generated.seat_pb2 import Report

_PAGE = 64
_REPORTS = FromExchange.REPORTS_FIELD_NUMBER


class LocalIds:
    """The sys_id of the latest order with each trading day and local ID."""

    def __init__(self) -> None:
        self._pages: dict[int, array[int]] = {}

    def put(self, trading_day: int, local_id: int, sys_id: int) -> None:
        key = (trading_day << 32) + local_id
        page = self._pages.get(key // _PAGE)
        if page is None:
            page = self._pages[key // _PAGE] = array("Q", bytes(8 * _PAGE))
        page[key % _PAGE] = sys_id

    def get(self, trading_day: int, local_id: int) -> int:
        key = (trading_day << 32) + local_id
        page = self._pages.get(key // _PAGE)
        return page[key % _PAGE] if page else 0


class Seat:
    """Holds its past as bytes: millions of objects would stall the collector and the heartbeats."""

    def __init__(self, name: str, index: int) -> None:
        self.name = name
        self.index = index
        self.node = ""  # node and epoch are the latest logon's labels
        self.epoch = 0
        self.reports = 0
        self.orders = LocalIds()
        self.quotes = LocalIds()
        self.to_swallow = 0
        self.swallowed: list[bytes] = []
        self._encoded = bytearray()
        self._ends = array("Q", [0])

    def report(self, report: Report) -> int:
        """Gives the report the next number, and keeps it."""
        report.number = self.reports = self.reports + 1
        encoded = self._encoded
        encoded += as_field(_REPORTS, report.SerializeToString())
        self._ends.append(len(encoded))
        return self.reports

    def encoded_reports(self, after: int, last: int) -> bytearray:
        """Those reports, as a part of a FromExchange message."""
        return self._encoded[self._ends[after] : self._ends[last]]
