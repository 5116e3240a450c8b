"""What a client is given at its first login, before any notification."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version

from ydcluster.config import Trading
from ydproto import wire
from ydproto.generated.client_pb2 import Snapshot, StaticData
from ydproto.generated.day_pb2 import Fact, Parameter
from ydproto.wire import Down, short_id
from ydserver.trading.apply.facts import as_told
from ydserver.trading.notices import order_body, quote_body
from ydserver.trading.state import Day

_SNAPSHOT_PART = 16 * 1024


def parameters(settings: Trading, udp_port: int, xtcp_port: int) -> list[Parameter]:
    values = {
        "ServerVersion": version("yd-oms"),
        "UDPTradingPort": udp_port,
        "XTCPTradingPort": xtcp_port,
        "MissingOrderGap": round(settings.missing_order_gap * 1000),
        "MinSelectConnectionGap": round(settings.min_select_connection_gap * 1000),
        "MaxSelectConnectionGap": round(settings.max_select_connection_gap * 1000),
        "ConnectionMode": 2,
        "TradingSegmentDetail": "yes",
    }
    return [Parameter(name=name, target="System", value=str(it)) for name, it in values.items()]


def shared_frames(day: Day) -> bytes:
    return wire.down_in_parts(Down.STATIC_DATA, _facts(day.facts))


def own_frames(day: Day, account: int, with_snapshot: bool) -> bytes:
    parts = list(_facts(day.traders[account].facts))
    snapshot = _snapshot(day, account).SerializeToString() if with_snapshot else b""
    # Each part has a frame of its own, since a later value of a field would replace an earlier one.
    frames = [wire.down_in_parts(Down.STATIC_DATA, parts)] + [
        wire.down(Down.STATIC_DATA, StaticData(snapshot=snapshot[start : start + _SNAPSHOT_PART]))
        for start in range(0, len(snapshot), _SNAPSHOT_PART)
    ]
    return b"".join([*frames, wire.down(Down.STATIC_DATA, StaticData(complete=True))])


def _facts(facts: Iterable[Fact]) -> Iterator[bytes]:
    told = (fact for fact in map(as_told, facts) if fact is not None)
    return (StaticData(facts=[fact]).SerializeToString() for fact in told)


def _snapshot(day: Day, account: int) -> Snapshot:
    trader = day.traders[account]
    orders = list(trader.live.values())
    quotes = (
        day.quotes[local_id] for local_id in dict.fromkeys(o.quote for o in orders if o.quote)
    )
    return Snapshot(
        books=trader.ledger.snapshot([order.held for order in orders if order.held is not None]),
        orders=[order_body(order, 0, short_id(order.sys_id)) for order in orders],
        quotes=[quote_body(it, 0, 0, short_id(it.sys_id)) for it in quotes if not it.waiting],
        held=[day.held.by_id[held_id][1] for held_id in sorted(day.held.of_account[account])],
    )
