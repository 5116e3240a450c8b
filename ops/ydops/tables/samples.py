"""Made-up futures, for a cluster that is given no files."""

from decimal import Decimal
from typing import NamedTuple

from ydops.tables.exchanges import USE_TODAY_POSITION, exchange_refs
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
)


def sample_instruments() -> list[day_pb2.Instrument]:
    return [_instrument(ref, sample) for ref, sample in enumerate(_SAMPLES)]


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
