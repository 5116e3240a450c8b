"""`ydctl verify` against a CTP broker: the simulated front, through the real binding."""

import asyncio
import json
from dataclasses import replace
from datetime import datetime
from types import SimpleNamespace

import pytest

from tests.system.conftest import PATIENT
from tests.system.steps import buy, sell, until, ydctl
from ydapi import Direction, Offset, OrderType, Rejected
from ydbooks.reference.sessions import CHINA
from ydcluster import config
from ydcluster.config import Address, SeatConfig
from ydops.backoffice.tables.loading import Inputs, made_up_accounts
from ydops.backoffice.tables.samples import sample_instruments
from ydops.exchange.ctp.setup import User, read_setup, write_setup
from ydops.lab.ctp import PASSWORD
from ydops.lab.ctp_cluster import OUTSIDER, add_ctp_seats, front_of
from ydops.verify import brokers
from ydops.verify.command import verify
from ydproto.errors import SetupError
from ydserver.seats.ctp.memos import Memo


@pytest.fixture
def seat(tmp_path):
    def seat(**more):
        options = {"broker_id": "9999", "user_id": "1001", "password_file": "password"}
        options |= {"fence": "single_session"} | more
        return SeatConfig(
            "x", Address("127.0.0.1", 1), "ctp", (), ("ann",), options=options, folder=tmp_path
        )

    (tmp_path / "password").write_text("secret")
    (tmp_path / "password").chmod(0o600)
    return seat


def wednesday(hour, minute=0):
    return datetime(2025, 3, 12, hour, minute, tzinfo=CHINA).timestamp()


def test_the_seats_only_session_is_never_taken_while_the_seat_may_need_it(seat):
    for now in (wednesday(10), wednesday(15, 29), wednesday(20, 41)):
        with pytest.raises(SetupError, match="only one session, which the seat needs"):
            brokers.login_for(seat(), False, now)
    for allowed in (
        (seat(), False, wednesday(15, 31)),
        (seat(), True, wednesday(10)),
        (seat(fence="query"), False, wednesday(10)),
    ):
        assert brokers.login_for(*allowed).options.user_id == "1001"


def test_a_second_user_asks_for_the_same_investor_and_needs_no_other_password(seat):
    second = {"verify_user_id": "op", "verify_password_file": "password", "password_file": "absent"}
    settings = brokers.login_for(seat(**second), False, wednesday(10))
    assert (settings.options.user_id, settings.investors) == ("op", {"ann": "1001"})
    with pytest.raises(SetupError, match="must be another user"):
        brokers.login_for(seat(**second | {"verify_user_id": "1001"}), False, wednesday(10))
    with pytest.raises(SetupError, match="go together"):
        brokers.login_for(seat(verify_user_id="op"), False, wednesday(10))


def test_credentials_that_have_stopped_the_seat_are_not_tried_until_they_are_saved(seat):
    saved_at = brokers.login_for(seat(), True, 0).secrets().saved_at
    stopped = Memo(bytes(6), stopped_by=3, stopped_at=saved_at)
    with pytest.raises(SetupError, match="could lock the user out"):
        brokers.login_for(seat(), True, 0, bytes(stopped))
    assert brokers.login_for(seat(), True, 0, bytes(stopped._replace(stopped_at=saved_at - 1)))
    second = seat(verify_user_id="op", verify_password_file="password")
    assert brokers.login_for(second, True, 0, bytes(stopped))


def with_options(cluster, name, **options):
    seats = [
        replace(it, options={**it.options, **options}) if it.name == name else it
        for it in cluster.config.seats
    ]
    return replace(cluster.config, seats=tuple(seats))


async def trade_a_little(one, two, front):
    await sell(two, 3200, 3)
    await buy(one, 3200, 2)
    await one.insert_order("rb2505", Direction.SELL, Offset.CLOSE_TODAY, 3300, 1)
    await one.cancel_order(await buy(one, 3100))
    await buy(one, 3000, type=OrderType.FAK)
    with pytest.raises(Rejected):
        await buy(one, 3100.5)  # off the tick, which only the broker or the exchange checks
    await one.insert_quote("m2505-C-2900", 50, 1, 70, 1)
    await two.insert_order("m2505-C-2900", Direction.BUY, Offset.OPEN, 70, 1)
    await two.exercise("m2505-C-2900", 1)
    await two.insert_order("SP m2505&m2509", Direction.SELL, Offset.OPEN, -100, 1)
    await one.insert_order("SP m2505&m2509", Direction.BUY, Offset.OPEN, -100, 1)
    await asyncio.to_thread(front.place, "1001", InstrumentID="rb2505", LimitPrice=3050.0)
    await until(lambda: len(one.trades) == len(two.trades) == 4)
    await until(lambda: any(order.price == 3050 for order in one.orders))


