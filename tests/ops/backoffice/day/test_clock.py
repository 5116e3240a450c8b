"""Sessions, and what a cluster with a real seat refuses by the clock."""

from datetime import datetime, time, timedelta

import pytest

from tests.ops.backoffice.day.test_days import INDEX, MARKET, today
from ydbooks.reference.sessions import CHINA, HOLIDAYS, at, day_after, sessions_of
from ydcluster.monitoring.days import due_at
from ydops.backoffice.day.calendar import opens_from
from ydops.cli import days
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Fact, Instrument, Parameter
from ydproto.generated.request_pb2 import DAY_CLOSING, DAY_ENDED, DAY_OPEN
from ydserver.trading.overview import day_state
from ydserver.trading.state import Day

GOLDEN_WEEK = [20261001, 20261002, 20261005, 20261006, 20261007]
FACTS = [Fact(parameter=Parameter(name=HOLIDAYS, value=" ".join(map(str, GOLDEN_WEEK))))]
REBAR, INDEX_FUTURE = Instrument(exchange="SHFE"), Instrument(exchange="CFFEX", product="IF")
BOND = Instrument(exchange="CFFEX", product="TF")
OPTION = Instrument(exchange="DCE", kind=Instrument.OPTION, expire_date=20260923)


def moment(text):
    return datetime.fromisoformat(f"2026-{text}").replace(tzinfo=CHINA)


@pytest.mark.parametrize(
    ("day", "listed", "expected"),
    [
        (20260922, [REBAR, OPTION], ("09-21 21:00", "09-22 15:00", "09-22 21:00")),
        (20260923, [OPTION, BOND], ("09-22 21:00", "09-23 15:30", "09-23 21:00")),
        (20260925, [REBAR], ("09-24 21:00", "09-25 15:00", "09-25 21:00")),  # a Friday
        (20260925, [INDEX_FUTURE], ("09-25 09:00", "09-25 15:00", "09-28 09:00")),
        (20260928, [REBAR, BOND], ("09-25 21:00", "09-28 15:15", "09-28 21:00")),
        (20260930, [REBAR], ("09-29 21:00", "09-30 15:00", "10-08 09:00")),
        (20261008, [REBAR], ("10-08 09:00", "10-08 15:00", "10-08 21:00")),
    ],
)
def test_sessions_follow_the_instruments_the_weekend_and_the_holidays(day, listed, expected):
    assert sessions_of(day, listed, FACTS) == tuple(map(moment, expected))


@pytest.mark.parametrize(
    ("day", "expected"),
    [(20260923, "09-22 15:00"), (20260928, "09-25 15:00"), (20261008, "09-30 15:00")],
)
def test_a_day_is_ahead_of_the_clock_until_the_one_before_has_been_traded(day, expected):
    assert opens_from(day, GOLDEN_WEEK) == moment(expected)


@pytest.mark.parametrize(
    ("stage", "now", "due"),
    [
        (DAY_OPEN, "09-30 10:00", "10-08 09:00"),
        (DAY_OPEN, "10-09 10:00", "10-08 09:00"),
        (DAY_CLOSING, "09-30 10:00", "09-30 09:00"),
        (DAY_ENDED, "09-30 16:00", "10-08 09:00"),
    ],
)
def test_the_heartbeat_tells_the_first_session_that_has_no_open_day(stage, now, due):
    told = day_state(Day(20260930, facts=FACTS), None)
    told = day_state(Day(20260930, facts=FACTS, stage=stage), told)
    assert due_at(told, moment(now).timestamp()) == moment(due).timestamp()


REAL_SEAT = '\n[seats.real]\nkind = "fix"\naddress = "127.0.0.1:1"\n'


@pytest.mark.slow
def test_with_a_real_seat_close_and_open_cannot_run_ahead_of_the_clock(start, monkeypatch):
    broker = start(MARKET + INDEX)
    first = today(broker)
    second, third = (after := day_after(first, ())), day_after(after, ())
    broker.move_to_an_operators_machine()
    with (broker.folder / "cluster.toml").open("a") as settings:  # only ydctl reads this copy
        settings.write(REAL_SEAT)
    monkeypatch.setattr("ydops.exchange.control.open_day", None)

    def set_clock(when):
        monkeypatch.setattr(days, "_now", lambda: when)

    set_clock(at(first, time(15)) - timedelta(seconds=1))
    with pytest.raises(SetupError, match=f"Day {first} is still trading"):
        broker.ydctl("day", "close")
    set_clock(at(first, time(15)))
    broker.ydctl("day", "close")
    assert f"Day {second} is open" in broker.ydctl("day", "open")
    with pytest.raises(SetupError, match=f"Day {second} has not been traded yet"):
        broker.ydctl("day", "close")
    assert "is open." in broker.ydctl("day", "status")

    stale = broker.save("p.csv", f"TradingDay,InstrumentID,SettlementPrice\n{first},IF2506,1510")
    closing = "day", "close", "--day", second, "--prices", stale
    for way in ((), ("--dry-run",)):
        with pytest.raises(SetupError, match=f"dated {first}, but the trading day is {second}"):
            broker.ydctl(*closing, *way)
    assert f"WARNING: it is dated {first}" in broker.ydctl(*closing, "--unchecked")
    with pytest.raises(SetupError, match=f"Day {third} is ahead of the clock"):
        broker.ydctl("day", "open")
    skipping = broker.ydctl("day", "open", "--dry-run", "--day", day_after(third, ()))
    assert f"skipped and never settled, from {third} on" in skipping
    said = broker.ydctl("day", "open", "--day", third)
    assert f"Day {third} is open" in said and "WARNING" not in said


@pytest.mark.slow
def test_on_an_open_day_only_a_true_repeat_of_day_open_succeeds(start):
    broker = start(MARKET + INDEX)
    files = "--accounts", broker.save("a.csv", "account,password,balance\nnew,secret,5")
    with pytest.raises(SetupError, match=r"NOT loaded.\n.*ydctl load"):
        broker.ydctl("day", "open", *files)
    broker.ydctl("day", "close")
    broker.ydctl("day", "open", *files)
    assert "already open, with these files" in broker.ydctl("day", "open", *files)
    assert "already open" in broker.ydctl("day", "open")
    broker.save("a.csv", "account,password,balance\nnew,secret,6")
    with pytest.raises(SetupError, match="not opened with these files"):
        broker.ydctl("day", "open", *files)
    assert "argon" not in broker.ydctl("flow", "--json")
