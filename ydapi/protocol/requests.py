"""Requests that await their answer, and the way that each takes to the server. No I/O."""

from collections.abc import Callable, Iterator

from ydapi.errors import ServerRestarted
from ydproto import wire
from ydproto.errors import ErrorNo
from ydproto.framing import ProtocolError
from ydproto.generated.client_pb2 import Resend
from ydproto.untracked import Untracked
from ydproto.wire import Up

RESEND_MS = 25
"""A request that went by UDP or XTCP goes by TCP too, if it has no answer after this long."""

_NO_ORDERS = (Up.REQUEST, Up.CANCEL, Up.CANCEL_QUOTE)
_AT_ONCE_MS = 10
"""A request that leaves later than this says how old it is."""


class Request(Untracked):
    kind: Up
    body: bytes
    made_at: int
    sent_at: int = 0


class RequestQueue:
    def __init__(self) -> None:
        self.unanswered: dict[int, Request] = {}
        self.last = 0
        self._key = 0
        self._sent = 0
        """Requests up to this one have left, by any way."""
        self._sent_before = 0
        """The same, over earlier connections."""
        self._safe = 0
        """Those up to this one are decided, or have left by the present TCP connection."""

    @property
    def last_ever_sent(self) -> int:
        return max(self._sent, self._sent_before)

    @property
    def last_order_sent(self) -> int:
        """Of the unanswered. Only an order can be at the exchange without being in the flow."""
        sent, latest_first = self.last_ever_sent, reversed(self.unanswered.items())
        return next((n for n, it in latest_first if n <= sent and it.kind not in _NO_ORDERS), 0)

    @property
    def has_unsent(self) -> bool:
        return self._sent < self.last

    @property
    def has_unconfirmed(self) -> bool:
        return self._safe < self._sent

    def start_connection(self, last_decided: int, key: int) -> None:
        if any(n not in self.unanswered for n in range(last_decided + 1, self.last + 1)):
            raise ServerRestarted("the server's flow lacks a request that it had answered")
        self._sent_before = self.last_ever_sent
        self._sent = self._safe = min(last_decided, self.last)
        self._key = key

    def add(self, kind: Up, body: bytes, now: int) -> int:
        self.last += 1
        self.unanswered[self.last] = Request(kind, body, now)
        return self.last

    def check_awaited(self, number: int) -> None:
        if number not in self.unanswered or number > self._sent:
            raise ProtocolError(f"an answer to request {number}, which awaits none")

    def remove(self, number: int) -> None:
        del self.unanswered[number]
        if number > self._safe:  # the server decides them in order
            self._safe = number

    def take_all(self, now: int) -> bytes:
        """For TCP, which allows no gap: so with those that another way may have lost."""
        self._sent = self.last
        return self._take_through(self.last, now)

    def take_fast(self, now: int) -> list[bytes]:
        """For UDP or XTCP. Nothing, if any of those that wait must go by TCP."""
        numbers = range(self._sent + 1, self.last + 1)
        if self.last - self._safe > wire.EARLY_REQUESTS or any(
            self.unanswered[number].kind == Up.REQUEST for number in numbers
        ):
            return []
        for number in numbers:
            self.unanswered[number].sent_at = now
        self._sent = self.last
        return [self._frame(number, now) for number in numbers]

    def take_overdue(self, now: int) -> bytes:
        """For TCP."""
        last = self._safe
        while last < self._sent and now - self.unanswered[last + 1].sent_at >= RESEND_MS:
            last += 1
        return self._take_through(last, now)

    def _take_through(self, last: int, now: int) -> bytes:
        first, self._safe = self._safe + 1, last
        return b"".join([self._frame(number, now) for number in range(first, last + 1)])

    def _frame(self, number: int, now: int) -> bytes:
        request = self.unanswered[number]
        frame = wire.up(request.kind, request.body, number, self._key)
        if (age := now - request.made_at) < _AT_ONCE_MS:
            return frame
        resend = Resend(request=frame, age_ms=min(age, 2**32 - 1))
        return wire.up(Up.RESEND, resend.SerializeToString(), 0, self._key)


MAX_ORDER_REF = 2**31 - 1

_NOT_COUNTED = frozenset({ErrorNo.INVALID_ORDER_REF, ErrorNo.INVALID_ORDER_GROUP_ID})


class OrderRefs:
    def __init__(self) -> None:
        self.highest: dict[int, int] = {}
        """By group: the highest that the server has told or that this client has used."""
        self._bits = self._mark = 0
        self._spare: Iterator[int] | None = None

    def set_rule(self, bits: int, mark: int) -> None:
        if not (0 <= bits <= 16 and 0 <= mark < 1 << bits):
            raise ValueError(f"{mark} in {bits} bits: use at most 16 bits, and a number that fits")
        self._bits, self._mark = bits, mark

    def next(self, group: int, used: Callable[[], set[int]]) -> int:
        highest = self.highest.get(group, 0)
        if group:
            return highest + 1
        if (ref := (highest >> self._bits) + 1 << self._bits | self._mark) <= MAX_ORDER_REF:
            return ref
        if self._spare is None:
            taken, step = used(), 1 << self._bits
            refs = range(MAX_ORDER_REF + 1 - 2 * step + self._mark, 0, -step)
            self._spare = (ref for ref in refs if ref not in taken)
        return next(self._spare)

    def note(self, group: int, ref: int) -> None:
        if ref > self.highest.get(group, 0):
            self.highest[group] = ref

    def hear(self, group: int, ref: int, error_no: int, servers: int, is_latest: bool) -> None:
        """`is_latest`: it answers this client's latest request, so nothing higher is under way."""
        if error_no != ErrorNo.INVALID_GROUP_ORDER_REF:
            if error_no not in _NOT_COUNTED:
                self.note(group, ref)
        elif is_latest:
            self.highest[group] = servers
        else:
            self.note(group, servers)
