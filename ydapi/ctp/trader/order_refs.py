"""A program's OrderRef, and how it travels in an order's `order_ref` and `user_ref`.

The flow keeps both numbers, so any later session can give the very text back. `order_ref` holds
the lowest nine digits. `user_ref` holds these bits, from the highest:

    2   the mark, binary 10
    12  the padding: the widths to which zeros, spaces in front and spaces behind fill it
    10  the digits above the lowest nine
    8   a detail: an order's spelling, or the references of a quote's sides
"""

import re
from typing import Final, NamedTuple

from ydapi.ctp.errors import CtpError, Refusal

WIDTH: Final = 12

_FORM: Final = re.compile(r"( *)([0-9]+)( *)")
_BILLION: Final = 10**9
_MARK: Final = -(2**31)


class OrderRef(NamedTuple):
    """A reference's number and its padding. A width of 0 means no padding of that kind."""

    number: int
    zeros_to: int = 0
    spaces_to: int = 0
    trailing_to: int = 0

    @property
    def text(self) -> str:
        return str(self.number).zfill(self.zeros_to).rjust(self.spaces_to).ljust(self.trailing_to)


def parse(text: str) -> OrderRef | None:
    """The reference in a text, or None if that is not up to 12 digits and padding."""
    if len(text) > WIDTH or not (match := _FORM.fullmatch(text)):
        return None
    before, digits, after = match.groups()
    zeros_to = len(digits) if digits[0] == "0" else 0
    spaces_to = len(before + digits) if before else 0
    return OrderRef(int(digits), zeros_to, spaces_to, len(text) if after else 0)


def pack(ref: OrderRef, detail: int) -> tuple[int, int]:
    """The `order_ref` and `user_ref` that carry a reference and 8 more bits."""
    high, low = divmod(ref.number, _BILLION)
    padding = ref.zeros_to << 8 | ref.spaces_to << 4 | ref.trailing_to
    return low, _MARK + (padding << 18 | high << 8 | detail)


def unpack(order_ref: int, user_ref: int) -> tuple[OrderRef, int] | None:
    """What `pack` was given, or None if no CTP program chose these numbers."""
    bits = user_ref - _MARK
    widths, high = (bits >> 26, bits >> 22 & 15, bits >> 18 & 15), bits >> 8 & 1023
    if max(widths) > WIDTH or high > 999 or not 0 <= order_ref < _BILLION:
        return None
    return OrderRef(high * _BILLION + order_ref, *widths), bits & 255


def sides_detail(quote: OrderRef, bid: OrderRef | None, ask: OrderRef | None) -> int:
    """A quote's detail: each side's distance from the quote's own reference, where that fits."""

    def distance(side: OrderRef | None) -> int:
        fits = side and abs(side.number - quote.number) <= 7
        if side and fits and quote._replace(number=side.number).text == side.text:
            return side.number - quote.number + 8
        return 0

    return distance(bid) << 4 | distance(ask)


def side_ref(quote: OrderRef, detail: int, is_bid: bool) -> OrderRef | None:
    """The reference that `sides_detail` has kept for one side, if it could."""
    distance = detail >> 4 if is_bid else detail & 15
    number = quote.number + distance - 8
    return quote._replace(number=number) if distance and 0 <= number < 10**WIDTH else None


class Series:
    """One session's references of one kind, which must rise."""

    def __init__(self, repeat: CtpError) -> None:
        self._repeat = repeat
        self._highest = -1

    def check(self, text: str) -> OrderRef:
        """The reference in a request; the next one, if it is blank. Raises Refusal."""
        ref = parse(text if text.strip() else f"{max(self._highest, 0) + 1:>{WIDTH}}")
        if ref is None:
            raise Refusal(CtpError.BAD_FIELD, "a reference must be up to 12 digits")
        if ref.number <= self._highest:
            raise Refusal(self._repeat, f"the reference must be above {self._highest}")
        return ref

    def use(self, ref: OrderRef) -> None:
        self._highest = max(self._highest, ref.number)
