"""The audit log: one JSON line for everything that the exchange took in, and for every match.

Prices here are in yuan, times in ms since 17:00, and enumerations are their integers.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from ydproto.errors import SetupError


class _Line(msgspec.Struct, tag_field="event", gc=False):
    pass


class Order(_Line, tag="order"):
    account: str
    instrument: str
    price: float
    volume: int
    direction: int
    offset: int
    hedge: int
    type: int
    local_id: int
    seat: str
    node: str
    epoch: int
    sys_id: int  # 0 if it was rejected
    error_no: int
    status: int  # after matching, as is `traded`
    traded: int
    trades: int  # how many trade lines follow
    reports: int  # the seat's count, with this order's ORDER report and its own TRADE reports
    time: int
    trading_day: int = 0


class Trade(_Line, tag="trade"):
    instrument: str
    price: float
    volume: int
    trade_id: int
    buy: int  # a sys_id; 0 for the market's anonymous order
    sell: int
    buy_report: int  # the number of the TRADE report on the buyer's seat; 0 if anonymous
    sell_report: int
    time: int


class Cancel(_Line, tag="cancel"):
    local_id: int
    seat: str
    node: str
    epoch: int
    sys_id: int  # 0 if it was refused
    error_no: int
    reports: int  # the seat's count, with the report that answers this cancel
    time: int
    trading_day: int = 0


class Logon(_Line, tag="logon"):
    seat: str
    node: str
    epoch: int
    after_report: int
    reports: int  # the seat's count
    time: int


class Phase(_Line, tag="phase"):
    phase: int
    trades: int
    time: int


class Tick(_Line, tag="tick"):
    instrument: str
    last: float | None
    bid: float | None
    ask: float | None
    bid_volume: int
    ask_volume: int
    volume: int
    trades: int
    time: int


Cause = Order | Cancel | Logon | Phase | Tick
Event = Cause | Trade

_ENCODER = msgspec.json.Encoder()
_DECODER: msgspec.json.Decoder[Event] = msgspec.json.Decoder(Event)


def encode(events: Iterable[Event]) -> bytes:
    return _ENCODER.encode_lines(events)


def read(path: Path) -> Iterator[Event]:
    """The log's events in order. It may be growing: a half-written last line is left out."""
    for event, _ in read_with_ends(path):
        yield event


def read_with_ends(path: Path) -> Iterator[tuple[Event, int]]:
    """Each event, with the offset at which its line ends."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise SetupError(
            f"Cannot read the exchange's audit log {path}: {error.strerror}.\n"
            "Check the path; ydctl init creates the file."
        ) from None
    with file:
        end = 0
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n"):
                return
            try:
                event = _DECODER.decode(line)
            except (ValueError, RecursionError) as error:
                raise SetupError(
                    f"Line {number} of {path} is not an audit event: {error}.\n"
                    "Restore the file, or start afresh with ydctl init in a new folder."
                ) from None
            end += len(line)
            yield event, end


def trades_after(cause: Cause) -> int:
    """How many trade lines belong to this line."""
    return 0 if isinstance(cause, Cancel | Logon) else cause.trades
