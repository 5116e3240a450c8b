"""The cancels that a connection has sent behind a request that waits for a seat. No I/O.

They are decided in their turn. This finds them sooner, so that what they cancel does not leave.
"""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress

from google.protobuf.message import DecodeError

from ydcluster.consensus.timing import Millis
from ydproto import wire
from ydproto.framing import ProtocolError
from ydproto.generated.request_pb2 import Request
from ydproto.layouts import SIZES, CancelBody, CancelQuoteBody, OrderBody, QuoteBody
from ydproto.wire import HEADER_SIZE, Up
from ydserver.clients.frames import RawBody, header_of, raw_body, unwrap_resend
from ydserver.seats.session import SENT_TOGETHER

MAX_CANCELS = 4096
"""How many cancels are remembered for one connection. Beyond it, the oldest is forgotten."""

_CANCELS = frozenset({Up.CANCEL, Up.CANCEL_NORMAL_ORDER, Up.CANCEL_SPECIAL_ORDER, Up.CANCEL_QUOTE})

_OrderKey = tuple[int, bool, int, int]
"""An order or quote: its session key, whether it is a quote, its group and its OrderRef."""


class CancelsAhead:
    """Searches one connection's backlog for cancels, and remembers what they name."""

    def __init__(
        self, backlog: Iterable[tuple[bytes, Millis]], is_mass_cancel: Callable[[Request], bool]
    ) -> None:
        """`is_mass_cancel` says whether a request will cancel this account's orders."""
        self.reads = deque(backlog)
        """What the connection has sent and `search` has not reached, with its time of arrival."""
        self._is_mass_cancel = is_mass_cancel
        self._inbox = bytearray()
        self._arrived_at: Millis = 0
        self._cancel_all = 0
        """The request number of the latest cancel_all."""
        self._cancels: dict[_OrderKey, Millis] = {}

    def search(self, most: int) -> int:
        """Looks at up to `most` further frames. Returns how many there were."""
        seen = 0
        with suppress(ProtocolError):  # whatever is malformed is refused in its turn
            while seen < most:
                frames = wire.take_frames(self._inbox, most - seen)
                for frame in frames:
                    with suppress(ProtocolError, DecodeError):
                        self._note(frame, self._arrived_at)
                seen += len(frames)
                if not frames:
                    if not self.reads:
                        break
                    data, self._arrived_at = self.reads.popleft()
                    self._inbox += data
        return seen

    def calls_off(self, key: int, last_request: int, body: RawBody, made_at: Millis) -> bool:
        """True if a later cancel covers this order or quote. Call it for each request in turn."""
        if isinstance(body, CancelBody | CancelQuoteBody):
            self._cancels.pop(_order_key(key, body), None)
            return False
        cancelled_at = self._cancels.get(_order_key(key, body), made_at)
        return last_request < self._cancel_all or cancelled_at - made_at > SENT_TOGETHER

    def _note(self, frame: bytes, made_at: Millis) -> None:
        kind, request, key = header_of(frame)
        if kind == Up.RESEND:
            frame, made_at = unwrap_resend(frame, made_at)
            kind, request, _ = header_of(frame)
        if kind == Up.REQUEST and self._is_mass_cancel(Request.FromString(frame[HEADER_SIZE:])):
            self._cancel_all = max(self._cancel_all, request)
        elif kind in _CANCELS and len(frame) in SIZES[kind]:
            if (cancel := raw_body(kind, frame)).group:
                self._cancels[_order_key(key, cancel)] = made_at
            if len(self._cancels) > MAX_CANCELS:
                del self._cancels[next(iter(self._cancels))]


def _order_key(key: int, body: RawBody) -> _OrderKey:
    order_ref = body.order_ref if isinstance(body, OrderBody | QuoteBody) else body.short_sys_id
    return key, isinstance(body, QuoteBody | CancelQuoteBody), body.group, order_ref
