"""Tables as a broker's staff write them: units, words, totals, and columns of their own."""

import pytest

from ydops.backoffice.tables.loading import Loaded, at_level, load, read_inputs, read_tables
from ydproto.errors import SetupError
from ydproto.units import RATE_SCALE, SCALE

ACCOUNTS = "资金账号,密码,期初权益,客户组\n880001,p,100,vip\n880002,q,200,\n"
MARKET = (
    "InstrumentID,ExchangeID,VolumeMultiple,PriceTick,PreSettlementPrice,MarginRatio\n"
    "rb2505,SHFE,10,1,3000,0.10\nm2505,DCE,10,1,2800,0.10\nm2505-C-2900,DCE,10,0.5,,\n"
)


@pytest.fixture
def next_day(save):
    """Loads tables on top of two accounts and three instruments, as `day open` does."""
    carried = load(read_tables([save(ACCOUNTS, "a.csv"), save(MARKET, "m.csv")]), Loaded())

    def next_day(*tables, after=carried):
        paths = [save(table, f"{number}.csv") for number, table in enumerate(tables, 1)]
        return load(read_tables(paths), Loaded(after.instruments, after.accounts, after.facts))

    return next_day


@pytest.fixture
def refusal(next_day):
    def refusal(table):
        with pytest.raises(SetupError, match=r"1\.csv") as caught:
            next_day(table)
        return str(caught.value)

    return refusal


