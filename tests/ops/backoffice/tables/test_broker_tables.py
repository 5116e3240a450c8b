"""Positions, rates, limits and rules, on top of the sample instruments."""

import pytest

from ydops.backoffice.tables.facts import owner
from ydops.backoffice.tables.loading import Loaded, at_level, read_inputs
from ydproto.errors import SetupError
from ydproto.generated import day_pb2 as pb
from ydproto.units import RATE_SCALE, SCALE

ACCOUNTS = "account,password,balance\n007,p,100\nli,p,200\n"
POSITIONS = "account,InstrumentID,Direction,Position\n"
RULES = "GeneralRiskParamType,AccountID,ExtendedID,IntValue1,IntValue2,FloatValue\n"
COMBINATIONS = (
    "CombPositionID,CombPositionType,LeftInstrumentID,LeftDirection,RightInstrumentID,"
    "RightDirection,Priority,Parameter\n"
)
PERCENT = RATE_SCALE // 100


@pytest.fixture
def load(save):
    return lambda *tables: read_inputs(
        [save(table, f"{number}.csv") for number, table in enumerate([ACCOUNTS, *tables])], None, []
    )


@pytest.fixture
def load_rates(load):
    market = "InstrumentID,ExchangeID,VolumeMultiple,PriceTick,MarginRatio\nrb2505,SHFE,10,1,7%"
    return lambda *tables: load(market, *tables)


def facts(inputs, kind):
    return [
        (fact.account if fact.HasField("account") else None, getattr(fact, kind))
        for fact in inputs.facts
        if fact.HasField(kind)
    ]


def test_positions_by_opening_trade_add_up_at_the_previous_settlement(load):
    inputs = load(
        "InstrumentID,InvestorID,HedgeFlag,Direction,TradeID,Volume,OpenPrice\n"
        "rb2505,li,1,1,11,1,3100\nrb2505,li,1,1,12,3,3300\nrb2505,li,1,0,13,0,1\n"
        "rb2505,stranger,1,0,14,1,1\n"
    )
    short = pb.PrePosition(
        instrument=0, direction=3, hedge=1, volume=4, price=3200 * SCALE, open_price=3250 * SCALE
    )
    short.lots.add(volume=1, open_price=3100 * SCALE, trade_id=11)
    short.lots.add(volume=3, open_price=3300 * SCALE, trade_id=12)
    assert facts(inputs, "position") == [(1, short)]
    assert inputs.notes[2].split("; ")[1:] == [
        "skipped 1 row without lots (line 4)",
        "skipped 1 row for accounts that no file gives a password (line 5)",
    ]


def test_ctps_tables_of_investors_reach_the_account_under_either_of_its_ids(load):
    inputs = load(
        "InvestorID,ExchangeID,ClientID,IsActive\nI9,SHFE,1,1\nI9,DCE,2,0\nli,DCE,3,0",
        "BrokerID,InvestorID,AccountID,CurrencyID\n1,I9,007,CNY\n1,li,F2,CNY",
        "AccountID,PreBalance,Deposit,Mortgage,CurrencyID\n007,-5,30,9,CNY\nF2,7,,,\nF2,1,,,USD",
        "InvestorID,InvestorName,IsActive\nI9,王,0\nli,李,1",
    )
    first, second = inputs.accounts
    assert (first.balance, first.deposit, first.exchanges) == (-5 * SCALE, 30 * SCALE, ("SHFE",))
    assert (second.balance, second.exchanges) == (7 * SCALE, ("none",))
    assert facts(inputs, "right") == [(0, pb.Right(right=2))]


def test_pledges_count_only_where_collateral_is_used(load):
    funds = "AccountID,PreBalance,Mortgage,FundMortgageIn,FundMortgageOut\nli,100,20,3,1"
    inputs = load(funds, "Name,Target,Value\nUseCollateral,Account,1")
    assert [load(funds).accounts[1].balance, inputs.accounts[1].balance] == [10**8, 122 * SCALE]


