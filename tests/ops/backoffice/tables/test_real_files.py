from collections import Counter

import pytest

from ydops.backoffice.tables import layouts
from ydops.backoffice.tables.loading import load_instruments, read_inputs, read_tables
from ydops.backoffice.tables.prices import read_settlement_files, read_ticks
from ydproto.errors import SetupError
from ydproto.units import RATE_SCALE, SCALE

CTP = "instruments/localctp_instrument.csv"
FEES = "instruments/openctp_fees_20250312.csv"
PERCENT = RATE_SCALE // 100


def load(data, *names):
    loaded = load_instruments([data / name for name in names])
    return {instrument.id: instrument for instrument in loaded.instruments}, loaded.notes


def test_a_ctp_instrument_query_gives_its_futures(data):
    futures, notes = load(data, CTP)
    assert notes[0] == "localctp_instrument.csv: 789 futures, 1 option, 2 spreads"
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
    assert (len(futures), rebar.long_margin.by_money) == (794, margin * PERCENT)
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


def test_the_whole_start_of_day_folder_loads_and_every_row_is_accounted_for(data):
    files = sorted(path for path in (data / "preday").rglob("*") if path.is_file())
    inputs = read_inputs([*files, data / "instruments/wondertrader/holidays.json"], None, [])
    notes = dict(note.split(": ", 1) for note in inputs.notes)
    assert notes["future_instrument.csv"].split("; ") == [
        "517 futures, 622 options, 771 spreads",
        "skipped 36 rows of spreads that do not name two different legs (first at line 1143)",
        "skipped 14 rows of spreads with a leg that no file defines (first at line 1162)",
        "skipped 15 rows of EFP contracts, which are not traded here (first at line 1962)",
    ]
    assert notes["holidays.json"] == "265 holidays"
    assert Counter(each.kind for each in inputs.instruments)[1] == 622 + 160
    named = {each.id: each for each in inputs.instruments}
    put, spread = named["SR901P5900"], named["SPD AP805&AP811"]
    assert (put.underlying, put.delivery_year, put.delivery_month) == (named["SR901"].ref, 2019, 1)
    assert not put.HasField("short_margin")
    assert (spread.upper_limit, spread.HasField("lower_limit")) == (874 * SCALE, False)
    assert (named["rb1810"].single_side_margin, named["m1809"].single_side_margin) == (True, False)


def test_the_exchanges_option_file_gives_options_and_their_underlying(data):
    named, _ = load(data, "preday/reff030416.txt")
    call, fund = named["10000969"], named["510050"]
    assert (len(named), call.underlying, call.margin_method) == (161, fund.ref, 2)
    assert (call.multiple, call.strike, call.pre_settlement) == (10185, 2_553_000, 228_000)
    assert (call.tick, call.expire_date, call.max_limit_volume) == (100, 20180328, 30)
    assert (call.stock_margin.base, call.stock_margin.lower_boundary) == (12 * PERCENT, 7 * PERCENT)
    assert (fund.name, fund.exchange, fund.pre_close) == ("50ETF", "SSE", 2_781_000)


def test_each_of_ctps_twelve_tables_is_known_by_its_header(data):
    files = sorted((data / "preday/headers").iterdir())
    kinds = {path.stem: each.layout for path, each in zip(files, read_tables(files), strict=True)}
    assert {name: kind for name, kind in kinds.items() if kind is not layouts.INSTRUMENTS} == {
        "t_Investor": layouts.INVESTORS,
        "t_InvestorAccount": layouts.INVESTOR_ACCOUNTS,
        "t_InvestorPositionDtl": layouts.POSITIONS,
        "t_Product": layouts.PRODUCTS,
        "t_TradingAccount": layouts.FUNDS,
        "t_TradingCode": layouts.TRADING_CODES,
    }


HELD = [
    "position in rb2505 long 7 lots at 3,000 for 880001 alone",
    "position in m2505 short 22 lots at 2,800 for 880002 alone",
]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("positions-total.csv", HELD),
        ("positions-two-columns.csv", HELD),
        ("rates-one-client.csv", ["margin of rb2505 15% for 880001 alone"]),
        ("rates-by-product.csv", ["margin of all of rb 15% for 880001 alone"]),
        ("rates-percent-heading.csv", ["margin of all of rb 15% for 880001 alone"]),
        (
            "fees-in-words.csv",
            [
                "fee of rb2505 0.0001 of turnover for all accounts",
                "fee of m2505 1.50 a lot for all accounts",
            ],
        ),
    ],
)
def test_the_files_of_a_brokers_staff_change_what_they_mean(data, name, changes):
    folder = data / "broker-files"
    files, ticks = [folder / "instruments.csv", folder / name], [folder / "ticks-minimal.csv"]
    inputs = read_inputs(files, folder / "accounts.csv", ticks)
    accounts = [(each.id, each.name, each.balance // SCALE) for each in inputs.accounts]
    assert accounts == [("880001", "客户甲", 100_000), ("880002", "客户乙", 200_000)]
    assert [each.split(": ")[1] for each in inputs.changes if each.startswith(name)] == changes


def test_the_staffs_misspelt_rates_are_refused_and_both_their_price_files_count(data):
    folder = data / "broker-files"
    with pytest.raises(SetupError, match=r"ByMony: .* Rename it to LongMarginRatioByMoney"):
        read_tables([folder / "rates-misspelt.csv"])
    prices, _ = read_settlement_files(sorted(folder.glob("settlement-*")))
    assert prices == {"m2505": 2703 * SCALE, "rb2505": 3013 * SCALE}