def held(loaded):
    return [
        (fact.account, lots.instrument, lots.direction, lots.volume, lots.open_price // SCALE)
        for fact in loaded.facts
        if (lots := fact.position).volume
    ]


@pytest.mark.parametrize(
    "table",
    [
        "客户号,合约代码,多头保证金率,空头保证金率\n880001,rb2505,0.15,0.15",
        "客户编号,合约,买保证金比例(%),卖保证金比例（％）\n880001,rb2505,15,15%",
        "Client No.,Contract,Margin %\n880001,rb2505,15",
        "客户号,合约,保证金率\n,,(%)\n880001,rb2505,15",
        "customer_id,symbol,margin_pct\n880001,rb2505,15",
        "投资者账号,品种,合约,保证金\n880001,螺纹钢,rb2505,百分之十五",
        "资金账户;合约代码;交易保证金率\n880001;rb2505;15,0 %\n注：自3月12日起执行",
    ],
)
def test_one_clients_rate_is_that_clients_alone(next_day, table):
    loaded = next_day(table)
    [fact] = loaded.facts
    assert (fact.HasField("account"), fact.account) == (True, 0)
    assert fact.margin_rate.long.by_money == fact.margin_rate.short.by_money == 15 * 10**10
    assert loaded.changes == ["1.csv: margin of rb2505 15% for 880001 alone"]


@pytest.mark.parametrize(
    ("table", "change"),
    [
        ("资金账号,品种,保证金比例\n880001,rb,15%", "all of rb 15% for 880001 alone"),
        ("资金账号,品种名称,保证金率(%)\n880001,螺纹钢,15", "all of rb 15% for 880001 alone"),
        ("客户号,品种,合约,保证金率\n880001,rb,,15%", "all of rb 15% for 880001 alone"),
        ("客户组,品种,保证金率\nvip,rb,12%", "all of rb 12% for the group vip"),
        ("InvestorRange,InvestorID,Symbol,Margin\n2,vip,m,12%", "all of m 12% for the group vip"),
        ("客户号,客户组,合约,保证金(元/手)\n,,rb2505,4000", "rb2505 4,000 a lot for all accounts"),
    ],
)
def test_a_rate_may_be_for_a_product_or_a_group(next_day, table, change):
    loaded = next_day(table)
    assert loaded.changes == [f"1.csv: margin of {change}"]
    assert [fact.group for fact in loaded.facts] == ["vip" * ("vip" in change)]


def test_a_group_may_be_empty_but_not_misspelt(next_day, refusal):
    assert "no account is in the group new" in next_day("组别,品种,保证金率\nnew,rb,12%").notes[-1]
    assert "'VIP' is not defined, but vip is" in refusal("组别,品种,保证金率\nVIP,rb,12%")


@pytest.mark.parametrize(
    ("heading", "cell", "per_million", "per_lot"),
    [
        *(("开仓手续费", cell, 100, 0) for cell in ("万分之1", "万分之一", "万1", "0.01%", "0.1‰")),
        *(("OpenFee", cell, 100, 0) for cell in ("1bp", "1‱", "1%%", "1/10000", "0.0001")),
        ("手续费", "成交金额的万分之零点五", 50, 0),
        *(("开仓手续费", cell, 0, 1.5) for cell in ("1.5", "1.5元", "1.5 元/手", "每手1.5元")),
        ("开仓手续费率", "1.5元/手", 0, 1.5),
        ("开仓手续费(万分之)", "0.23", 23, 0),
        ("手续费率(‰)", "0.05", 50, 0),
        ("Commission (CNY/lot)", "3", 0, 3),
        ("开仓手续费(元/手),开仓手续费(万分之)", "3,1", 100, 3),
        ("开仓手续费", "万分之1+0.5元", 100, 0.5),
        ("开仓手续费", "免", 0, 0),
    ],
)
def test_a_fee_in_words_replaces_the_whole_fee(next_day, heading, cell, per_million, per_lot):
    before = next_day("Symbol,OpenRatioByMoney,OpenRatioByVolume\nrb2505,0.009,9")
    fee = next_day(f"合约,{heading}\nrb2505,{cell}", after=before).instruments[0].open_fee
    assert (fee.by_money, fee.by_volume) == (per_million * RATE_SCALE // 10**6, per_lot * SCALE)


def test_a_titles_units_hold_for_the_rates(next_day):
    assert next_day("费率表（单位：%，万分之）\n品种,保证金率,开仓手续费\nm,12,1").changes == [
        "1.csv: open fee of m2505 0.0001 of turnover for all accounts",
        "1.csv: exchange's margin of m2505 12% (was 10%)",
    ]


def test_a_numbered_row_is_no_footnote(next_day):
    assert next_day("名称,节假日\n1、元旦,2026-01-01\n注：周末休市,不再另行通知").changes == [
        "1.csv: parameter Holidays 2026 20260101"
    ]


def test_a_fee_for_closing_today_beats_the_general_one(next_day):
    assert next_day("品种,手续费(元/手),平今手续费率\nm,2,万分之3").changes == [
        "1.csv: open fee of m2505 2 a lot for all accounts",
        "1.csv: close fee of m2505 2 a lot for all accounts",
        "1.csv: close-today fee of m2505 0.0003 of turnover for all accounts",
    ]


@pytest.mark.parametrize(
    ("heading", "cell", "fix"),
    [
        ("保证金", "12", "may mean 12% or 12 yuan a lot. Write 12% or 12元/手"),
        ("保证金率", "12", "Write 7% as 0.07"),
        ("保证金率(%)", "0.15", "may mean 0.15% or 15%"),
        ("手续费", "3", "Write 万分之3 or 3元/手"),
        ("开仓手续费率", "0.5", "Write 万分之0.5 or 0.5元/手"),
        ("开仓手续费", "0.0001", "Write 0.0001元/手 or 0.01%"),
        ("开仓手续费", "2元/吨", "being in 元/吨"),
        ("开仓手续费(万)", "1", "being in 万"),
        ("开仓手续费", "1+2元", "a part that has no unit"),
        ("昨结算(%)", "3000", "being in %"),
    ],
)
def test_a_cell_with_two_meanings_stops_with_its_line_and_the_fix(refusal, heading, cell, fix):
    message = refusal(f"合约,{heading}\nrb2505,{cell}")
    assert f"line 2, column {heading}: '{cell}'" in message
    assert fix in message


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("Symbol,LongMarginRatioByMony\nrb2505,0.2", "Rename it to LongMarginRatioByMoney"),
        ("合约,保证金率,公司加收\nrb2505,0.2,0.02", "column 公司加收: a table"),
        ("Symbol,Margin,FeeOnTurnover\nrb2505,0.2,0.0001", "might hold a rate"),
        ("合约,保证金率,extra\nrb2505,0.2,2%", "might hold a rate"),
        ("合约,保证金率,\nrb2505,0.2,2%", "the row has 3 cells"),
        ("合约,,保证金率\nrb2505,2%,0.2", "column 2: a table"),
        ("资金账号,余额,保证金率\n880001,1,0.2", "might hold a rate"),
        ("资金账号,品种,保证金比列\n880001,rb,0.2", "'保证金比列' (is it 保证金比"),
        ("合约,保证金率,客户简称\nrb2505,0.2,甲", "might say whose each row is"),
        ("SubAcct,ProductID,OpenLimit\nx,rb,1", "might say whose each row is"),
        ("资金账号,客户号,合约,保证金率\n,880001,rb2505,0.2", "column 客户号: a table"),
        ("合约,保证金率,平今\nrb2505,0.2,3", "might hold a rate. Rename it to 平今费"),
        ("Acount,Symbol,MarginRatio\n9,rb2505,0.2", "whose each row is. Rename it to account"),
        ("Name,Symbol,MarginRatio\n880001,rb2505,0.2", "it has 880001"),
        ("编号,合约,保证金率\n880001,rb2505,0.2", "it has 880001, so it might say"),
        ("对象,交易权限\nrb2505,不能交易", "under the heading InstrumentID"),
        ("InvestorRange,InvestorID,Symbol,Margin\n1,880001,rb,12%", "but the row names 880001"),
    ],
)
def test_a_column_that_might_hold_a_rate_or_an_owner_stops_the_load(refusal, table, message):
    assert message in refusal(table)


