"""From a client's request to the next day's books: exercise, deliveries, lots and whole fen."""

import pytest

from tests.ops.backoffice.day.expiring import end_day, next_day, on_the_last_day, replayed
from tests.server.day import CALL, HIGHER_CALL, INSTRUMENTS, MEAL, PUT, REBAR, TODAY, from_yesterday
from tests.server.rig import Rig, books
from ydbooks.lots import held
from ydbooks.reference.terms import copy_of
from ydproto.enums import AlterMoney, Offset, OrderFlag, PositionDirection
from ydproto.errors import ErrorNo
from ydproto.generated import request_pb2
from ydproto.generated.day_pb2 import Fact, FeeRate, Rate
from ydproto.generated.request_pb2 import Assignment, Assignments, BookDelivery, SetAccount
from ydproto.units import to_float, to_units

SHORT = PositionDirection.SHORT
DELIVERY = f"{TODAY}-1"


def lots_in(ledger):
    return [
        (it.contract.id, lots.volume * (1, -1)[it.side], lots.open_date, to_float(lots.open_price))
        for it in ledger.positions.values()
        for lots in held(it)
    ]


def money(ledger, *names):
    return tuple(to_float(getattr(ledger, name)) for name in names)


def assigned(volume, **changes):
    row = {"instrument": CALL, "direction": SHORT, "hedge": 1, "volume": volume} | changes
    return Assignments(rows=[Assignment(**row)])


def pay(rig, kind, amount):
    wanted = request_pb2.AlterMoney(type=kind, amount=to_units(amount))
    return rig.ydctl(account="ann", alter_money=wanted)


@pytest.mark.parametrize("send_first", [True, False])
def test_requests_to_abandon_exercise_and_offset_reach_the_next_day_through_restarts(send_first):
    positions = (
        from_yesterday(CALL, 7),
        from_yesterday(CALL, 1, SHORT),
        from_yesterday(MEAL, 1, SHORT),
    )
    rig = on_the_last_day(*positions, trading={"send_first": send_first})
    ann, closing = rig.log_in(), {"instrument": CALL, "offset": Offset.CLOSE}
    calls = [
        ann.sell(0, 2, flag=OrderFlag.ABANDON, **closing),
        ann.sell(0, 1, flag=OrderFlag.EXERCISE, **closing),
        ann.buy(0, 0, instrument=CALL, flag=OrderFlag.MARK),
    ]
    assert [call.error_no for call in calls] == [0, 0, 0]
    rig.restart(from_checkpoint=True)
    assert rig.log_in(quick=True).ledger.offsets.lots == rig.ledger().offsets.lots != {}
    assert end_day(rig, {"m2505": 2950}).error_no == 0
    rig.restart()
    next_day(rig)
    # Of 7 calls, 1 is offset and 2 lapse. Of the 4 futures, 1 closes the short one.
    assert lots_in(rig.log_in().ledger) == [("m2505", 3, TODAY, 2900)]
    assert money(rig.ledger(), "margin", "balance") == (3 * 2950, 1_000_000 + 3 * 500)
    rig.assert_all_agree()


def test_assignments_are_kept_with_the_days_end_and_when_it_is_settled_again():
    rig = on_the_last_day(from_yesterday(CALL, 3, SHORT))
    assert end_day(rig, {"m2505": 2950}, assignments=assigned(1)).error_no == 0
    rig.restart(from_checkpoint=True)
    assert rig.ydctl(end_day={"again": True}).error_no == 0
    assert [each.volume for each in replayed(rig).settlement(0).held] == [1]
    assert rig.ydctl(end_day={"again": True, "assignments": Assignments()}).error_no == 0
    assert replayed(rig).settlement(0).held == []


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        (assigned(4), "assignment 1 takes 4 short lots of m2505-C-2900"),
        (assigned(1, account=9), "assignment 1 names an account that is not listed"),
        (assigned(1, instrument=-1), "assignment 1 names an instrument that is not listed"),
        (Assignments(rows=[*assigned(2).rows] * 2), "assignment 2 takes 4"),
        (Assignments(rows=[*assigned(1).rows] * 50_001), "at most 50,000 assignments"),
    ],
)
def test_the_primary_refuses_assignments_that_do_not_fit_and_the_day_stays_unsettled(rows, reason):
    rig = on_the_last_day(from_yesterday(CALL, 3, SHORT))
    assert reason in end_day(rig, assignments=rows).reason
    assert not rig.state.day.is_ending


