"""Market data: a subscription for each instrument, and a tick from each snapshot."""

import math
from collections import deque
from collections.abc import Sequence

from ydproto.generated.seat_pb2 import Tick
from ydserver.seats.fix.codec import Fields, Message, Tag
from ydserver.seats.fix.options import Options, extra_fields
from ydserver.seats.seat import Logon

_BID, _OFFER, _TRADE, _HIGH, _LOW, _VWAP, _VOLUME, _OPEN_INTEREST = "012789BC"
_WANTED = (_BID, _OFFER, _TRADE, _VOLUME)
_MAX_SIZE = 2**48


class Subscriptions:
    """One session's subscriptions. Instruments in use go first, and the seat waits for them."""

    def __init__(self, logon: Logon, options: Options) -> None:
        self._options = options
        self.instruments = self._wanted(logon.instruments)
        """Instrument IDs by symbol."""
        in_use = set(logon.in_use)
        self._awaited = {symbol for symbol, id in self.instruments.items() if id in in_use}
        self._first = frozenset(self._awaited)
        self._unsent = deque(sorted(self.instruments, key=lambda it: it not in self._first))
        self._symbols: dict[str, str] = {}
        """The awaited symbols by MDReqID."""
        self._timeout = options.snapshot_timeout
        self._asked_at = math.inf

    def _wanted(self, ids: Sequence[str]) -> dict[str, str]:
        options = self._options
        if options.market_data is not True:
            ids = sorted(set(ids) & set(options.market_data or ()))
        return {symbol: id for id in ids if (symbol := options.symbol(id))}

    def add(self, ids: Sequence[str]) -> None:
        """Subscribes to instruments that have been listed since the logon."""
        self.instruments.update(new := self._wanted(ids))
        self._unsent.extend(new)

    def next_symbol(self, is_open: bool) -> str | None:
        is_due = self._unsent and (is_open or self._unsent[0] in self._first)
        return self._unsent[0] if is_due else None

    def sent(self, request_id: str, now: float) -> None:
        if (symbol := self._unsent.popleft()) in self._awaited:
            self._symbols[request_id], self._asked_at = symbol, now

    def answered(self, symbol: str) -> None:
        self._awaited.discard(symbol)

    def refused(self, request_id: str) -> None:
        self._awaited.discard(self._symbols.get(request_id, ""))

    def give_up(self) -> None:
        """Stops subscribing and waiting, because the venue takes no subscriptions."""
        self._unsent.clear()
        self._awaited.clear()

    def is_awaiting(self, now: float) -> bool:
        """True while prices are awaited. It times out: a venue without a price need not answer."""
        return bool(self._awaited) and now - self._asked_at < self._timeout


def subscription(symbol: str, request_id: str, options: Options) -> Fields:
    return [
        (Tag.MD_REQ_ID, request_id),
        (Tag.SUBSCRIPTION_TYPE, "1"),
        (Tag.MARKET_DEPTH, "1"),
        (Tag.MD_UPDATE_TYPE, "0"),
        (Tag.NO_MD_ENTRY_TYPES, len(_WANTED)),
        *((Tag.MD_ENTRY_TYPE, kind) for kind in _WANTED),
        (Tag.NO_RELATED_SYM, "1"),
        (Tag.SYMBOL, symbol),
        *extra_fields(options.tags.market_data),
    ]


def tick(instrument: str, snapshot: Message) -> Tick:
    tick = Tick(instrument=instrument, time=snapshot.time_of_day())
    for entry in snapshot.group(Tag.NO_MD_ENTRIES, Tag.MD_ENTRY_TYPE):
        kind = entry.text(Tag.MD_ENTRY_TYPE)
        size = entry.lots(Tag.MD_ENTRY_SIZE, _MAX_SIZE) if Tag.MD_ENTRY_SIZE in entry else 0
        if kind == _VOLUME:
            tick.volume = size
        elif kind == _OPEN_INTEREST:
            tick.open_interest = size
        elif Tag.MD_ENTRY_PX in entry and (price := entry.price(Tag.MD_ENTRY_PX)) > 0:
            _take_price(tick, kind, price, size)  # 0 means none, and would fire every stop-loss
    return tick


def _take_price(tick: Tick, kind: str, price: int, size: int) -> None:
    if kind == _BID and (not tick.HasField("bid") or price > tick.bid):
        tick.bid, tick.bid_volume = price, size
    elif kind == _OFFER and (not tick.HasField("ask") or price < tick.ask):
        tick.ask, tick.ask_volume = price, size
    elif kind == _TRADE:
        tick.last = price
    elif kind == _HIGH:
        tick.high = price
    elif kind == _LOW:
        tick.low = price
    elif kind == _VWAP:
        tick.average = price
