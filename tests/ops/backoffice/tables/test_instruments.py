import pytest

from ydops.backoffice.tables import loading
from ydops.backoffice.tables.loading import load_instruments
from ydops.backoffice.tables.samples import sample_instruments
from ydproto.errors import SetupError
from ydproto.units import MAX_VOLUME, RATE_SCALE, SCALE

HEADER = "InstrumentID,ExchangeID,VolumeMultiple,PriceTick"
REBAR = f"{HEADER}\nrb2505,SHFE,10,1\nrb2510,SHFE,10,1\n"
PERCENT = RATE_SCALE // 100


@pytest.fixture
def load(save):
    return lambda *tables: load_instruments(
        [save(table, f"{number}.csv") for number, table in enumerate(tables, 1)]
    )


def test_four_typed_columns_make_a_future_with_cautious_defaults(load):
    loaded = load(f"{HEADER}\n000001,sse,1,0.01\n")
    [future] = loaded.instruments
    assert (future.id, future.exchange, future.multiple, future.tick) == ("000001", "SSE", 1, 10000)
    assert (future.min_limit_volume, future.max_limit_volume) == (1, MAX_VOLUME)
    assert future.long_margin.by_money == future.short_margin.by_money == RATE_SCALE
    assert (future.open_fee.by_money, future.open_fee.by_volume) == (0, 0)
    assert not future.HasField("upper_limit")
    assert loaded.notes == [
        "1.csv: 1 future",
        "no margin rate for 000001: margin is 100% of the contract's value",
        "no fee rate for 000001: no fee is charged",
    ]


def test_an_exchange_keeps_its_number_whatever_else_is_loaded(load):
    loaded = load(f"{HEADER}\nx1,LME,1,1\nsc1,INE,1,1\nm1,DCE,1,1\nrb1,SHFE,1,1\n")
    assert [(i.ref, i.exchange_ref, i.use_today_position) for i in loaded.instruments] == [
        (0, 8, False),
        (1, 4, True),
        (2, 1, False),
        (3, 0, True),
    ]
    assert loaded.notes[1].startswith("LME is not a known exchange")


def test_a_later_file_wins_but_its_absent_values_override_nothing(load):
    header = "InstrumentID,InstrumentName,PreSettlementPrice,UpperLimitPrice,LowerLimitPrice\n"
    loaded = load(REBAR, header + "rb2505,a,3200,3500,2900", header + "rb2505,b,3210,0,N/A")
    rebar = loaded.instruments[0]
    assert (rebar.name, rebar.pre_settlement) == ("b", 3210 * SCALE)
    assert (rebar.upper_limit, rebar.lower_limit) == (3500 * SCALE, 2900 * SCALE)


def test_a_contracts_margin_beats_its_products_and_may_come_before_its_definition(load):
    margins = "InstrumentID,HedgeFlag,MarginRatio\nrb2505,1,9%\nrb,1,7%\nrb2510,3,5%\ncu,1,8%\n"
    loaded = load(margins, REBAR)
    assert [i.short_margin.by_money for i in loaded.instruments] == [9 * PERCENT, 7 * PERCENT]
    assert loaded.notes[0] == (
        "1.csv: rates for 2 futures; skipped 1 row for instruments that no file defines (line 5)"
    )
    [hedging] = [fact.margin_rate for fact in loaded.facts]
    assert (hedging.scope.instrument, hedging.hedge, hedging.is_exchange) == ("rb2510", 3, True)


def test_a_table_of_products_gives_what_their_contracts_leave_out(load):
    products = "ProductID,ExchangeID,VolumeMultiple,PriceTick,MaxLimitOrderVolume\nrb,SHFE,10,1,500"
    contracts = "InstrumentID,ExchangeID,ProductID,MaxLimitOrderVolume\nrb1,SHFE,rb,20\nrb2,SHFE,rb"
    loaded = load(contracts, products)
    assert [(i.multiple, i.max_limit_volume) for i in loaded.instruments] == [(10, 20), (10, 500)]


def test_options_and_spreads_are_known_by_their_ids_alone(load):
    rows = "m2505-P-2900,DCE,10,0.5\nSP m2505&m2509,DCE,0,1\nm2505,DCE,10,1\nm2509,DCE,10,1"
    prices = "InstrumentID,UpperLimitPrice,LowerLimitPrice\nSP m2505&m2509,-5,-300"
    put, spread, *_ = load(f"{HEADER}\n{rows}", prices).instruments
    assert (put.kind, put.options_type, put.strike) == (put.OPTION, 2, 2900 * SCALE)
    assert (put.underlying, put.product, put.HasField("short_margin")) == (2, "m_o", False)
    assert (spread.kind, spread.legs, spread.multiple) == (spread.SPREAD, [2, 3], 10)
    assert (spread.upper_limit, spread.lower_limit) == (-5 * SCALE, -300 * SCALE)


def test_an_index_option_brings_its_index_which_a_price_table_can_price(load):
    option = f"{HEADER},UnderlyingInstrID,MarginRatio\nIO2509-C-3300,CFFEX,100,0.2,IO2509,12%"
    assert "no PreClosePrice for 000300" in load(option).notes[-1]
    call, index = load(option, "InstrumentID,PreClosePrice\n000300,3927.23").instruments
    assert (call.margin_method, call.european, call.underlying) == (1, True, index.ref)
    assert (index.id, index.kind, index.pre_settlement) == ("000300", index.UNDERLYING, 3927230000)


