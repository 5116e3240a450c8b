"""`ydctl ctp tables`, against the simulated front and on rows as real brokers give them."""

import asyncio
import csv
import re
import sys
from types import SimpleNamespace

import pytest

from tests.ops.ctp.conftest import ydctl
from ydcluster import config
from ydops.backoffice.tables.loading import load_instruments, read_inputs
from ydops.backoffice.tables.samples import sample_instruments
from ydops.ctp.answers import FEE, MARGIN, Answers, Holdings, RateQuery, choose
from ydops.ctp.download import write_tables
from ydops.ctp.logins import ctp_seats
from ydops.ctp.tables import Tables
from ydops.exchange.ctp.setup import Carried, Investor
from ydops.lab.ctp import running_front
from ydproto.errors import SetupError
from ydproto.units import SCALE
from ydserver.seats.ctp.options import Settings

needs_binding = pytest.mark.ctp
LOTS = [
    Carried("cu2505", False, 2, 77000, open_date="20250227"),
    Carried("cu2505", False, 1, 77600, open_date="20250228"),
]


@pytest.fixture
def front(tmp_path):
    investors = {"1001": Investor(500_000.25, LOTS), "1002": Investor(70_000)}
    with running_front(tmp_path / "exchange", investors=investors) as running:
        yield running


def loaded(folder):
    accounts = folder.parent / "accounts.csv"
    accounts.write_text("account,password,balance\nme,x,0\nyou,x,0\n")
    return read_inputs(sorted(folder.glob("*.csv")), accounts, [])