@pytest.mark.parametrize("account", ["880001.0", '"880,001"', "880 001", "8.80001E+05", "8.8E+05"])
def test_an_account_that_a_spreadsheet_made_a_number_is_not_skipped(refusal, account):
    assert "line 2, column 客户号" in refusal(f"客户号,合约,买持仓\n{account},rb2505,7")


def test_rates_under_a_header_of_two_rows_do_not_pass_for_lots(refusal):
    assert "two rows" in refusal(",,保证金率(%),\n客户号,合约,多头,空头\n880001,rb2505,15,15")


def test_an_account_in_a_merged_cell_holds_for_each_of_its_rows(next_day, save_workbook):
    rows = [["客户号", "品种", "保证金率"], ["880001", "rb", 0.15], ["", "m", 0.15]]
    book = save_workbook({"费率": rows}, merged="A2:A3").read_bytes()
    assert next_day(book).changes[0].endswith("all of rb, all of m 15% for 880001 alone")


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (
            "资金账号,品种,保证金率\n880001,rb,15%\n,m,15%",
            "line 3 names no account, so it is for all",
        ),
        (
            "资金账号,上日结存,当日结存\n880001,1,2",
            "balances are read from 上日结存, not from 当日结存",
        ),
        ("account,balance,settled\n880001,1,no", "it was exported before its day was settled"),
    ],
)
def test_a_reading_that_may_not_be_meant_is_warned_of(next_day, table, warning):
    assert f"WARNING: {warning}" in next_day(table).notes[0]


@pytest.mark.parametrize(
    ("heading", "above"), [("客户号", "880001"), ("Client", "880001"), ("客户组", "vip")]
)
@pytest.mark.parametrize(("what", "value"), [("保证金率", "15%"), ("持仓限额", "500")])
def test_an_empty_owner_below_a_named_one_does_not_pass_for_everybody(
    next_day, refusal, heading, above, what, value
):
    header, named = f"{heading},品种,{what}", f"{above},rb,{value}"
    said = refusal(f"{header}\n{named}\n,m,{value}")
    assert f"line 3, column {heading}" in said and "Write * or 全部 for everybody" in said
    for rows in (f"{named}\n全部,m,{value}", f",m,{value}\n{named}"):
        loaded = next_day(f"{header}\n{rows}")
        assert any(each.endswith("for all accounts") for each in loaded.changes)
        assert "names no account" not in loaded.notes[0]