def test_what_cannot_be_traded_is_counted_and_explained_without_being_judged(load):
    rows = "m1,DCE,10,1,1\nSP m1&m5,DCE,x,1,3\nm2505-C-3000,DCE,10,1,2\nefp,DCE,-1,0,5"
    assert load(f"{HEADER},ProductClass\n{rows}").notes[0].split("; ") == [
        "1.csv: 1 future",
        "skipped 1 row of spreads with a leg that no file defines (line 3)",
        "skipped 1 row of options on a future that no file defines (line 4)",
        "skipped 1 row of EFP contracts, which are not traded here (line 5)",
    ]


@pytest.mark.parametrize(
    "date",
    [
        *("20250515", "2025-05-15", "2025/5/15", "2025.05.15", "2025年5月15日", "20250515.0"),
        *("2025-05-15 00:00:00", "15/05/2025", "5/15/2025", "15-May-25", '"May 15, 2025"'),
    ],
)
def test_a_date_may_be_spelt_in_many_ways(load, date):
    [sugar] = load(f"{HEADER},ExpireDate\nSR505,CZCE,10,1,{date}").instruments
    assert (sugar.expire_date, sugar.delivery_year, sugar.delivery_month) == (20250515, 2025, 5)


def test_a_date_that_reads_two_ways_needs_another_that_shows_the_order(load):
    table = f"{HEADER},ExpireDate\na1,DCE,10,1,03/04/2025\n"
    with pytest.raises(SetupError, match=r"line 2, column ExpireDate: .* day or the month first"):
        load(table)
    assert load(table + "a2,DCE,10,1,30/04/2025").instruments[0].expire_date == 20250403


def test_a_size_cap_of_zero_is_no_cap(load):
    loaded = load(f"{HEADER},MaxLimitOrderVolume,MaxMarketOrderVolume\nm1,DCE,10,1,500,0")
    assert [(i.max_limit_volume, i.max_market_volume) for i in loaded.instruments] == [
        (500, MAX_VOLUME)
    ]


def test_a_recording_gives_its_last_prices(load):
    ticks = "InstrumentID,UpdateTime,UpperLimitPrice\nrb2505,14:59:59,3500\nrb2505,21:00:00,3520"
    assert load(REBAR, ticks).instruments[0].upper_limit == 3520 * SCALE


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a1,DCE,10,NaN", "line 2, column PriceTick: 'NaN' is not a number"),
        ("a1,DCE,10,0", "column PriceTick: '0' is zero"),
        ("a1,DCE,10,1%", "column PriceTick: '1%' is not a number"),
        ("a1,DCE,10,0.0000015", "has more than 6 decimals"),
        ("a1,DCE,10,1e10", "above the limit of 1,000,000,000"),
        ("a1,DCE,10,1e999999999", "is not a number"),
        ("a1,DCE,-10,1", "column VolumeMultiple: '-10' is negative"),
        ("a1,DCE,2.5,1", "is not a whole number"),
        ("a1,DCE,10", "column PriceTick: no file gives this for the future a1"),
        ("a1,,10,1", "column ExchangeID: no file gives this for the future a1"),
        (",DCE,10,1", "names no instrument"),
        ("#a1,DCE,10,1", "looks commented out"),
        ("豆" * 11 + ",DCE,10,1", "longer than 31 bytes"),
        ("a\t1,DCE,10,1", "cannot be printed"),
        ("a1,DCE,10,1,7", "'7' is above the limit of 1. Write 7% as 0.07"),
        ("a1,DCE,10,1,,110,90", "column LowerLimit: '110' is above 90"),
        ("a1,DCE,1000000,1,,1,1e9", "yuan a lot"),
        ("a1,DCE,10,1,0.01,,,maybe", "column IsRelative: 'maybe' is not understood"),
        ("a1,DCE,10,1\na1,DCE,10,2", "line 3, column PriceTick: '2' differs from line 2"),
        ("", "no instrument is defined"),
    ],
)
def test_a_wrong_value_is_refused_where_it_stands(load, row, message):
    with pytest.raises(SetupError) as caught:
        load(f"{HEADER},MarginRatio,LowerLimit,UpperLimit,IsRelative\n{row}\n")
    assert message in str(caught.value)


def test_limits_that_cross_between_two_files_name_both(load):
    with pytest.raises(SetupError, match=r"3\.csv, line 2.*above 3000 .*2\.csv, line 2"):
        load(REBAR, "Symbol,UpperLimit\nrb2505,3000", "Symbol,LowerLimit\nrb2505,3100")


def test_a_table_of_something_else_is_not_passed_over(load):
    with pytest.raises(SetupError, match=r"2\.csv: no column holds"):
        load(REBAR, "InstrumentID,Colour\nrb2505,3")


def test_too_many_futures_are_refused(load, monkeypatch):
    monkeypatch.setattr(loading, "MAX_INSTRUMENTS", 1)
    with pytest.raises(SetupError, match="2 instruments are more than the limit of 1"):
        load(REBAR)


def test_the_samples_span_four_exchanges_with_limits_on_the_tick():
    samples = sample_instruments()
    rebar = samples[0]
    assert (rebar.id, rebar.multiple, rebar.tick) == ("rb2505", 10, SCALE)
    assert (rebar.pre_settlement, rebar.long_margin.by_money) == (3200 * SCALE, 10 * PERCENT)
    assert {i.exchange for i in samples} == {"SHFE", "DCE", "CZCE", "CFFEX"}
    for ref, sample in enumerate(samples[:7]):
        assert sample.ref == ref
        assert sample.upper_limit * 10 == sample.pre_settlement * 11
        assert sample.upper_limit % sample.tick == sample.lower_limit % sample.tick == 0
