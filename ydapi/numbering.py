"""Order references, by order group."""

from collections.abc import Callable, Iterator

from ydproto.errors import ErrorNo

MAX_ORDER_REF = 2**31 - 1

_NOT_COUNTED = frozenset({ErrorNo.INVALID_ORDER_REF, ErrorNo.INVALID_ORDER_GROUP_ID})


class Numbering:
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
