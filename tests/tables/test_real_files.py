import pytest

from ydops.tables.instruments import load_instruments
from ydops.tables.ticks import read_ticks
from ydproto.units import RATE_SCALE, SCALE

CTP = "instruments/localctp_instrument.csv"
FEES = "instruments/openctp_fees_20250312.csv"
PERCENT = RATE_SCALE // 100


def load(data, *names):
    loaded = load_instruments([data / name for name in names])
    return {instrument.id: instrument for instrument in loaded.instruments}, loaded.notes


def test_a_ctp_instrument_query_gives_its_futures(data):
    futures, notes = load(data, CTP)
    assert notes[0] == (
        "localctp_instrument.csv: 789 futures; "
        "skipped 3 rows that are not futures (2 spreads, 1 option)"
    )
    crude = futures["sc2506"]
    assert (crude.multiple, crude.tick, crude.max_market_volume) == (1000, SCALE // 10, 30)


def test_the_fee_workbook_and_its_csv_agree(data):
    futures, _ = load(data, FEES)
    assert futures == load(data, FEES.replace(".csv", ".xls"))[0]
    assert (len(futures), futures["IF2503"].open_fee.by_money) == (789, 24_000_000)


@pytest.mark.parametrize(("names", "margin"), [((CTP, FEES), 7), ((FEES, CTP), 16)])
def test_the_later_of_two_real_tables_sets_the_margin(data, names, margin):
    futures, _ = load(data, *names)
    rebar = futures["rb2505"]
    assert (len(futures), rebar.long_margin.by_money) == (790, margin * PERCENT)
    assert (rebar.max_limit_volume, rebar.open_fee.by_money) == (500, 101_000_000)


def test_start_of_day_tables_and_a_recording_merge(data, save):
    header = (data / "preday/headers/t_InstrumentCommissionRate.csv").read_text()
    futures, _ = load(
        data,
        "preday/future_instrument.csv",
        "preday/future_depthmarketdata.csv",
        "preday/future_marginrate.csv",
        save(header + "rb,1,9999,00000000,0.0001,0,0.0001,0,0,2\n"),
        "ticks/SHFE_ru1901_20181009_night.csv.gz",
    )
    rebar = futures["rb1810"]
    assert len(futures) == 517
    assert (rebar.pre_settlement, rebar.upper_limit) == (3565 * SCALE, 3814 * SCALE)
    assert (rebar.long_margin.by_money, rebar.close_today_fee.by_volume) == (9 * PERCENT, 2 * SCALE)
    assert not futures["IC1805"].HasField("upper_limit")
    assert futures["ru1901"].lower_limit == 11445 * SCALE


@pytest.mark.parametrize(
    ("name", "count", "last"),
    [
        ("SHFE_ru1901_20181009_night.csv.gz", 8779, 12615),
        ("CZCE_AP101_20200803.csv.gz", 8079, 7300),
        ("CFFEX_IF1609_20160812.csv.gz", 12060, 3261.8),
        ("DCE_a2401_20231023.csv", 45, 4903),
        ("DCE_i2401_20231023.csv", 39, 829.5),
        ("DCE_c2401_20231023.csv", 37, 2509),
        ("DCE_bb2401_20231023.csv", 1, 400),
    ],
)
def test_every_exchanges_recording_loads(data, name, count, last):
    ticks = read_ticks(data / "ticks" / name)
    assert (len(ticks), ticks[-1].last / SCALE) == (count, last)
    assert {tick.instrument for tick in ticks} == {name.split("_")[1]}