def test_a_day_of_rules_2_takes_no_assignments_and_hands_on_whole_fen_and_its_lots():
    rig = Rig()
    end_day(rig)
    next_day(rig, rules=2)
    rig.log_in("bob").sell(3201)
    rig.log_in().buy(3201)
    assert pay(rig, AlterMoney.DEPOSIT, 0.0001).error_no == 0
    assert "kept by rules 2" in end_day(rig, assignments=Assignments()).reason
    end_day(rig, {"rb2505": 3201})
    assert to_float(replayed(rig).settlement(0).balance) == 999_996.7991
    assert "rounded the balance of 2 accounts to the fen, such as ann" in next_day(rig)
    assert money(rig.ledger(), "balance") == (999_996.8,)
    assert lots_in(rig.ledger()) == [("rb2505", 1, TODAY + 1, 3201)]


def test_a_day_that_opens_with_rules_2_holds_nothing_of_level_3():
    rig = Rig([from_yesterday(REBAR, 2)])
    end_day(rig)
    next_day(rig, rules=2)
    [position] = [it.position for it in rig.state.day.traders[0].facts if it.HasField("position")]
    assert (position.volume, list(position.lots)) == (2, [])


def test_a_payment_or_a_new_balance_must_be_whole_fen():
    rig = Rig()
    new = SetAccount(create=True, password="long enough", balance=to_units(0.001))
    for answer in (pay(rig, AlterMoney.DEPOSIT, 10.005), rig.ydctl(account="cat", set_account=new)):
        assert (answer.error_no, "whole fen" in answer.reason) == (61, True)
    assert pay(rig, AlterMoney.DEPOSIT, 10.01).error_no == 0


# Deliveries


@pytest.fixture
def delivering():
    """Ann has to take delivery of 2 lots of rebar, for which 6,500 is held."""
    rig = on_the_last_day(from_yesterday(REBAR, 2), of=[REBAR])
    end_day(rig, {"rb2505": 3250})
    next_day(rig)
    return rig


def book(rig, amount=-65_000, fee=20, **changes):
    outcome = {"id": DELIVERY, "amount": to_units(amount), "fee": to_units(fee)} | changes
    return rig.ydctl(account="ann", book_delivery=BookDelivery(**outcome))


def waiting(rig):
    [summary] = rig.ydctl(account="ann", survey={}).overview.accounts
    return [(it.id, it.instrument) for it in summary.deliveries]


@pytest.mark.parametrize("from_checkpoint", [True, False])
def test_a_delivery_holds_its_margin_until_it_is_booked_once(delivering, from_checkpoint):
    rig = delivering
    end_day(rig)
    next_day(rig)
    ann = rig.log_in()
    assert "rb2505" not in rig.state.day.catalog.refs and waiting(rig) == [(DELIVERY, "rb2505")]
    assert money(ann.ledger, "margin", "available") == (6500, 1_001_000 - 6500)
    assert book(rig, note="warrant 77").error_no == 0
    rig.restart(from_checkpoint=from_checkpoint)
    assert "is booked already" in book(rig).reason
    for ledger in (ann.ledger, rig.log_in(quick=True).ledger, rig.ledger()):
        assert money(ledger, "margin", "available") == (0, 1_001_000 - 65_020)
    assert waiting(rig) == []
    rig.assert_all_agree()
    end_day(rig)
    settled = replayed(rig).settlement(0)
    assert money(settled, "withdraw", "delivery_cash", "delivery_fee") == (0, -65_000, 20)
    assert [(it.instrument, outcome.note) for it, outcome in settled.delivered] == [
        ("rb2505", "warrant 77")
    ]
    next_day(rig)
    assert "no such delivery" in book(rig).reason
    assert money(rig.ledger(), "available") == (1_001_000 - 65_020,)


