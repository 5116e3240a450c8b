"""Statements in CTP's layout, read back as a customer's program would read them."""

import sys
from copy import deepcopy
from decimal import Decimal

import pytest

from tests.server import day
from tests.server.day import MEAL, REBAR, TODAY, TOMORROW
from tests.server.past.days import LONG, busy_rig, carried, cross, pay, settle
from tests.server.past.statements import Read, assert_adds_up
from tests.server.rig import Rig
from ydops.backoffice.day.carry_over import carry_over
from ydops.backoffice.day.records import day_parts, first_batches, opening_facts
from ydops.backoffice.tables.loading import Inputs
from ydproto.enums import Offset, OrderFlag
from ydproto.generated.day_pb2 import Account, Fact, Funds, Instrument, Rate
from ydproto.generated.request_pb2 import BookDelivery
from ydproto.units import RATE_SCALE, to_units
from ydserver.past.replay import Keep, Replay
from ydserver.past.statement import MAX_TOLD_BYTES, statement, statement_facts


def read(replayed, account=0):
    return Read("".join(statement(replayed, account)))


@pytest.fixture(scope="module")
def busy():
    rig = busy_rig(name="张三")
    return rig, settle(rig)


def test_a_real_statement_from_ctp_is_reproduced_to_the_fen(data):
    theirs = Read((data / "statements/ctp_statement_20200923.txt").read_text(encoding="utf-8"))
    instruments = deepcopy(day.INSTRUMENTS)
    pvc = instruments[MEAL]
    pvc.id, pvc.product, pvc.multiple, pvc.tick = "v2101", "v", 5, to_units(5)
    pvc.pre_settlement, pvc.lower_limit, pvc.upper_limit = map(to_units, (6670, 6400, 6900))
    pvc.short_margin.CopyFrom(Rate(by_money=14 * RATE_SCALE // 100))
    # The statement shows no rates. 2 yuan a lot and this share give its 8.05 only if rounded.
    pvc.open_fee.CopyFrom(Rate(by_volume=to_units(2), by_money=4 * RATE_SCALE // 10**7))
    rig = Rig(instruments=instruments, day=20200923, balance=to_units(780.04))
    pay(rig, "ann", 19_000)
    pay(rig, "bob", 1_000_000)
    cross(rig.log_in("bob"), rig.log_in(), MEAL, 6655, 4)
    ours = read(settle(rig, {"v2101": 6650}))

    assert_adds_up(ours)
    del theirs.figures["基础保证金"]  # a minimum balance that the broker sets; it enters no sum
    assert len(theirs.figures) == 26
    assert {name: ours.figures[name] for name in theirs.figures} == theirs.figures
    assert list(ours.tables) == list(theirs.tables) and ours.widths == theirs.widths
    for name, [row] in theirs.tables.items():
        [own] = ours.tables[name]
        for its_own_words in ("出入金类型", "说明", "成交序号"):
            row.pop(its_own_words, None), own.pop(its_own_words, None)
        assert list(own.items()) == list(row.items())
        totals = (
            [it.replace(" ", "") for it in side.totals[name].values() if it]
            for side in (ours, theirs)
        )
        assert next(totals) == next(totals)


def test_every_section_of_a_busy_day_adds_up_for_each_account(busy):
    for account in range(3):
        assert_adds_up(read(busy[1], account))
    sections = (
        "出入金明细 成交记录 其他费用 行权明细 交割明细 平仓明细 持仓明细 持仓汇总 保证金优惠"
    )
    assert list(read(busy[1]).tables) == sections.split()
    assert read(busy[1], 2).tables == {}


def test_it_names_the_broker_the_customer_each_payment_and_each_lot(busy):
    it = read(busy[1])
    assert it.text.split("\n")[0].strip() == "示例期货 Example Futures"
    assert "\n客户号 Client ID：  ann               客户名称 Client Name：张三\n" in it.text
    assert it.columns("出入金明细", "入金", "出金") == [("5000.25", "0.00"), ("0.00", "1200.00")]
    assert it.tables["出入金明细"][0]["说明"].endswith(" bank-17")
    closed = it.columns("平仓明细", "合约", "开仓日期", "手数", "开仓价", "平仓盈亏", "逐笔盈亏")
    assert closed[:2] == [
        ("rb2505", "20250305", "2", "3100.000", "140.00", "2140.00"),
        ("rb2505", "20250310", "1", "3150.000", "70.00", "570.00"),
    ]
    assert it.tables["成交记录"][0]["平仓盈亏"] == "210.00"
    held = it.columns("持仓明细", "合约", "开仓日期", "持仓量", "开仓价", "浮动盈亏", "盯市盈亏")
    assert ("rb2505", "20250310", "2", "3150.000", "1260.00", "260.00") in held
    assert ("m2505", str(TODAY), "2", "2900.000", "1000.00", "1000.00") in held  # by exercise
    assert it.columns("行权明细", "品种", "是否行权", "行权数量") == [("豆粕期权", "期权执行", "2")]
    assert it.columns("交割明细", "合约", "状态", "交割保证金")[0] == (
        "SR505",
        "待交割",
        "11840.00",
    )
    assert it.figures["风险度"] == "5.16%"  # (40,278 + 11,840) / 1,009,410.21
    assert "Margin call:" not in it.text


def open_next_day(rig, settled):
    next_day = carry_over(settled, TOMORROW)
    inputs = Inputs(next_day.instruments, next_day.accounts, facts=next_day.facts)
    for part in day_parts(TOMORROW, opening_facts(inputs, TOMORROW)):
        part.revision = rig.state.day.revision
        assert rig.ydctl(open_day=part).error_no == 0


def test_an_adjusted_stock_option_adds_up_through_its_exercise_and_the_shares():
    etf = Instrument(
        ref=11, id="510050", kind=Instrument.UNDERLYING, exchange="SSE", exchange_ref=6
    )
    etf.multiple, etf.tick, etf.pre_settlement = 1, to_units(0.001), to_units(2.781)
    call = Instrument(ref=12, id="10000969", kind=Instrument.OPTION, exchange="SSE", exchange_ref=6)
    call.multiple, call.tick, call.pre_settlement = 10_185, to_units(0.0001), to_units(0.228)
    call.underlying, call.options_type, call.strike, call.margin_method = 11, 1, to_units(2.553), 2
    call.expire_date, call.days_to_expiry, call.product = TODAY, 0, "ETF_O"
    call.min_limit_volume, call.max_limit_volume = 1, 50
    rig = Rig(instruments=[*day.INSTRUMENTS, etf, call])
    ann, bob = rig.log_in(), rig.log_in("bob")
    for price in (0.2281, 0.2283, 0.2287):
        cross(ann, bob, call.ref, price, 1)
    cross(bob, ann, call.ref, 0.2291, 2, buy=Offset.CLOSE, sell=Offset.CLOSE)
    asked = ann.sell(0, 1, instrument=call.ref, offset=Offset.CLOSE, flag=OrderFlag.EXERCISE)
    assert asked.error_no == 0
    first = settle(rig, {"510050": 2.8})
    it = read(first)
    assert it.columns("成交记录", "成交价", "权利金收支")[0] == ("0.2281", "-2323.20")
    assert it["行权冻结资金"] == Decimal("26002.31")  # 10,185 shares at 2.553
    open_next_day(rig, first)
    second = settle(rig, {})
    assert read(second).columns("交割明细", "数量", "交割收支") == [("10185", "-26002.31")]
    for each in (first, second):
        assert_adds_up(read(each, 0)), assert_adds_up(read(each, 1))


def test_a_delivery_that_is_booked_next_day_is_no_payment():
    rig = busy_rig()
    open_next_day(rig, settle(rig))
    outcome = BookDelivery(id=f"{TODAY}-1", amount=to_units(-118_400), fee=to_units(10), note="a|b")
    assert rig.ydctl(account="ann", book_delivery=outcome).error_no == 0
    it = read(settle(rig, {}))
    assert_adds_up(it)
    assert "出入金明细" not in it.tables
    assert it.columns("交割明细", "状态", "交割收支") == [("已交割", "-118400.00")]
    assert it.columns("持仓明细", "开仓日期", "开仓价")[0] == ("20250310", "3150.000")


@pytest.mark.parametrize(
    ("price", "risk", "call"), [(3100, "155.00%", "11000.00"), (2880, "--", "30800.00")]
)
def test_an_account_that_is_short_of_margin_is_called(price, risk, call):
    rig = Rig([carried(REBAR, LONG, (10, 3200, 20250311))], balance=to_units(30_000))
    it = read(settle(rig, {"rb2505": price}))
    assert (it.figures["风险度"], it.figures["应追加资金"]) == (risk, call)
    assert f"Margin call: pay in {call} yuan" in it.text and f"应追加 {call} 元" in it.text


def test_no_text_or_size_breaks_the_layout():
    hostile = "王|x\n|共 1条|\x1b[2J\u202e\u2028期末结存："
    opening = Fact(account=0, funds=Funds(deposit=to_units(10**11)))
    rig = Rig([opening], name=hostile, balance=to_units(10**12))
    pay(rig, "ann", 10**11, id="宽字符|" * 12)
    it = read(settle(rig))
    assert_adds_up(it)
    assert all(line.isprintable() for line in it.text.split("\n"))
    assert it.columns("出入金明细", "出入金类型") == [("日初出入金",), ("出入金",)]
    assert it.text.split("\n")[5] == f"日期 Date：{TODAY}"


def many_lots(accounts, lots):
    facts = [Fact(instrument=each) for each in day.INSTRUMENTS]
    for ref in range(accounts):
        facts.append(Fact(account=ref, opened=Account(ref=ref, id=str(ref))))
        facts.append(carried(REBAR, LONG, *((1, 3000 + n % 400, 20250311) for n in range(lots))))
        facts[-1].account = ref
    replay = Replay(Keep.TRADE_NOTICES)
    replay.take(first_batches(day_parts(TODAY, facts)))
    return replay.today


def calls_to_write(replayed):
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        calls += 1

    sys.setprofile(count)
    try:
        for account in range(len(replayed.day.traders)):
            list(statement(replayed, account))
    finally:
        sys.setprofile(None)
    return calls


@pytest.mark.parametrize("larger", [(40, 5), (4, 50)])
def test_ten_times_the_accounts_or_lots_cost_at_most_ten_times_the_calls(larger):
    assert calls_to_write(many_lots(*larger)) <= 10.1 * calls_to_write(many_lots(4, 5))


def test_the_next_days_records_say_so_if_they_hold_only_the_start():
    replayed = many_lots(1, 1500)
    whole = "".join(statement(replayed, 0))
    told = "".join(fact.statement for fact in statement_facts(replayed, 0, replayed.settlement(0)))
    start, _, note = told.rpartition("\n其余部分从略")
    assert len(told.encode()) <= MAX_TOLD_BYTES < len(whole.encode())
    assert whole.startswith(start) and "The rest is left out here" in note
