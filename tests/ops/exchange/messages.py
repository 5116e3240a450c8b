"""What the tests send to the exchange, and how they read its reports. Prices are in yuan."""

from ydproto.enums import Direction, OrderStatus, OrderType
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.exchange_pb2 import (
    MarketControl,
    SeatLogon,
    SeatRequests,
    SetPhase,
    ToExchange,
)
from ydproto.generated.seat_pb2 import Report, SeatCancel, SeatOrder, SeatQuote, SeatRequest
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


def _future(name, exchange, tick=1, **terms):
    terms = {key: to_units(price) for key, price in terms.items()}
    product = name.rstrip("0123456789")
    return Instrument(
        id=name, exchange=exchange, product=product, tick=to_units(tick), multiple=10, **terms
    )


def _spread(name, *legs):
    kind = Instrument.SPREAD
    return Instrument(id=name, exchange="DCE", product="SP", tick=to_units(1), kind=kind, legs=legs)


INSTRUMENTS += [
    _future("c1", "DCE", lower_limit=480, upper_limit=520, pre_settlement=500),
    _future("c2", "DCE", lower_limit=490, upper_limit=530, pre_settlement=510),
    _future("y1", "DCE", tick=2),
    _future("cu1", "SHFE"),
    _future("IH1", "CFFEX"),
    _spread("c1&c2", 2, 3),
    _spread("y1&c1", 4, 2),
    _spread("c2&c1", 3, 2),
    Instrument(id="call", exchange="DCE", tick=to_units(0.5), kind=Instrument.OPTION),
    Instrument(id="put", exchange="DCE", tick=to_units(0.5), kind=Instrument.OPTION),
    Instrument(id="510050", exchange="SSE", kind=Instrument.UNDERLYING),
]
for ref, each in enumerate(INSTRUMENTS):
    each.ref = ref


def order(local_id, direction, price, volume=1, type=OrderType.LIMIT, instrument="rb2505", **more):
    more["trigger_price"] = to_units(more.get("trigger_price", 0))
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
            **more,
        )
    )


def buy(local_id, *args, **kwargs):
    return order(local_id, Direction.BUY, *args, **kwargs)


def sell(local_id, *args, **kwargs):
    return order(local_id, Direction.SELL, *args, **kwargs)


def cancel(local_id, **more):
    return SeatRequest(cancel=SeatCancel(local_id=local_id, **more))


def quote(local_id, instrument, bid, ask, volumes=(1, 1), **more):
    sides = {}
    for direction, (name, price) in enumerate({"bid": bid, "ask": ask}.items()):
        if volume := volumes[direction]:
            number = local_id + len(sides)
            sides[name] = order(number, direction, price, volume, instrument=instrument).order
    return SeatRequest(quote=SeatQuote(local_id=local_id, **sides, **more))


def control(**fields):
    return ToExchange(control=MarketControl(**fields)).SerializeToString()


def requests(*items):
    return ToExchange(requests=SeatRequests(requests=items)).SerializeToString()


def logon(seat, after=0, node="a", epoch=1, after_tick=None):
    message = SeatLogon(seat=seat, after_report=after, node=node, epoch=epoch)
    if after_tick is not None:
        message.after_tick = after_tick
    return ToExchange(logon=message).SerializeToString()


def phase(value):
    return ToExchange(set_phase=SetPhase(phase=value)).SerializeToString()


def story(reports):
    return [_words(report) for report in reports]


def _words(report):
    if report.kind == Report.TRADE:
        what = f"{report.volume} {report.instrument}".strip()
        return f"{report.local_id} trades {what} at {to_float(report.price):g}"
    if report.kind == Report.QUOTE:
        return f"{report.local_id} quote {report.error_no or 'accepted'}"
    if report.kind == Report.CANCEL_REFUSED:
        return f"{report.local_id} not cancelled {report.error_no}"
    status = OrderStatus(report.status).name + " triggered" * report.triggered
    return f"{report.local_id} {status} {report.error_no or report.volume}"
