"""Exporting a day, reconciling it with its exports, and starting another cluster from them."""

import csv
import io
import json

import pytest

from tests.server.past.days import busy_rig, settle
from tests.server.past.statements import Read
from ydcluster import config
from ydops.backoffice.day.archive import DayArchive
from ydops.cli.main import app
from ydproto.errors import SetupError
from ydserver.past.statement import statement

MARKET = "InstrumentID,ExchangeID,VolumeMultiple,PriceTick,MarginRatio\nrb2505,SHFE,10,1,10%\n"


@pytest.fixture(scope="module")
def settled():
    return settle(busy_rig(name="=张三"))


@pytest.fixture
def ydctl(tmp_path, capfd, monkeypatch):
    """With a cluster that never runs."""

    def ydctl(*arguments, code=None, folder="c"):
        capfd.readouterr()
        words = ["-c", f"{folder}/cluster.toml", *map(str, arguments)]
        assert (app(words, standalone_mode=False) or None) == code
        return capfd.readouterr().out

    monkeypatch.chdir(tmp_path)
    ydctl("init", "c", "--single")
    return ydctl


@pytest.fixture
def busy(ydctl, settled, monkeypatch):
    """Every day that is read is the busy one. The list has the days that were asked for."""
    asked = []
    monkeypatch.setattr(DayArchive, "read", lambda _, day, *keep: asked.append(day) or settled)
    monkeypatch.setattr(DayArchive, "kept", lambda _: [settled.trading_day])
    return asked


def rows(text):
    return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))


def test_exports_have_lots_and_the_figures_of_real_exercise(ydctl, busy):
    lots, trades, [funds], positions = (
        rows(ydctl("export", what, "--account", "ann"))
        for what in ("lots", "trades", "funds", "positions")
    )
    columns = "instrument", "open_date", "open_price", "volume", "accumulated_profit"
    assert [tuple(map(row.get, columns)) for row in lots[:2]] == [
        ("rb2505", "20250310", "3150", "2", "1260"),
        ("rb2505", "20250312", "3203", "4", "400"),
    ]
    assert sum(int(row["volume"]) for row in lots) == sum(int(row["carried"]) for row in positions)
    assert [(row["turnover"], row["close_profit"], row["premium"]) for row in trades[::4]] == [
        ("96210", "210", "0"),
        ("1230", "0", "-1230"),
    ]
    more = {"exercise_fee": "2", "delivery_fee": "26.99", "delivery_margin": "11840"}
    more |= {"premium_in": "1755", "accumulated_profit": "4320", "risk_degree": "0.051632"}
    assert funds.items() >= (more | {"name": "'=张三"}).items()


def test_reconcile_exits_1_for_a_difference_and_takes_the_day_that_the_files_name(
    ydctl, busy, tmp_path
):
    for what in ("trades", "lots", "funds"):
        ydctl("export", what, "-o", f"{what}.csv")
    said = ydctl("reconcile", "trades.csv", "lots.csv", "funds.csv").splitlines()
    assert (
        said[0]
        == "Compared: trades.csv: 14 rows of trades (side, price, lots, offset, hedge flag, fee)"
    )
    assert (said[-1], busy[-1]) == ("Day 20250312: no difference.", 20250312)

    path = tmp_path / "funds.csv"
    path.write_text(path.read_text().replace(",1009410.21,", ",1009410.2,"))
    assert ydctl("reconcile", path.name, code=1).splitlines()[-2:] == [
        "DIFFERENT: the balance of ann is 1,009,410.21 here and 1,009,410.20 in funds.csv",
        "Day 20250312: 1 difference.",
    ]
    found = json.loads(ydctl("reconcile", path.name, "--json", "--day", "2025-03-11", code=1))
    assert (found["ok"], found["differences"][0]["account"], busy[-1]) == (False, "ann", 20250311)
    with pytest.raises(SetupError, match="there is no such file"):
        ydctl("reconcile", "absent.csv")


def test_exported_lots_and_funds_start_a_cluster_with_the_brokers_name(ydctl, settled, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DayArchive, "read", lambda *_: settled)
        lots, funds = (ydctl("export", what, "--account", "ann") for what in ("lots", "funds"))
    tables = {
        "market": MARKET,
        "lots": "".join(it for it in lots.splitlines(True) if "m25" not in it),
        "funds": funds,
        "name": "Name,Target,Value\nBrokerName,System,示例期货 Example Futures\n",
        "accounts": "account,password,balance\nann,secret,0\n",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
    ydctl("init", "d", "--single", *(f"--instruments={name}.csv" for name in tables))
    again = rows(ydctl("export", "lots", folder="d"))
    columns = "direction", "open_date", "open_price", "volume", "trade_id", "accumulated_profit"
    then, now = (
        [tuple(map(row.get, columns)) for row in it] for it in (rows(tables["lots"]), again)
    )
    assert now == then and len(now) == 3

    day = DayArchive.of(config.load(tmp_path / "d/cluster.toml")).read(None)
    told = Read("".join(statement(day, 0)))
    assert told.text.split("\n")[0].strip() == "示例期货 Example Futures"
    assert str(told["期初结存"]) == "1009410.21"