@needs_binding
def test_tables_of_two_seats_load_as_what_the_broker_has(front, seats_file, tmp_path):
    front.transfer("1002", 5000)
    path = seats_file(front, [("me", "1001"), ("you", "1002")])
    output = ydctl("-c", path, "ctp", "tables", tmp_path / "tables")
    assert "--day 20250303 --instruments" in output
    inputs = loaded(tmp_path / "tables")
    assert not [note for note in inputs.notes if re.search("no |ignored|WARNING", note)]
    assert [it.balance for it in inputs.accounts] == [500_000.25 * SCALE, 70_000 * SCALE]
    terms = "id exchange product kind multiple tick pre_settlement upper_limit lower_limit strike"
    for ours, theirs in zip(inputs.instruments, sample_instruments(), strict=True):
        rates = "long_margin short_margin open_fee close_today_fee" * (theirs.kind == theirs.FUTURE)
        for name in f"{terms} {rates}".split():
            assert getattr(ours, name) == getattr(theirs, name), (theirs.id, name)
    [held] = [fact for fact in inputs.facts if fact.HasField("position")]
    assert (held.account, held.position.direction, held.position.volume) == (0, 3, 3)
    lots = [(it.volume, it.open_price // SCALE, it.open_date) for it in held.position.lots]
    assert lots == [(2, 77000, 20250227), (1, 77600, 20250228)]
    assert front.calls()["ReqQryOptionInstrCommRate"] == 2  # once for each investor


@needs_binding
def test_chosen_product_brings_what_it_needs_and_what_is_held(front, seats_file, tmp_path):
    command = "-c", seats_file(front), "ctp", "tables", tmp_path / "tables", "--product"
    with pytest.raises(SetupError, match=r"no product 'RB'.\nThe nearest are rb"):
        ydctl(*command, "RB")
    ydctl(*command, "m_o")
    names = {it.id for it in loaded(tmp_path / "tables").instruments}
    assert names == {"cu2505", "m2505", "m2505-C-2900", "m2505-P-2900", "m2505-C-3000"}


@needs_binding
def test_run_that_loses_the_front_goes_on_where_it_stopped(front, seats_file, tmp_path):
    seats, folder = ctp_seats(config.load_seats(seats_file(front))), tmp_path / "tables"

    def drop_after_five(answered, _):
        if answered == 5:
            front.drop()

    with pytest.raises(SetupError, match="run this again"):
        asyncio.run(write_tables(seats, folder, [], drop_after_five))
    [saved] = folder.iterdir()
    saved.write_text(saved.read_text()[:-7])  # the fifth answer is cut short
    before, steps = front.calls(), []
    asyncio.run(write_tables(seats, folder, [], lambda *step: steps.append(step)))
    asked = sum(n for call, n in (front.calls() - before).items() if call.endswith("Rate"))
    assert steps[-1] == (asked + 4, asked + 4)
    assert not saved.exists() and len(loaded(folder).instruments) == len(sample_instruments())


def answers_of(investors, **fields):
    settings = Settings("s", None, SimpleNamespace(follow_funds=True), investors)
    return Answers(settings, 20250303, **fields)


def test_position_is_the_mornings_whatever_has_traded_since():
    held = {"InstrumentID": "m2505", "ExchangeID": "DCE", "HedgeFlag": "1", "PosiDirection": "2"}
    position = held | {"YdPosition": 3, "Position": 5, "PreSettlementPrice": 2900.0}
    spread = position | {"InstrumentID": "SP m2505&m2509"}
    lot = held | {"Direction": "0", "OpenPrice": 2800.0, "TradeID": "7", "OpenDate": "20250228"}
    details = [
        lot | {"Volume": 1, "CloseVolume": 2},
        lot | {"Volume": 4, "CloseVolume": 0, "OpenDate": "20250303"},
    ]
    funds = [{"CurrencyID": "USD", "PreBalance": 1.0}, {"CurrencyID": "CNY", "PreBalance": 2.0}]

    def tables(details):
        holdings = {"1": Holdings(funds, [position, spread], details)}
        return Tables([answers_of({"me": "1"}, holdings=holdings)])

    [row] = tables(details).files["positions.csv"].rows
    assert (row["Position"], row["OpenPrice"], row["Direction"]) == (3, 2800, "long")
    assert tables(details).files["funds.csv"].rows == [{"account": "me", "PreBalance": 2}]
    [row] = tables([]).files["positions.csv"].rows
    assert row["Position"] == 3 and "do not add up" in tables([]).notes[0]


def test_rates_that_differ_are_nobodys_default_and_a_missing_one_is_named():
    def fee(amount):
        return [{"InstrumentID": "rb", "OpenRatioByVolume": amount}]

    rates = {RateQuery(FEE, "1", "rb2505"): fee(1.0), RateQuery(FEE, "2", "rb2505"): fee(2.0)}
    rates[RateQuery(MARGIN, "1", "rb2505", "1")] = []
    tables = Tables([answers_of({"me": "1", "you": "2"}, rates=rates)])
    found = [(it["account"], it["OpenRatioByVolume"]) for it in tables.files["fees.csv"].rows]
    assert found == [("me", 1), ("you", 2)]
    assert tables.notes == ["The broker gives no margin rate for 1 instrument, such as rb2505."]


def test_pooled_investors_money_and_lots_are_given_to_nobody():
    pooled = answers_of({"me": "1", "you": "1"}, holdings={"1": Holdings([], [], [])})
    tables = Tables([pooled])
    assert not tables.files and "share investor 1" in tables.notes[0]


def test_largest_double_is_left_empty_and_spreads_follow_their_legs():
    def listed(name, product, kind="1"):
        return {"InstrumentID": name, "ProductID": product, "ProductClass": kind}

    rows = [listed("a1", "a"), listed("a2", "a"), listed("b1", "b"), listed("aefp", "a", "5")]
    rows += [listed("SP a1&a2", "SP a", "3"), listed("SPC a1&b1", "SPC", "3")]
    chosen = choose(rows, ["a"], [])
    assert list(chosen) == ["a1", "a2", "SP a1&a2"]
    prices = [{"InstrumentID": "a1", "PreClosePrice": sys.float_info.max}]
    tables = Tables([answers_of({}, instruments=chosen, prices=prices)])
    assert tables.files["prices.csv"].rows == [{"InstrumentID": "a1"}]


@pytest.mark.slow
def test_real_brokers_answers_load_as_its_own_tables_do(data, tmp_path):
    sources = [data / f"preday/future_{name}.csv" for name in ("instrument", "depthmarketdata")]
    listed, prices = (
        list(csv.DictReader(it.read_text("gb18030", "replace").splitlines())) for it in sources
    )
    answers = answers_of({}, instruments=choose(listed, [], []), prices=prices)
    paths = [tmp_path / "instruments.csv", tmp_path / "prices.csv"]
    for path in paths:
        path.write_bytes(Tables([answers]).files[path.name].csv())
    ours = load_instruments(paths).instruments
    assert len(ours) > 1000 and ours == load_instruments(sources).instruments
