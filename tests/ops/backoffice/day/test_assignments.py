"""Reading the exchanges' assignments."""

import pytest

from tests.ops.backoffice.day.expiring import on_the_last_day
from tests.server.day import CALL, HIGHER_CALL, PUT, from_yesterday
from ydops.backoffice.day.assignments import read_assignments
from ydproto.enums import PositionDirection
from ydproto.errors import SetupError

LONG, SHORT = PositionDirection
SECTION = """\
                                       行权明细  Exercise Statement
-------------------------------------------------------------------------------------------
|成交日期|投资单元|交易所|交易编码|品种|合约|投/保|买/卖|是否行权|行权数量\
|行权价格|行权金额|行权盈亏|行权手续费|资金账号|
|Date|InvestUnit|Exchange|TradingCode|Product|Instrument|S/H|B/S|Exercise/Abandon|Volume Exercised\
|Exercise Price|Amount Exercised|Exercise P/L|Exercise Fee|AccountID|
-------------------------------------------------------------------------------------------
|20250312|ann|大商所|01234567|豆粕期权|m2505-C-2900|投机  |   卖|期权执行|     2\
|2900.000|58000.00|0.00|2.00|ann|
|20250312|ann|大商所|01234567|豆粕期权|m2505-P-2900|投机  |买   |期权放弃|     1\
|2900.000|29000.00|0.00|0.00|ann|
-------------------------------------------------------------------------------------------
|共   2条|   |      |        |        |            |      |     |        |     3|        \
|87000.00|0.00|2.00|   |
-------------------------------------------------------------------------------------------
能源中心---INE  上期所---SHFE   中金所---CFFEX  大商所---DCE   郑商所---CZCE
投机---Speculation  套保---Hedge  套利---Arbitrage
"""
ENGLISH = """\
Date,AccountID,Exchange,Instrument,S/H,B/S,Exercise/Abandon,Volume Exercised,Exercise Fee
2025-03-12,ann,DCE,m2505-C-2900,Speculation,Sell,Exercise,2,2.00
2025-03-12,ann,DCE,m2505-P-2900,Speculation,Buy,Abandon,1,0
"""
PLAIN = "account,instrument,lots\n"


@pytest.fixture(scope="module")
def day():
    hedged = [from_yesterday(HIGHER_CALL, 1, SHORT) for _ in range(2)]
    hedged[1].position.hedge = 3
    put = from_yesterday(PUT, 1, SHORT)
    put.position.hedge = 3
    positions = from_yesterday(CALL, 3, SHORT), from_yesterday(PUT, 1), put, *hedged
    return on_the_last_day(*positions, of=[CALL, PUT]).state.day


@pytest.fixture
def read(day, tmp_path):
    def read(*texts, encoding="utf-8"):
        paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding)
        found, notes = read_assignments(paths + paths[:1], day)
        rows = [
            (it.instrument, it.direction, it.hedge, it.volume, it.abandoned) for it in found.rows
        ]
        return rows, [note.partition(": ")[2] for note in notes]

    return read


@pytest.mark.parametrize(
    ("text", "encoding"), [(SECTION, "gbk"), (SECTION, "utf-8"), (ENGLISH, "utf-8-sig")]
)
def test_ctps_section_is_read_in_chinese_and_in_english(read, text, encoding):
    rows, notes = read(text, encoding=encoding)
    assert rows == [(CALL, SHORT, 1, 2, False), (PUT, LONG, 1, 1, True)]
    assert notes[0].startswith("2 lots assigned, 0 lots exercised and 1 lot abandoned, in 1 acc")


def test_three_columns_are_enough_and_all_files_count(read):
    rows, _ = read(PLAIN + "ann,m2505-C-2900,1", "客户号,合约,履约数量\nann,m2505-P-2900,1")
    assert rows == [(CALL, SHORT, 1, 1, False), (PUT, SHORT, 3, 1, False)]


@pytest.mark.parametrize("text", ["", "\ufeff\n", PLAIN, "\n".join(SECTION.splitlines()[:5])])
def test_an_empty_file_means_that_nobody_is_assigned(read, text):
    assert read(text) == ([], ["nobody is assigned"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "cat,m2505-C-2900,1", "line 2, column account: 'cat' is not an account"),
        (PLAIN + "bob,m2505-C-2900,1", "line 2: the row takes 1 short lot.* account bob holds 0"),
        (PLAIN + "ann,m2505-C-2900,2\n" * 2, "line 3: the row takes 4 short lots.* holds 3"),
        (PLAIN + "ann,m2505-C-9999,1", "'m2505-C-9999' is not an instrument"),
        (PLAIN + "ann,m2505,1", "m2505, which is no option"),
        (PLAIN + "ann,m2505-C-2900,1.5", "column lots: '1.5'"),
        (PLAIN + "ann,m2505-C-2900,-1", "column lots: '-1'"),
        (PLAIN + "ann,m2505-C-2900,", "column lots: the value is missing"),
        (PLAIN + "ann,m2505-C-3000,1", "held under several"),
        (ENGLISH.replace("-12", "-11"), "is not the day that is being settled"),
        (ENGLISH.replace(",Exercise,", ",Perhaps,"), "Write exercise or abandon"),
        (SECTION.replace("2900.000", "2950.000"), "is not the strike of m2505-C-2900, 2900"),
        ("instrument,lots\nm2505-C-2900,1", "account"),
        ("account,instrument,lots,买或卖\nann,m2505-C-2900,1,买", "column 买或卖"),
        ("account,InstrumentID,Direction,Position\nann,m2505-C-2900,short,3", "VolumeExercised"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_with_its_line(read, text, message):
    with pytest.raises(SetupError, match=message):
        read(text)
