"""What the tests send to the exchange, and how they read its reports. Prices are in yuan."""

from ydproto.enums import Direction, OrderStatus, OrderType
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.exchange_pb2 import SeatLogon, SeatRequests, SetPhase, ToExchange
from ydproto.generated.seat_pb2 import Report, SeatCancel, SeatOrder, SeatRequest
from ydproto.units import to_float, to_units

INSTRUMENTS = [
    Instrument(id="rb2505", tick=to_units(1)),
    Instrument(
        id="IF2503",
        tick=to_units(0.2),
        min_limit_volume=2,
        max_limit_volume=20,
        max_market_volume=10,
        pre_settlement=to_units(3900),
        upper_limit=to_units(4290),
        lower_limit=to_units(3510),
    ),
]


def order(local_id, direction, price, volume=1, type=OrderType.LIMIT, instrument="rb2505"):
    return SeatRequest(
        order=SeatOrder(
            local_id=local_id,
            account="trader1",
            instrument=instrument,
            direction=direction,
            hedge=1,
            type=type,
            price=to_units(price),
            volume=volume,
        )
    )


def buy(local_id, *args, **kwargs):
    return order(local_id, Direction.BUY, *args, **kwargs)


def sell(local_id, *args, **kwargs):
    return order(local_id, Direction.SELL, *args, **kwargs)


def cancel(local_id):
    return SeatRequest(cancel=SeatCancel(local_id=local_id))


def requests(*items):
    return ToExchange(requests=SeatRequests(requests=items)).SerializeToString()


def logon(seat, after=0, node="a", epoch=1):
    message = SeatLogon(seat=seat, after_report=after, node=node, epoch=epoch)
    return ToExchange(logon=message).SerializeToString()


def phase(value):
    return ToExchange(set_phase=SetPhase(phase=value)).SerializeToString()


def story(reports):
    return [_words(report) for report in reports]


def _words(report):
    if report.kind == Report.TRADE:
        return f"{report.local_id} trades {report.volume} at {to_float(report.price):g}"
    if report.kind == Report.CANCEL_REFUSED:
        return f"{report.local_id} not cancelled {report.error_no}"
    return f"{report.local_id} {OrderStatus(report.status).name} {report.error_no or report.volume}"
