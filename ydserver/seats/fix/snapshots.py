"""Market data: a subscription for each instrument, and a tick from each snapshot."""

from collections.abc import Sequence

from ydproto.generated.seat_pb2 import Tick
from ydserver.seats.fix.codec import Fields, Message
from ydserver.seats.fix.options import Options, extra
from ydserver.seats.fix.tags import Tag

_BID, _OFFER, _TRADE, _HIGH, _LOW, _VWAP, _VOLUME, _OPEN_INTEREST = "012789BC"
_WANTED = (_BID, _OFFER, _TRADE, _VOLUME)
_MAX_SIZE = 2**48


def watched(instruments: Sequence[str], options: Options) -> dict[str, str]:
    """Instruments by their symbols."""
    if options.market_data is not True:
        instruments = sorted(set(instruments) & set(options.market_data or ()))
    return {symbol: id for id in instruments if (symbol := options.symbol(id))}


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
        *extra(options.tags.market_data),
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
