"""What the seat cannot book reaches the operator, once, and nothing that a venue says raises."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.server.seats.fix.script import DAY, YUAN, Script, execution, fill, frame, unknown
from ydproto.enums import Direction, Offset, OrderStatus
from ydproto.generated.seat_pb2 import Report, SeatOrder
from ydserver.seats.fix.executions import MAX_BUSTED
from ydserver.seats.fix.orders import OrderKey, derived_id
from ydserver.seats.fix.session import MAX_LARGE_AHEAD

KEY = OrderKey(DAY, 1)
THEIR_FILL = fill(1, 2, cum=2).replace(f"11={DAY}-1", "11=THEIRS")


def unreadable(reports):
    [report] = [report for report in reports if report.kind == Report.UNREADABLE]
    return report


def test_another_systems_trade_is_reported_with_its_terms_in_our_names():
    fix = Script(symbols={"rb2505": "RB"}, accounts={"trader1": "A7"}).open()
    message = THEIR_FILL + "|1=A7|55=RB|54=2|77=C|38=9|44=3199"
    report = unreadable(fix.hear(message))
    assert report.trouble == "another system's order 'THEIRS' has a trade"
    assert (report.local_id, report.price, report.volume) == (0, 3200 * YUAN, 2)
    terms = {"direction": Direction.SELL, "offset": Offset.CLOSE, "price": 3199 * YUAN, "volume": 9}
    assert report.order == SeatOrder(account="trader1", instrument="rb2505", hedge=1, **terms)
    assert fix.hear(message, header="97=Y") == []


@pytest.mark.parametrize(("kind", "status", "count"), [("0", "0", 1), ("8", "8", 0), ("4", "4", 0)])
def test_another_systems_order_is_reported_once_if_it_works(fix, kind, status, count):
    for _ in range(2):
        fix.hear(execution(1, kind, status).replace(f"11={DAY}-1", "11=THEIRS"))
    assert len(fix.troubles()) == count


def test_an_id_of_day_0_is_not_taken_for_todays_order(fix):
    fix.send()
    assert unreadable(fix.hear(fill(1, 1, cum=1).replace(str(DAY), "0" * 8))).local_id == 0


@pytest.mark.parametrize(
    ("right", "wrong", "price", "volume"),
    [("32=2", "32=1.5", 3200, 0), ("31=3200", "31=1e9", 0, 0), ("|14=2", "", 3200, 2)],
)
def test_an_unreadable_fill_is_reported_with_what_can_be_read(fix, right, wrong, price, volume):
    fix.place()
    report = unreadable(fix.hear(fill(1, 2, cum=2).replace(right, wrong)))
    assert (report.local_id, report.price, report.volume) == (1, price * YUAN, volume)
    assert (report.sys_id, report.trade_id) == (derived_id("fix", KEY), 0)
    assert fix.prepare().expected == fix.number + 1


@pytest.mark.parametrize("was_answered", [True, False])
def test_an_order_whose_status_cannot_be_read_does_not_keep_the_seat_shut(fix, was_answered):
    order = fix.place() if was_answered else fix.send()
    fix.connect().greet().sent()
    assert unreadable(fix.hear(execution(1, "I", "1", cum=1, average="1e9"))).local_id == 1
    assert fix.application.is_open and fix.kinds_sent() == ["3"]
    assert fix.rig.state(order) == (OrderStatus.QUEUING, 0)


def test_a_status_that_does_not_show_whether_the_venue_has_the_order_proves_nothing(fix):
    fix.send()
    fix.connect().greet().hear(execution(1, "I", "?"))
    assert not fix.application.is_open and len(fix.troubles()) == 1


@pytest.mark.parametrize(
    "text",
    [
        execution(1, "H", "0"),
        execution(1, "G", "1", 1, "19=F1|32=x|31=3200"),
        f"35=9|11=c|41={DAY}-1",
        "35=j|45=3|372=D",
        "35=AE|571=1|32=1|31=3200",
    ],
)
def test_an_unreadable_bust_correction_or_reject_is_reported_and_names_no_lots(fix, text):
    fix.place()
    report = unreadable(fix.hear(text))
    assert (report.volume, report.trade_id) == (0, 0)


def test_a_fill_with_a_broken_header_is_reported(fix):
    fix.place()
    message = fix.message(fill(1, 2, cum=2)).replace("|52=", "|52=x")
    assert unreadable(fix.receive_data(frame(message))).volume == 2
    assert fix.prepare().expected == fix.number + 1


@pytest.mark.parametrize("late", [execution(1, "0", "0"), execution(1, "4", "4", cum=3)])
def test_an_order_that_was_called_never_placed_and_then_shows_is_reported(fix, late):
    fix.send()
    fix.connect().greet().hear(unknown(1))
    assert unreadable(fix.hear(late)).local_id == 1
    assert fix.hear(late) == []


def test_a_late_acknowledgement_is_no_trouble_but_a_second_order_of_that_name_is(fix):
    fix.send()
    fix.hear(fill(1, 5, cum=5))
    assert fix.hear(execution(1, "0", "0")) == []
    assert "working" in unreadable(fix.hear(execution(1, "0", "0").replace("V1", "V2"))).trouble


def test_a_doubled_order_and_its_fill_are_reported(fix):
    fix.place()
    fix.hear(fill(1, 2, cum=2))
    assert "two orders" in unreadable(fix.hear(execution(1, "0", "0").replace("V1", "V2"))).trouble
    second = fill(1, 2, cum=2, price=3190).replace("V1", "V2").replace("17=F2", "17=other")
    report = unreadable(fix.hear(second))
    assert (report.price, report.volume, fix.rig.traded(fix.rig.orders[0])) == (3190 * YUAN, 2, 2)


def test_a_fill_that_a_lost_bust_hides_is_reported(fix):
    fix.place()
    fix.hear(fill(1, 2, cum=2))
    reports = fix.hear(fill(1, 3, cum=3))
    assert (unreadable(reports).volume, reports[-1].volume) == (2, 1)


def test_a_fill_sent_again_for_a_finished_order_is_left_to_the_operator(fix):
    report = unreadable(fix.hear(fill(1, 2, cum=2), header="97=Y"))
    assert (report.volume, report.trade_id) == (2, derived_id("fix", KEY, "F2"))


def test_fills_that_are_booked_without_any_price_from_the_venue_are_reported(fix):
    fix.place()
    reports = fix.hear(execution(1, "I", "1", cum=2, average=0))
    assert (unreadable(reports).volume, reports[-1].volume) == (0, 2)


def test_an_order_that_the_venue_has_forgotten_is_reported(fix):
    fix.place()
    assert "no longer knows" in unreadable(fix.connect().greet().hear(unknown(1))).trouble


def test_a_duplicate_that_cannot_be_asked_about_is_reported():
    fix = Script(status_requests=False).open()
    fix.send()
    fix.open().send()
    assert unreadable(fix.hear(execution(1, "8", "8", more="103=6"))).local_id == 1


@pytest.mark.parametrize("can_ask", [True, False])
def test_a_reject_that_names_no_order_is_settled_by_asking_or_else_reported(can_ask):
    fix = Script(status_requests=can_ask).open()
    fix.send()
    fix.hear("35=j|372=D|380=0")
    assert ("H" in fix.kinds_sent(), len(fix.troubles())) == (can_ask, not can_ask)


@pytest.mark.parametrize("kept", range(3))
@pytest.mark.parametrize("deaths", [1, 2])
def test_a_trouble_that_ends_its_order_is_reported_once_wherever_the_flow_is_cut(fix, kept, deaths):
    fix.place()
    fix.hear(fill(1, 3, cum=3))
    last = execution(1, "4", "4", cum=1)
    assert len(fix.hear(last)) == 2
    story, number = fix.rig.contents(), fix.number
    del fix.rig.flow[len(fix.rig.flow) - 2 + kept :]
    for _ in range(deaths):
        fix.connect().hear("35=A|98=0|108=5")
    fix.hear_again(last, number)
    assert fix.rig.contents() == story


def test_a_half_read_message_in_a_memo_of_release_0_1_gives_its_trouble_and_its_trade(fix):
    fix.place()
    fix.hear(fill(1, 2, cum=2))
    memo = struct.pack("<BIHQQ??", 1, 0, 0, 20_001, fix.number + 1, True, False)
    terms = {"local_id": 1, "status": OrderStatus.QUEUING, "volume": 3}
    order = Report(kind=Report.ORDER, sys_id=derived_id("fix", KEY), memo=memo, **terms)
    order.number, fix.number = len(fix.rig.flow) + 1, fix.number + 1
    fix.rig.record(order)
    fix.connect().hear("35=A|98=0|108=5")
    reports = fix.hear_again(fill(1, 3, cum=3), fix.number - 1)
    assert [(it.kind, it.volume) for it in reports] == [(Report.UNREADABLE, 2), (Report.TRADE, 1)]


def test_the_longest_memo_fits_and_keeps_the_form_that_release_0_1_reads(fix):
    for id in range(1, MAX_BUSTED + 2):
        fix.place(id)
        fix.hear(fill(id, 1, cum=1))
        first, *_ = fix.hear(execution(id, "H", "0", 0, "19=F1", exec_id="H1"))
    assert (first.kind, first.memo[0]) == (Report.UNREADABLE, 1)
    assert len(first.memo) == 25 + 12 * (MAX_BUSTED + 1)


def test_a_price_of_0_in_a_snapshot_is_no_price():
    fix = Script(market_data=True).open()
    fix.hear("35=W|55=rb2505|268=3|269=0|270=0|269=1|270=5|269=2|270=-1")
    [tick] = fix.news[-1].ticks
    assert (tick.HasField("bid"), tick.ask, tick.HasField("last")) == (False, 5 * YUAN, False)


def test_few_large_messages_are_kept_behind_a_gap_and_the_rest_are_asked_for_again(fix):
    fix.number += 1
    for _ in range(MAX_LARGE_AHEAD + 5):
        fix.hear("35=B|148=" + "x" * 20_000)
    fix.hear_again("35=0", 3)
    assert fix.expected == 4 + MAX_LARGE_AHEAD
    fix.sent()
    fix.hear("35=0")
    assert f"|7={fix.expected}|" in fix.sent()[0]


TAGS = [1, 6, 7, 11, 14, 16, 17, 19, 31, 32, 36, 37, 38, 39, 41, 43, 44, 45, 54, 55, 58, 60, 77]
TAGS += [95, 96, 97, 102, 103, 112, 123, 150, 151, 268, 269, 270, 354, 355, 372, 379, 380]
VALUES = [b"", *b"0 1 2 4 5 6 8 A D F G H I Y -1 1.5 2147483647 \xff\xfe 00010101-00:00:60".split()]
VALUES += [b"9" * 18, b"9" * 5000, b"\xe9" * 20_000, b"%d-1" % DAY, b"99999999-2147483647"]
MESSAGES = st.tuples(
    st.sampled_from(["8", "8", "8", "9", "3", "j", "W", "Y", "B", "AE", "U1", "1", "2", "4", "5"]),
    st.dictionaries(st.sampled_from(TAGS), st.sampled_from(VALUES), max_size=4),
)


@settings(max_examples=200, deadline=None)
@given(st.lists(MESSAGES, max_size=4))
def test_no_bytes_in_any_field_raise_or_make_a_report_too_large(messages):
    fix = Script(market_data=True).open()
    fix.place()
    base = dict(it.split("=") for it in fill(1, 1, cum=1).split("|")[1:])
    for kind, changes in messages:
        fields = {int(tag): value.encode() for tag, value in base.items()}
        fields |= {1: b"trader1", 54: b"1", 55: b"rb2505"} | changes
        body = (fix.message(f"35={kind}") + "|").replace("|", "\x01").encode()
        body += b"".join(b"%d=%s\x01" % field for field in fields.items())
        data = b"8=FIX.4.4\x019=%d\x01" % len(body) + body
        fix.receive_data(data + b"10=%03d\x01" % (sum(data) % 256))
    fix.session.ended.encode()
    assert max(report.ByteSize() for report in fix.rig.flow) < 2048