@pytest.mark.parametrize("product", ["", "全部"])
def test_a_clients_rate_that_names_no_product_is_not_skipped(refusal, product):
    said = refusal(f"品种,客户号,保证金率\nrb,880001,15%\n{product},880002,16%")
    assert "line 3, column 品种" in said and "names no product" in said


def test_a_limit_or_a_risk_rule_may_be_a_groups(next_day):
    loaded = next_day("客户组,品种,持仓限额\nvip,rb,500手", "group,RiskType,IntValue1\nvip,12,9")
    assert [fact.group for fact in loaded.facts] == ["vip", "vip"]


def test_a_day_below_level_3_has_no_delivery_fee(next_day):
    loaded = next_day("品种,交割手续费,行权手续费(元/手)\nm,4,1")
    assert loaded.facts[0].fee_rate.delivery.by_volume == 4 * SCALE
    [older] = (fact.fee_rate for fact in at_level(loaded, 2).facts)
    assert (older.HasField("delivery"), older.exercise.by_volume) == (False, SCALE)


def test_any_other_column_is_named_with_the_likely_one(next_day):
    loaded = next_day(
        "Symbol,PreSettlement,UpperLimitPrise,Duration,振幅(%)\nrb2505,3001,3300,x,2",
        "客户号,客户经理,合约,多空,手数,保证金\n880001,王,rb2505,多,1,3000",
    )
    assert loaded.notes[0].endswith(
        "'UpperLimitPrise' (is it UpperLimitPrice?), 'Duration', '振幅(%)'"
    )
    assert "ignored the columns '客户经理'" in loaded.notes[1]


@pytest.mark.parametrize(
    "table",
    [
        "资金账号,余额(万元)\n880001,1.5",
        "资金账号,余额\n880001,1.5万",
        "客户资金表,单位：手、万元\n资金账号,期末权益\n880001,1.5",
        "AccountID,PreBalance (CNY)\n880001,15000\nTotal,15000",
    ],
)
def test_money_may_be_in_tens_of_thousands(next_day, table):
    assert next_day(table).changes == ["1.csv: balance of 880001 15,000 (was 100)"]


@pytest.mark.parametrize(
    "table",
    [
        "资金账号,合约代码,多空,总持仓\n880001,rb2505,多,7\n880002,m2505,空,22\n合计,,,29",
        "序号,客户号,合约,买/卖,持仓(手)\n1,880001,rb2505,买,7\n,880001,小计,,7\n"
        "2,880002,m2505,卖,22手\n,880002 小计,,,22\n总 计：,,,,29\n制表人：王",
        "Account,Symbol,Side,Qty\n880001,rb2505,B,7\n880002,m2505,S,22\n-----\nGrand Total,,,29",
        "客户号,合约,买持仓,卖持仓\n880001,rb2505,7,0\n880002,m2505,,22\n共2条,,7,22",
        "Account,Symbol,Long,Short\n880001,rb2505,7,-\n880002,m2505,0,22",
    ],
)
def test_positions_may_have_totals_or_a_column_for_each_side(next_day, table):
    loaded = next_day(table)
    assert held(loaded) == [(0, 0, 2, 7, 3000), (1, 1, 3, 22, 2800)]
    assert "WARNING" not in loaded.notes[0]


def test_each_side_has_its_own_open_price(next_day):
    loaded = next_day("客户号,合约,买持,买均价,卖持,卖均价\n880001,rb2505,1,2990,2,3010")
    assert held(loaded) == [(0, 0, 2, 1, 2990), (0, 0, 3, 2, 3010)]


def test_a_total_that_is_not_the_sum_draws_a_warning(next_day):
    [note] = next_day("资金账号,合约,多空,手数\n880001,rb2505,多,7\n合计,,,29").notes
    assert "WARNING: the total of 手数 on line 3 is not the sum" in note


def test_an_account_may_be_called_total(next_day):
    assert next_day("account,password,balance\ntotal,p,1").accounts[-1].id == "total"


