"""A restart: the audit log's requests are carried out again, and must come out the same."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path

from ydops.exchange import audit
from ydops.exchange.market import Market
from ydops.tables.ticks import TickRow
from ydproto.errors import SetupError
from ydproto.generated.exchange_pb2 import SeatLogon, SetPhase
from ydproto.generated.seat_pb2 import SeatOrder
from ydproto.units import to_units


def replay(path: Path, market: Market) -> Iterator[int]:
    """Brings a new market up to date, yielding the length of the log that it has used so far.

    A last request that lacks some of its trade lines is left out: answers wait for all of them.
    Whole requests from the same write stay, as if the process had died just after that write.
    """
    entry: list[audit.Event] = []
    for number, (event, end) in enumerate(audit.read_with_ends(path), 1):
        entry.append(event)
        cause = entry[0]
        if isinstance(cause, audit.Trade) or (
            event is not cause and not isinstance(event, audit.Trade)
        ):
            raise _mismatch(path, number)
        if len(entry) <= audit.trades_after(cause):
            continue
        try:
            for _ in _repeat(market, cause):
                pass
        except (KeyError, ValueError):
            raise _mismatch(path, number + 1 - len(entry)) from None
        if market.events != entry:
            raise _mismatch(path, number + 1 - len(entry))
        market.events.clear()
        entry.clear()
        yield end


def _repeat(market: Market, cause: audit.Cause) -> Iterable[None]:
    match cause:
        case audit.Order():
            return market.insert(market.seats[cause.seat], _request(cause), cause.time)
        case audit.Phase():
            return market.set_phase(SetPhase.Phase.ValueType(cause.phase), cause.time)
        case audit.Tick():
            return market.follow(_row(cause), cause.time)
        case audit.Cancel():
            market.cancel(market.seats[cause.seat], cause.local_id, cause.trading_day, cause.time)
        case audit.Logon():
            logon = SeatLogon(
                seat=cause.seat, node=cause.node, epoch=cause.epoch, after_report=cause.after_report
            )
            market.log_on(logon, cause.time)
    return ()


def _request(line: audit.Order) -> SeatOrder:
    return SeatOrder(
        local_id=line.local_id,
        account=line.account,
        instrument=line.instrument,
        direction=line.direction,
        offset=line.offset,
        hedge=line.hedge,
        type=line.type,
        price=_units(line.price),
        volume=line.volume,
        trading_day=line.trading_day,
    )


def _row(line: audit.Tick) -> TickRow:
    last, bid, ask = (p if p is None else _units(p) for p in (line.last, line.bid, line.ask))
    return TickRow(
        instrument=line.instrument,
        time=line.time,
        last=last,
        bid=bid,
        ask=ask,
        pre_settlement=None,
        upper_limit=None,
        lower_limit=None,
        bid_volume=line.bid_volume,
        ask_volume=line.ask_volume,
        volume=line.volume,
    )


def _units(price: float) -> int:
    """Gives back the same float for any price that the wire can carry, however absurd."""
    return max(-(2**63), min(to_units(Decimal(price)), 2**63 - 1))


def _mismatch(path: Path, line: int) -> SetupError:
    return SetupError(
        f"Line {line} of {path} does not follow from the lines before it: "
        "the log or the instrument list was changed.\n"
        "Restore them, or start afresh with ydctl init in a new folder."
    )
