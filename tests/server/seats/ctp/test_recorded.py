"""Every recorded callback, and the vendor's documented sequences."""

import json
import os
from pathlib import Path

import pytest

from tests.server.seats.ctp.script import MARK, Script, order, state, trade
from ydproto.enums import Hedge, OrderType
from ydproto.generated.seat_pb2 import Report
from ydproto.units import to_units
from ydserver.seats.ctp import records, requests
from ydserver.seats.ctp.records import Callback

FOLDER = Path(os.environ.get("YD_DATA", "")) / "ctp"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="YD_DATA has no recorded callbacks")


def lines(name):
    path = FOLDER / f"{name}.jsonl"
    return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []


def recorded(name):
    for line in lines(name):
        error = line.get("error", {})
        yield Callback(line["callback"], line["data"], error.get("ErrorID", 0))


def as_ours(callback, local_id):
    """The callback with our reference and marks in place of the recorded terminal's."""
    ours = requests.marks(MARK.hex(), local_id) | {"OrderRef": requests.reference(local_id)}
    return callback._replace(data=callback.data | ours)


def listening():
    return Script(investors={"ann": "100001"}).open()


def test_a_morning_at_a_real_broker_as_another_terminal_s():
    it = listening().hear(*recorded("live-czce-20190110"))
    assert it.told() == ["0 QUEUING 0", "0 ALL_TRADED 1", "0 TRADE 1", "0 QUEUING 0"]
    placed, _, filled, closing = it.flow[1:]
    assert placed.sys_id == filled.sys_id != closing.sys_id
    assert (filled.price, filled.time) == (to_units(10646), (16 * 3600 + 26) * 1000)
    terms = placed.order
    assert (terms.account, terms.instrument, terms.direction, terms.offset) == (
        "ann",
        "AP905",
        1,
        0,
    )
    assert (closing.order.offset, closing.trading_day) == (1, 20190110)


def test_the_same_morning_as_our_own():
    callbacks = [as_ours(it, int(it.data["OrderRef"])) for it in recorded("live-czce-20190110")]
    assert listening().hear(*callbacks).told() == [
        *(f"{local_id} REJECTED 1999" for local_id in (16, 23, 32)),
        *("38 QUEUING 0", "38 ALL_TRADED 1", "38 TRADE 1", "14 QUEUING 0"),
    ]


@pytest.mark.parametrize(
    ("name", "told"),
    [
        (
            "live-czce-samples",
            ["0 QUEUING 0", "0 ALL_TRADED 1", "0 CANCELED 0", "0 CANCELED 0", "0 QUEUING 3"],
        ),
        (
            "simnow-2018-samples",
            ["0 QUEUING 0", "0 CANCELED 0", "0 ALL_TRADED 1", "0 ALL_TRADED 1", "0 TRADE 1"],
        ),
        ("simnow-2023-2024-samples", ["0 UNREADABLE 0"]),  # a trade without its order
    ],
)
def test_single_records_are_read_and_other_terminals_refusals_ignored(name, told):
    assert listening().hear(*recorded(name)).told() == told


def test_each_recorded_refusal_of_an_order_rejects_ours():
    names = "live-czce-samples", "simnow-2018-samples", "simnow-2023-2024-samples"
    it = listening()
    refusals = [each for name in names for each in recorded(name) if "OrderInsert" in each.name]
    for local_id, refusal in enumerate(refusals, 1):
        it.send(order=order(local_id))
        it.hear(as_ours(refusal, local_id))
    assert [report.error_no for report in it.flow[1:]] == [1031, 1002, 1015, 1002, 1031, 1002]


def test_the_recorded_refusals_of_a_cancel_refuse_ours():
    for refusal in (it for it in recorded("simnow-2023-2024-samples") if "Action" in it.name):
        it = Script().open().hear(state(order(), "3"))
        it.hear(refusal._replace(data=refusal.data | it.cancel().fields))
        assert it.told() == ["1 QUEUING 0", "1 CANCEL_REFUSED 1024"]


def test_the_recorded_answers_to_queries():
    answers = {it.name: it.data for it in recorded("simnow-2023-2024-samples")}
    filled = answers["OnRspQryOrder"]
    assert (records.status_of(filled).name, records.order_of(filled).type) == (
        "ALL_TRADED",
        OrderType.LIMIT,
    )
    closed = [it.data for it in recorded("simnow-2018-samples") if "Position" in it.name]
    positions = records.positions_of([answers["OnRspQryInvestorPosition"], *closed])
    assert positions == {("100001", "", True, Hedge.SPECULATION): (0, 6)}
    it = Script(day=20230421, investors={"ann": "100001"}).open(day=20230421)
    it.wait(5000)
    it.answer("ReqQryTradingAccount", answers["OnRspQryTradingAccount"] | {"Deposit": 5.0})
    assert (it.flow[-1].kind, it.flow[-1].funds.deposit) == (Report.FUNDS, to_units(5))


# For each documented sequence: the order's volume, the lots of each trade, and what is told.
EXPECTED = [
    (1, [1], "QUEUING 0, ALL_TRADED 1, TRADE 1"),
    (1, [1], "ALL_TRADED 1, TRADE 1"),
    (1, [], "QUEUING 0, CANCELED 0"),
    (10, [3, 7], "QUEUING 0, QUEUING 3, TRADE 3, ALL_TRADED 10, TRADE 7"),
    (10, [4], "QUEUING 0, QUEUING 4, TRADE 4, CANCELED 4"),
    (1, [], "CANCEL_REFUSED 1029"),
    (1, [], "CANCEL_REFUSED 1024"),
    (10, [4], "CANCELED 4, TRADE 4"),
    (10, [4], "QUEUING 0, QUEUING 4, TRADE 4, CANCELED 4"),
    (10, [4], "QUEUING 0, QUEUING 4, TRADE 4, CANCELED 4"),
    (1, [1], "QUEUING 0, ALL_TRADED 1, TRADE 1"),
]


@pytest.mark.parametrize("number", range(len(EXPECTED)))
def test_a_documented_sequence(number):
    sequences = lines("documented-sequences")
    assert len(sequences) == len(EXPECTED)
    steps, (volume, fills, told) = sequences[number]["steps"], EXPECTED[number]
    it, placed, booked, cancel = Script().open(), order(volume=volume), 0, None
    it.send(order=placed)
    if "cancelled order" in sequences[number]["case"]:
        it.hear(state(placed, "5")).told()
    for index, step in enumerate(steps):
        kind, _, code = step.partition(":")
        if kind == "O":
            counts_next = steps[index + 1 :][:1] == ["T"] or (code == "5" and "T" in steps[index:])
            it.hear(state(placed, code, sum(fills[: booked + counts_next])))
        elif kind == "T":
            it.hear(trade(state(placed, "0"), booked, fills[booked]))
            booked += 1
        elif kind == ">cancel":
            cancel = it.cancel()
        else:
            it.hear(Callback(kind, cancel.fields, int(code)))
    assert it.told() == [f"1 {each}" for each in told.split(", ")]
    it.wait(4999)