def test_the_brokers_margin_rates_leave_the_exchanges_alone(load_rates):
    inputs = load_rates(
        "InvestorID,InvestorGroupID,IsActive\n007,vip,1\nli,vip,1",
        "InstrumentID,InvestorRange,InvestorID,HedgeFlag,MarginRatio,IsRelative\n"
        "rb,3,li,1,2%,1\nrb,1,00000000,1,12%,0\nrb,2,vip,1,9%,0\nrb,1,00000000,5,1%,0",
    )
    assert inputs.instruments[0].long_margin.by_money == 7 * PERCENT

    def rates(loaded):
        return {
            owner(fact): (rate.scope.product, rate.short.by_money // PERCENT, rate.is_relative)
            for fact in loaded.facts
            if (rate := fact.margin_rate).ByteSize()
        }

    assert rates(inputs) == {None: ("rb", 12, False), "vip": ("rb", 9, False), 1: ("rb", 2, True)}
    older = at_level(Loaded(inputs.instruments, inputs.accounts, inputs.facts), 2)
    assert rates(older) == {None: ("rb", 12, False), 0: ("rb", 9, False), 1: ("rb", 2, True)}


def test_one_investors_fees_are_not_charged_to_everyone(load_rates):
    inputs = load_rates(
        "InstrumentID,InvestorID,OpenRatioByVolume,StrikeRatioByVolume\nrb,,6,1\nrb2505,li,0,",
        "ProductID,OrderCommByVolume\nrb,0.5",
    )
    assert inputs.instruments[0].open_fee.by_volume == 6 * SCALE
    everybodys = pb.FeeRate(
        scope={"product": "rb"}, exercise={"by_volume": SCALE}, per_order=500000
    )
    assert dict(facts(inputs, "fee_rate")) == {
        None: everybodys,
        1: pb.FeeRate(scope={"instrument": "rb2505"}, open={}),
    }


def test_shares_and_a_cushion_on_stock_options(load):
    inputs = load(
        "InstrumentID,ExchangeID,VolumeMultiple,PriceTick,OptionsType,StrikePrice,Underlying\n"
        "90000001,SZSE,10000,0.0001,put,4.2,159919",
        "account,ProductID,LinearFactor\nli,ETF_O,1.2",
        "account,InstrumentID,Shares,Locked,ExecAllocatedAmount\nli,159919,30000,10000,-4250",
    )
    assert facts(inputs, "shares") == [(1, pb.Shares(instrument=1, held=30000, locked=10000))]
    assert inputs.accounts[1].exec_allocated == -4250 * SCALE
    [(_, rate)] = facts(inputs, "margin_rate")
    assert (rate.stock.base, rate.stock.linear_factor) == (12 * PERCENT, 120 * PERCENT)


def test_combined_lots_must_be_held(load):
    tables = [
        "account,CombPositionID,Position\nli,mine,2",
        COMBINATIONS + "mine,3,m2505,long,i2505,short,-1,20%",
    ]
    inputs = load(*tables, POSITIONS + "li,m2505,long,2\nli,i2505,空,5")
    _, mine = facts(inputs, "combination")[-1]
    assert (mine.right.instrument, mine.priority, mine.parameter) == (3, -1, 20 * PERCENT)
    assert facts(inputs, "combined") == [(1, pb.PreCombination(combination=mine.ref, volume=2))]
    with pytest.raises(SetupError, match=r"line 2.* 2 lots of m2505 in combinations, but holds 1"):
        load(*tables, POSITIONS + "li,m2505,long,1\nli,i2505,short,5")


def test_a_later_files_limit_wins_value_by_value(load):
    inputs = load(
        "ProductID,OpenLimit,CancelLimit,PositionLimit,Remark\nrb,100,500,9,x\nzz,1,1,1,",
        "InstrumentID,OpenLimit,PositionLimit\nrb,0,-1",
    )
    assert facts(inputs, "limit") == [
        (None, pb.Limit(scope={"product": "rb"}, open=0, cancels=500))
    ]
    assert inputs.notes[2].endswith("no file defines (line 3); ignored the columns 'Remark'")


def test_message_fees_rules_and_rights_load(load):
    inputs = load(
        "ProductID,OTR,MessageCount,CommissionRate\ncu,2,4000,0.5",
        "account,ExchangeID,MaxMessage\nli,上期所,9000",
        RULES + "DynamicPriceLimitLowerRatio,,rb,,,2%\n1007,007,m_o:2025:5,10,20,",
        "account,InstrumentID,TradingRight,Source\nli,m2505,close only,admin_temp",
    )
    band = pb.MessageRate(product="cu", order_trade_ratio=2 * RATE_SCALE, messages=4000, fee=500000)
    assert facts(inputs, "message_rate") == [(None, band)]
    limit = pb.MessageLimit(scope={"exchange": "SHFE"}, max_messages=9000)
    assert facts(inputs, "message_limit") == [(1, limit)]
    assert facts(inputs, "risk_rule") == [
        (None, pb.RiskRule(type=5, target="rb", value=20_000)),
        (0, pb.RiskRule(type=1007, target="m_o:2025:5", int1=10, int2=20)),
    ]
    right = pb.Right(scope={"instrument": "m2505"}, source=2, right=1)
    assert facts(inputs, "right") == [(1, right)]


@pytest.mark.parametrize(
    "holidays",
    [
        "# closed\n2025-10-01, National Day\n\n20260101\n",
        "Holidays of the exchanges\n节假日\n2025年10月1日\n2026/1/1",
        '{"CHINA": ["20251001", "20260101"], "USA": ["20250704"]}',
        "[20251001, 20260101]",
    ],
)
def test_holidays_are_kept_by_year(load, holidays):
    kept = [(each.target, each.value) for _, each in facts(load(holidays), "parameter")]
    assert kept == [("2025", "20251001"), ("2026", "20260101")]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (POSITIONS + "7,rb2505,long,1", "line 2, column account: '7' is not defined, but 007 is"),
        (POSITIONS + "li,zz1,long,1", "column InstrumentID: 'zz1' is not among the instruments"),
        (POSITIONS + "li,SP m2505&m2509,long,1", "Give a row for each leg"),
        (POSITIONS + "li,rb2505,up,1", "column Direction: 'up' is not understood"),
        (POSITIONS + "li,rb2505,long,1\nli,rb2505,0,1", "is held the same way on line 2"),
        ("account,InstrumentID,PosiDirection,Position\nli,rb2505,1,1", "means a net position"),
        ("account,InstrumentID,Position\nli,rb2505,1", "no column PositionDirection"),
        ("account,InstrumentID,Shares\nli,rb2505,1", "is not the underlying"),
        (COMBINATIONS + "x,6,m2505,2,m2509,3", "column CombPositionType: '6' is not supported"),
        ("account,CombPositionID,Position\nli,x,1", "column CombPositionID: 'x' is not defined"),
        ("account,ProductID,OpenLimit\nwu,rb,1", "'wu' is not in the accounts file"),
        ("ProductID,OpenLimit\nRB,1", "'RB' is not defined, but rb is"),
        ("ProductID,OpenLimit\nrb,1\nrb,2", "line 3: this row contradicts line 2"),
        ("ProductID,OpenLimit,PositonLimit\nrb,1,1", "Rename it to PositionLimit"),
        ("ExchangeID,OpenLimit\nSHFE,1", "A limit is for it, or for a ProductID"),
        (RULES + "16,,,1", "Write a type from 1 to 15"),
        (RULES + "1019,,rb2505,1", "column IntValue2: the value is missing, and type 1019 needs"),
        (RULES + "4,li,rb,,,0.02", "a price band is everybody's"),
        (RULES + "4,,rb,,,2", "Write 2% as 0.02"),
        (RULES + "14,,rb,5", "'rb' is not one of the instruments"),
        (RULES + "12,,SHEF,5", "'SHEF' is not an exchange"),
        ("Name,Target,Value\nMarginBasePrise,Futures,1", "The nearest is MarginBasePrice"),
        ("Name,Target,Value\nMarginBasePrice,Futures,5", "must be one of 0 to 4"),
        ("Name,Target,Value\nMarginBasePrice,Bonds,1", "Write Futures or Options"),
        ("20250101\n20250230", "line 2, column Holiday: '20250230' is not a day"),
        ('{"CHINA": [\n"20250101",\n"soon"]}', "line 3, column Holiday: 'soon' is not a date"),
        ('{"CFFEX.IF": {"open": 1}}', "the only JSON that is read is a list of holidays"),
        ("TradingDay\n20250102", "no header was found"),
    ],
)
def test_what_is_wrong_is_refused_where_it_stands(load, table, message):
    with pytest.raises(SetupError, match=r"1\.csv") as caught:
        load(table)
    assert message in str(caught.value)


