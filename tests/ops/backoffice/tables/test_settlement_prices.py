"""Settlement prices, in made-up files with the layouts of the exchanges' daily reports."""

import pytest

from ydops.backoffice.tables.prices import read_settlement_files
from ydops.backoffice.tables.samples import sample_instruments
from ydproto.errors import SetupError
from ydproto.units import SCALE

REPORTS = {
    "a unit in the heading": ("合约代码,结算价(元/吨)\nrb2505,3013", {"rb2505": 3013}),
    "DCE": (
        "大连商品交易所 日行情\n商品名称\t合约名称\t前结算价\t结算价\t成交量\n"
        "豆粕\tm2505\t2,800\t2,703\t9\n豆粕小计\t\t\t\t9\n总计\t\t\t\t9\n"
        "说明：\n(1) 价格：元/吨，鸡蛋为元/500千克",
        {"m2505": 2703},
    ),
    "DCE by month, lined up with tabs": (
        "商品名称\t\t交割月份\t前结算价\t\t结算价\t涨跌\n豆一\t2505\t\t4,100\t4,120\t\t20",
        {"a2505": 4120},
    ),
    "DCE's parameters": (
        "品种,合约代码,结算价,开仓手续费,短线开仓手续费,手续费收取方式,投机买保证金率\n"
        "豆粕,m2505,2703,1.5,1.5,绝对值,7%",
        {"m2505": 2703},
    ),
    "CZCE": (
        "\t\t\t郑州商品交易所期权每日行情表(2025-03-12)\n"
        "合约代码|昨结算  |今结算  |涨跌1|成交量(手)|成交额(万元)|DELTA|隐含波动率|交割结算价\n"
        "SR505 |5,900.00|5,912.00|12.00|1,200|7,094.40|||\n"
        "SR505C7000|0.50|0.00|-0.50|0|0.00|0.0001|14.2|\n小计 | | | |1,200|7,094.40|||\n"
        "SR合计||||1,200",
        {"SR505": 5912, "SR505C7000": 0},
    ),
    "CFFEX": (
        "合约代码,今开盘,持仓变化,今收盘,今结算,前结算,涨跌1,Delta\n"
        "IF2503   ,3700,5,3712.2,3710.4,3700,12.2,--\n小计,,5,,,,,\nIO2503-C-4500,,0,0,0,0.2,0,0\n"
        "IC2503,,0,0,0,0,0,--\n合计,0,5,0,0,0,0,0",
        {"IF2503": 3710.4, "IO2503-C-4500": 0},
    ),
    "SHFE in sections": (
        "交割月份,前结算,结算参考价,涨跌1,成交手\n商品名称:铜,,,,\n2505,78000,78120,5,3\n小计,,,,3\n"
        "商品名称:螺纹钢\n2505,3000,3013,9,4\n总计,,,,7\n注：1、报价单位,元/吨",
        {"cu2505": 78120, "rb2505": 3013},
    ),
    "SHFE in JSON": (
        '{"o_curinstrument": [{"PRODUCTID": "au_f  ", "PRODUCTGROUPID": "au",'
        '"DELIVERYMONTH": "2506", "SETTLEMENTPRICE": 680.12}, {"PRODUCTID": "au_f", '
        '"DELIVERYMONTH": "小计", "SETTLEMENTPRICE": ""}],'
        '"o_curproduct": [{"PRODUCTID": "au_f"}]}',
        {"au2506": 680.12},
    ),
    "GFEX": (
        "商品名称,交割月份,前结算价,结算价\n工业硅,2505,10000,10025\n工业硅小计,,,",
        {"si2505": 10025},
    ),
    "GFEX in JSON": (
        '{"code": "0", "data": [{"variety": "碳酸锂", "varietyOrder": "lc", "delivMonth": "2505",'
        '"lastClear": 1, "clearPrice": 75000}, {"variety": "总计", "clearPrice": null}]}',
        {"lc2505": 75000},
    ),
    "ticks, whose 0 is no price before the close": (
        "InstrumentID,UpdateTime,SettlementPrice\nm2505-C-2900,14:59:59,0\nm2505-C-3000,15:10:00,0",
        {"m2505-C-3000": 0},
    ),
}


@pytest.fixture
def read(save):
    return lambda *tables, **more: read_settlement_files(
        [save(table.encode("gbk"), f"{n}.txt") for n, table in enumerate(tables, 1)], **more
    )


@pytest.mark.parametrize("report", REPORTS)
def test_an_exchanges_report_gives_its_prices(read, report):
    table, expected = REPORTS[report]
    assert {name: price / SCALE for name, price in read(table)[0].items()} == expected


@pytest.mark.parametrize(
    ("cell", "is_warned_of"), [("2025-03-12", True), ("20250313", False), ("", False), ("?", False)]
)
def test_a_column_that_names_another_day_is_warned_of(read, cell, is_warned_of):
    _, [note] = read(f"交易日,合约,结算价\n{cell},m2505,2703", day=20250313)
    assert ("WARNING: it is dated 20250312" in note) == is_warned_of


def test_all_files_count_and_each_gets_a_note(read):
    prices, notes = read(
        "日行情 查询日期：20250312\n合约,结算价\nm2505,2703\nzz2505,1",
        "Symbol,Settle,Mood,MarginRatio\nrb2505,3013,calm,7%\nm2505,2703",
        instruments=sample_instruments(),
        day=20250313,
    )
    assert (prices["m2505"], prices["rb2505"]) == (2703 * SCALE, 3013 * SCALE)
    assert [note.split("; ") for note in notes] == [
        [
            "1.txt: 1 settlement price",
            "skipped 1 of instruments not listed here, as zz2505",
            "WARNING: it is dated 20250312, but the trading day is 20250313",
        ],
        [
            "2.txt: 2 settlement prices",
            "its rates are not read here: ydctl day open loads rates",
            "ignored the columns 'Mood'",
        ],
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("合约,结算价\nm2505,2704", r"'2704' for m2505 differs from .*1\.txt, line 2"),
        ("合约,结算价\nrb2505,1\nrb2505,2", "differs from line 2"),
        ("合约,结算价\nRB2505,3013", "'RB2505' is not defined, but rb2505 is"),
        ("合约,结算价\nrb2505,0", "no row has a settlement price"),
        ("合约,结算价(美元)\nrb2505,1", r"Not understood: '结算价\(美元\)'"),
        ("客户号,合约,结算价\n007,rb2505,3013", "might say whose each row is"),
        ("交割月份,结算价\n2505,3013", "is of no product"),
    ],
)
def test_a_doubtful_price_is_refused(read, table, message):
    with pytest.raises(SetupError, match=message):
        read("合约,结算价\nm2505,2703", table, instruments=sample_instruments())
