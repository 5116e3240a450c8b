"""What a client is given at its first login, before any notification."""

from collections.abc import Iterable, Iterator
from functools import cache
from importlib.metadata import version

from ydcluster.config import Trading
from ydproto import wire
from ydproto.generated.client_pb2 import StaticData
from ydproto.generated.day_pb2 import Fact, Parameter
from ydproto.wire import Down
from ydserver.trading.apply.facts import as_told
from ydserver.trading.state import Day

COMPLETE = wire.down(Down.STATIC_DATA, StaticData(complete=True))


@cache
def _version() -> str:
    return version("yd-oms")


def parameters(settings: Trading, udp_port: int, xtcp_port: int) -> list[Parameter]:
    values = {
        "ServerVersion": _version(),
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


def own_frames(day: Day, account: int) -> bytes:
    return wire.down_in_parts(Down.STATIC_DATA, _facts(day.traders[account].facts))


def _facts(facts: Iterable[Fact]) -> Iterator[bytes]:
    told = (fact for fact in map(as_told, facts) if fact is not None)
    return (StaticData(facts=[fact]).SerializeToString() for fact in told)
