"""What the exchange remembers of a seat between sessions: its reports and its orders."""

from array import array

from ydops.exchange.book import Order
from ydproto.enums import OrderStatus
from ydproto.errors import ErrorNo
from ydproto.generated.exchange_pb2 import FromExchange
from ydproto.generated.seat_pb2 import Report

# A report is shorter than 128 bytes, so protobuf gives its length in one.
_HEADS = [bytes([FromExchange.REPORTS_FIELD_NUMBER << 3 | 2, length]) for length in range(128)]

_PAGE = 256
_REFUSALS: dict[int, int] = {
    OrderStatus.ALL_TRADED: ErrorNo.EXCHANGE_ORDER_FILLED.value,
    OrderStatus.CANCELED: ErrorNo.EXCHANGE_ORDER_CANCELED.value,
}


class Seat:
    """Holds its past as bytes: millions of objects would stall the collector and the heartbeats."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.node = ""  # node and epoch are the latest logon's labels
        self.epoch = 0
        self.reports = 0
        self.resting: dict[int, Order] = {}  # by local ID; a repeat takes the ID over
        self._encoded = bytearray()
        self._ends = array("Q", [0])
        self._final_statuses: dict[int, bytearray] = {}  # by local ID, in pages

    def report(self, report: Report) -> int:
        """Gives the report the next number, and keeps it."""
        report.number = self.reports = self.reports + 1
        body = report.SerializeToString()
        encoded = self._encoded
        encoded += _HEADS[len(body)]
        encoded += body
        self._ends.append(len(encoded))
        return self.reports

    def encoded_reports(self, after: int, last: int) -> bytearray:
        """Those reports, as a part of a FromExchange message."""
        return self._encoded[self._ends[after] : self._ends[last]]

    def finish(self, local_id: int, status: int) -> None:
        self.resting.pop(local_id, None)
        page = self._final_statuses.get(local_id // _PAGE)
        if page is None:
            page = self._final_statuses[local_id // _PAGE] = bytearray(_PAGE)
        page[local_id % _PAGE] = status

    def cancel_refusal(self, local_id: int) -> int:
        """Why an order that is not resting cannot be cancelled."""
        page = self._final_statuses.get(local_id // _PAGE)
        status = page[local_id % _PAGE] if page else 0
        return _REFUSALS.get(status, ErrorNo.EXCHANGE_ORDER_NOT_FOUND.value)
