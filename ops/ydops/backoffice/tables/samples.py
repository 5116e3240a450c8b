"""Made-up instruments, for a cluster that is given no files."""

from decimal import Decimal
from typing import NamedTuple

from ydops.backoffice.tables.names import USE_TODAY_POSITION, exchange_refs
from ydproto.enums import Hedge, OptionsType, PositionDirection
from ydproto.generated import day_pb2
from ydproto.units import RATE_SCALE, SCALE, to_units


class _Sample(NamedTuple):
    id: str
    name: str
    exchange: str
    multiple: int
    tick: str
    pre_settlement: int
    margin_percent: int
    fee_per_million: int
    fee_per_lot: int
    max_volume: int


_SAMPLES = (
    _Sample("rb2505", "Rebar 2505", "SHFE", 10, "1", 3200, 10, 100, 0, 500),
    _Sample("cu2505", "Copper 2505", "SHFE", 5, "10", 78000, 12, 50, 0, 500),
    _Sample("m2505", "Soybean meal 2505", "DCE", 10, "1", 2900, 10, 0, 2, 1000),
    _Sample("i2505", "Iron ore 2505", "DCE", 100, "0.5", 780, 15, 100, 0, 1000),
    _Sample("SR505", "White sugar 505", "CZCE", 10, "1", 5900, 10, 0, 3, 1000),
    _Sample("IF2506", "CSI 300 index 2506", "CFFEX", 300, "0.2", 3900, 12, 23, 0, 20),
    _Sample("m2509", "Soybean meal 2509", "DCE", 10, "1", 3000, 10, 0, 2, 1000),
)
_MEAL, _LATER_MEAL = 2, 6
_OPTIONS = ((OptionsType.CALL, 2900, 60), (OptionsType.PUT, 2900, 60), (OptionsType.CALL, 3000, 25))
_CALENDAR_SPREAD, _STRADDLE = 2, 7


def sample_instruments() -> list[day_pb2.Instrument]:
    """The sample futures, then the options, then a spread."""
    futures = [_instrument(ref, sample) for ref, sample in enumerate(_SAMPLES)]
    meal, later = futures[_MEAL], futures[_LATER_MEAL]
    options = [_option(ref, meal, *terms) for ref, terms in enumerate(_OPTIONS, len(futures))]
    return [*futures, *options, _spread(len(futures) + len(options), meal, later)]


def sample_facts() -> list[day_pb2.Fact]:
    """Combinations of the sample instruments."""
    long, short = PositionDirection.LONG, PositionDirection.SHORT
    call, put = len(_SAMPLES), len(_SAMPLES) + 1
    combinations = (
        ("m2505,-m2509", _CALENDAR_SPREAD, (_MEAL, long), (_LATER_MEAL, short)),
        ("-m2505-C-2900,-m2505-P-2900", _STRADDLE, (call, short), (put, short)),
    )
    return [
        day_pb2.Fact(
            combination=day_pb2.Combination(
                ref=ref, id=name, type=kind, left=_leg(*left), right=_leg(*right), priority=ref
            )
        )
        for ref, (name, kind, left, right) in enumerate(combinations)
    ]


def _leg(instrument: int, direction: int) -> day_pb2.Combination.Leg:
    return day_pb2.Combination.Leg(
        instrument=instrument, direction=direction, hedge=Hedge.SPECULATION
    )


def _derived(ref: int, name: str, product: str, future: day_pb2.Instrument) -> day_pb2.Instrument:
    derived = day_pb2.Instrument()
    derived.CopyFrom(future)
    derived.ref, derived.id, derived.name, derived.product = ref, name, name, product
    derived.ClearField("long_margin")
    derived.ClearField("short_margin")
    return derived


def _option(
    ref: int, future: day_pb2.Instrument, kind: OptionsType, strike: int, price: int
) -> day_pb2.Instrument:
    option = _derived(ref, f"{future.id}-{kind.name[0]}-{strike}", f"{future.product}_o", future)
    option.kind, option.options_type = day_pb2.Instrument.OPTION, kind
    option.strike, option.underlying = strike * SCALE, future.ref
    option.tick = option.lower_limit = SCALE // 2
    option.pre_settlement = price * SCALE
    option.upper_limit = option.pre_settlement + future.upper_limit - future.pre_settlement
    return option


def _spread(ref: int, near: day_pb2.Instrument, far: day_pb2.Instrument) -> day_pb2.Instrument:
    spread = _derived(ref, f"SP {near.id}&{far.id}", f"SP {near.product}&{far.product}", near)
    spread.kind = day_pb2.Instrument.SPREAD
    spread.legs.extend([near.ref, far.ref])
    spread.pre_settlement = near.pre_settlement - far.pre_settlement
    spread.upper_limit = near.upper_limit - far.lower_limit
    spread.lower_limit = near.lower_limit - far.upper_limit
    return spread


def _instrument(ref: int, sample: _Sample) -> day_pb2.Instrument:
    tick = to_units(Decimal(sample.tick))
    price = sample.pre_settlement * SCALE
    band = price // 10 // tick * tick
    margin = day_pb2.Rate(by_money=sample.margin_percent * RATE_SCALE // 100)
    fee = day_pb2.Rate(
        by_money=sample.fee_per_million * RATE_SCALE // 10**6, by_volume=sample.fee_per_lot * SCALE
    )
    return day_pb2.Instrument(
        ref=ref,
        id=sample.id,
        name=sample.name,
        product=sample.id.rstrip("0123456789"),
        exchange=sample.exchange,
        exchange_ref=exchange_refs([sample.exchange])[sample.exchange],
        delivery_year=2025,
        delivery_month=int(sample.id[-2:]),
        multiple=sample.multiple,
        tick=tick,
        min_limit_volume=1,
        max_limit_volume=sample.max_volume,
        min_market_volume=1,
        max_market_volume=sample.max_volume,
        pre_settlement=price,
        upper_limit=price + band,
        lower_limit=price - band,
        use_today_position=sample.exchange in USE_TODAY_POSITION,
        long_margin=margin,
        short_margin=margin,
        open_fee=fee,
        close_fee=fee,
        close_today_fee=fee,
    )