def test_what_is_frozen_after_an_exercise_is_worked_out_from_its_parts(load):
    inputs = load(
        "InstrumentID,ExchangeID,Multiple,Tick,OptionsType,Strike,Underlying,UnderlyingClose\n"
        "90000001,SZSE,10000,0.0001,call,2.6,159919,2.5",
        "account,InstrumentID,Shares,Locked,ExecAllocatedVolume,NetSettlement,NetMaintenanceMargin\n"
        "li,159919,8000,3000,-15000,26000,-3000\n007,159919,15000,0,-15000,26000,-3000",
    )
    assert [each.exec_allocated / SCALE for each in inputs.accounts] == [-3000, -4250]


def test_a_fixed_deduction_comes_off_the_previous_balance(load):
    assert (
        load("AccountID,PreBalance,FixedDeduction\nli,1000,10").accounts[1].balance == 990 * SCALE
    )


@pytest.mark.parametrize(
    ("table", "model"),
    [
        (
            "AccountID,MarginModelID,MarginRatio,CloseVerify,ProductRange\n007,0\nli,1,1.1,0,MA",
            "SPBM",
        ),
        ("MarginModelID,ParamName,ParamValue\n2,MA.intraRateY,0.7", "RULE"),
    ],
)
def test_a_table_of_portfolio_margin_is_refused_by_name(load, table, model):
    with pytest.raises(SetupError, match=f"asks for {model}. Portfolio margin .* not supported"):
        load(table)


@pytest.mark.parametrize("header", ["ProductID,OpenLimit", "InstrumentID,MarginRatio"])
@pytest.mark.parametrize("product", ["RB", "ｒｂ", "rb."])
def test_a_misspelt_name_is_refused_and_not_skipped_as_unknown(load_rates, header, product):
    with pytest.raises(SetupError, match=r"line 2.* is not defined, but rb is"):
        load_rates(f"{header}\n{product},1")


def test_a_stray_mark_neither_makes_a_new_exchange_nor_spoils_minus_one(load):
    inputs = load(
        "InstrumentID,ExchangeID,Multiple,Tick\nrb2505,shfe.,10,1",
        "account,max_order_count\nli,−1",
    )
    assert (inputs.instruments[0].exchange, inputs.accounts[1].max_order_count) == ("SHFE", None)


def test_cffexs_mo_is_no_misspelling_of_the_options_on_meal(load):
    assert "skipped 1 row for products" in load("ProductID,OpenLimit\nMO,1\nm_o,1").notes[-1]