def test_each_lot_keeps_its_open_date_and_price(next_day):
    [fact] = next_day(
        "account,Symbol,Direction,Volume,OpenDate,OpenPrice,TradeID\n"
        "880001,rb2505,long,1,2025-03-10,2990,  77\n880001,rb2505,long,2,20250311,3005,X9"
    ).facts
    lots = [
        (it.volume, it.open_date, it.open_price // SCALE, it.trade_id) for it in fact.position.lots
    ]
    assert lots == [(1, 20250310, 2990, 77), (2, 20250311, 3005, 0)]


def test_a_worthless_option_is_held_at_zero(next_day):
    [fact] = next_day("account,Symbol,Side,Volume,结算价\n880001,m2505-C-2900,short,1,0").facts
    assert (fact.position.volume, fact.position.price) == (1, 0)


def test_what_a_file_takes_back_is_said_and_a_true_repeat_changes_nothing(next_day):
    first = "客户号,合约,保证金率\n880001,rb2505,15%\n880002,rb2505,20%"
    before = next_day(first)
    assert next_day(first, ACCOUNTS, MARKET, after=before).changes == []
    assert next_day("客户号,合约,保证金率\n880001,rb2505,16%", after=before).changes == [
        "1.csv: margin of rb2505 16% for 880001 alone (was 15%)",
        "1.csv: margin of rb2505 taken back for 880002 alone (was 20%)",
    ]


def test_each_change_is_told_under_the_file_that_wins(next_day):
    assert next_day(
        "Symbol,UpperLimit,LowerLimit\nrb2505,3300,2700",
        "Symbol,UpperLimit\nrb2505,3310",
        "account,ProductID,OpenLimit\n880002,rb,50",
        "account,ExchangeID,TradingRight\n,DCE,close_only",
        "account,password,客户组\n880001,hush,-",
    ).changes == [
        "1.csv: lower limit of rb2505 2,700",
        "2.csv: upper limit of rb2505 3,310",
        "3.csv: open limit of all of rb 50 for 880002 alone",
        "4.csv: right to trade all of DCE close_only for all accounts",
        "5.csv: sets the password of 880001",
        "5.csv: group of 880001 taken back (was vip)",
    ]


def test_a_large_table_is_summed_up_without_hiding_what_is_everybodys(next_day):
    accounts = "account,password,balance\n" + "".join(f"c{n},p,0\n" for n in range(50))
    rates = "account,Symbol,MarginRatio\n" + "".join(f"c{n},m2505,{20 + n}%\n" for n in range(50))
    assert next_day(accounts, rates + ",m2505,11%").changes == [
        "1.csv: opens c0, c1, c2 and 47 more",
        "2.csv: margin of m2505 from 20% to 69% for c0, c1, c2 and 47 more",
        "2.csv: margin of m2505 11% for all accounts",
    ]


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ("880001,rb2505,8%", "rb2505 8% is below the exchange's 10%, for 880001 alone"),
        (",rb,8%", "all of rb 8% is below the exchange's 10% on rb2505, for all accounts"),
        (",rb2505,2999元/手", "rb2505 2,999 a lot is below the exchange's 10%, for all accounts"),
        (",m2505-C-2900,9%", "m2505-C-2900 9% is below the exchange's 10%, for all accounts"),
        ("880001,rb2505,10%", None),
    ],
)
def test_a_margin_below_the_exchanges_draws_a_warning(next_day, row, warning):
    notes = next_day(f"account,Symbol,MarginRatio\n{row}").notes
    assert notes[1:] == ([f"WARNING: margin of {warning}"] if warning else [])


def test_raising_the_exchanges_margin_above_the_brokers_draws_it_too(next_day):
    before = next_day("account,Symbol,MarginRatio\n880001,rb2505,12%")
    notes = next_day("Symbol,MarginRatio\nrb2505,13%", after=before).notes
    assert "12% is below the exchange's 13%" in notes[-1]


def test_a_file_of_ticks_needs_only_the_documented_columns(save):
    ticks = save("InstrumentID,UpdateTime,LastPrice,Mood\nrb2505,21:00:01,3001,calm\n", "t.csv")
    assert "ignored the columns 'Mood'" in read_inputs([save(MARKET)], None, [ticks]).notes[1]