@pytest.mark.ctp
async def test_the_books_match_the_brokers_until_it_hears_what_the_cluster_does_not(make_cluster):
    inputs = Inputs(sample_instruments(), made_up_accounts(2, 10**9))
    cluster = make_cluster(inputs, single=True, **PATIENT)
    first, second = (row.id for row in inputs.accounts)
    add_ctp_seats(cluster.config, inputs, own_logins=[second])
    cluster.config = config.load(cluster.config.path)
    setup = read_setup(cluster.config.exchange.folder)
    setup.users["auditor"] = User(PASSWORD, ["1002"])
    write_setup(cluster.config.exchange.folder, setup)
    cluster.start_all()
    await cluster.until_started()
    front = front_of(cluster.config)
    assert brokers.accounts_by_investor(cluster.config) == {"1001": first, "1002": second}
    async with cluster.connect(0) as one, cluster.connect(1) as two:
        await until(lambda: all(it.up for it in one.seats + two.seats))
        await trade_a_little(one, two, front)

    logins = front.calls()["ReqUserLogin"]
    ran = await ydctl(cluster, "verify", "--json")
    findings = json.loads(ran.out)
    assert (ran.code, findings["problems"], findings["trades"]) == (0, [], 4)
    [left_out] = findings["unchecked"]
    assert left_out.startswith("seat 1002 against its broker, since its user may have only one")
    assert front.calls()["ReqUserLogin"] == logins + 1
    [refused] = verify(cluster.config, own_login=True).unchecked
    assert "error 60" in refused
    audited = with_options(
        cluster, "1002", verify_user_id="auditor", verify_password_file="ctp/password"
    )
    findings = verify(audited)
    assert (findings.problems, findings.unchecked, findings.trades) == ([], [], 8)

    await cluster.kill("a")
    await until(lambda: not front.sessions())
    front.place(OUTSIDER, InstrumentID="rb2505", LimitPrice=3200.0)  # takes the last of the sale
    front.place("1001", InstrumentID="cu2505", LimitPrice=77000.0)
    ran = await ydctl(cluster, "verify", "--own-login")
    wrong = [line.removeprefix("WRONG: ") for line in ran.out.splitlines() if "WRONG" in line]
    assert ran.code == 1 and "NOT CHECKED" not in ran.out
    expected = [
        f"is missing here and {first}'s buy open 1 cu2505 at 77000 (queuing, 0 traded) at the",
        f"2 traded) here and {second}'s sell open 3 rb2505 at 3200 (all_traded, 3 traded)",
        f"({second} sells 1 rb2505 at 3200) is missing here and listed at the broker of seat 1002",
        f"the position of {second} in rb2505, short (speculation), is 2 here and 3 at the broker",
    ]
    assert len(wrong) == len(expected) and all(map(str.__contains__, wrong, expected))

    (cluster.folder / "ctp/password").write_text("wrong")
    logins = front.calls()["ReqUserLogin"]
    [seat] = [it for it in cluster.config.seats if it.name == "ctp"]
    twice = brokers.against_brokers([seat, replace(seat, name="again")], lambda: None, False, {})
    assert "error 3" in twice.unchecked[0] and "just refused" in twice.unchecked[1]
    assert front.calls()["ReqUserLogin"] == logins + 1


@pytest.mark.parametrize(
    ("rounds", "problems", "is_unchecked"),
    [
        ([["late"], []], [], False),
        ([["lost"], ["lost"]], ["lost"], False),
        ([["lost", "1"], ["lost", "2"], ["lost", "3"]], ["lost"], True),
    ],
)
def test_only_a_difference_that_stays_the_same_counts(
    seat, monkeypatch, rounds, problems, is_unchecked
):
    async def ask_all(seats, own_login, memos):
        return [brokers.Answers(None, 20250312, {}) for _ in seats]

    def compare(booked, answers):
        return SimpleNamespace(orders=[], trades=[], differences=lambda: next(left))

    left = iter(rounds)
    monkeypatch.setattr(brokers, "_ask_all", ask_all)
    monkeypatch.setattr(brokers, "SeatComparison", compare)
    monkeypatch.setattr(brokers, "_PAUSE_SECONDS", 0)
    found = brokers.against_brokers(
        [seat()], lambda: SimpleNamespace(trading_day=20250312), False, {}
    )
    assert (found.problems, bool(found.unchecked), list(left)) == (problems, is_unchecked, [])
    found = brokers.against_brokers(
        [seat()], lambda: SimpleNamespace(trading_day=20250313), False, {}
    )
    assert "the broker's trading day is 20250312, and ours 20250313" in found.unchecked[0]