def test_a_bad_booking_changes_nothing(delivering):
    rig, before = delivering, books(delivering.ledger())
    for changes in (
        {"id": "x"},
        {"amount": 0.001},
        {"fee": -1},
        {"note": "x" * 201},
        {"note": "\n"},
    ):
        assert book(rig, **changes).error_no
    asked = rig.log_in("admin").ask(account="ann", book_delivery=BookDelivery(id=DELIVERY))
    assert asked.error_no == ErrorNo.NO_ADMIN_RIGHT
    end_day(rig)
    assert book(rig).error_no == ErrorNo.NOT_PROPER_TIME
    assert books(rig.ledger()) == before


def test_a_days_total_of_withdrawals_leaves_out_what_a_delivery_paid(delivering):
    book(delivering)
    assert pay(delivering, AlterMoney.WITHDRAW_TO, 100).error_no == 0
    assert money(replayed(delivering).settlement(0), "withdraw") == (100,)


@pytest.mark.parametrize("quick", [True, False])
def test_a_client_of_level_1_is_sent_nothing_new_and_has_the_right_money(quick):
    fee = Fact(fee_rate=FeeRate(delivery=Rate(by_volume=1)))
    rig = on_the_last_day(fee, from_yesterday(REBAR, 2), from_yesterday(MEAL, 1), of=[REBAR])
    rig.log_in().buy(0, 0, instrument=MEAL, flag=OrderFlag.MARK, type=2)
    end_day(rig)
    next_day(rig)
    old = rig.log_in(level=1, quick=quick)
    facts = old.talk.day.facts
    assert not facts.keys() & {"delivery", "offsets_assigned"}
    assert not facts["position"][0].position.lots and not old.ledger.offsets.exchanges
    assert not facts["fee_rate"][0].fee_rate.HasField("delivery")
    assert old.ledger.available == rig.ledger().available == to_units(1_000_000 - 6400 - 2900)
    book(rig)
    assert old.ledger.available == rig.ledger().available == to_units(1_000_000 - 65_020 - 2900)


# Lots


def test_thousands_of_lots_of_one_position_reach_a_client():
    start = from_yesterday(MEAL, 9000)
    for n in range(9000):
        start.position.lots.add(volume=1, open_price=n + 1, open_date=TODAY - 1 - n % 2, trade_id=n)
    rig = Rig([start])
    end_day(rig)
    next_day(rig)
    [position] = rig.log_in(quick=True).ledger.positions.values()
    assert [it.trade_id for it in held(position)] == [*range(1, 9000, 2), *range(0, 9000, 2)]
    old = rig.log_in(level=1).talk.day.facts["position"]
    assert [fact.position.volume for fact in old] == [9000]


@pytest.mark.parametrize(
    ("table", "balance"),
    [
        ("InstrumentID,PreSettlementPrice\nrb2505,3230.0004", 300 - 3.2),
        ("account,InstrumentID,Direction,Position\nann,rb2505,long,1", 100 - 3.2),
    ],
)
def test_lots_outlive_a_corrected_price_and_a_file_that_repeats_them(tmp_path, table, balance):
    rig = Rig()
    rig.log_in("bob").sell()
    rig.log_in().buy()
    end_day(rig, {"rb2505": 3210})
    (tmp_path / "t.csv").write_text(table)
    next_day(rig, tmp_path / "t.csv")
    assert lots_in(rig.ledger()) == [("rb2505", 1, TODAY, 3200)]
    assert rig.ledger().balance == to_units(1_000_000 + balance)


def test_an_option_that_settles_at_0_starts_the_next_day_at_0_and_can_rise_again():
    instruments = [copy_of(each) for each in INSTRUMENTS]
    instruments[HIGHER_CALL].upper_limit = to_units(125)
    rig = Rig([from_yesterday(HIGHER_CALL, 2), from_yesterday(PUT, 1)], instruments=instruments)
    for price in (0, 200):
        end_day(rig, {"m2505-C-3000": price})
        next_day(rig)
        option = rig.state.day.catalog.contract(HIGHER_CALL)
        assert money(option, "pre_settlement", "upper_limit") == (price, price + 100)
        assert money(rig.ledger(), "pre_position_market_value") == (20 * price + 600,)
        assert ("m2505-C-3000", 2, 0, 25) in lots_in(rig.ledger())
