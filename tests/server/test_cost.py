"""What an order costs the server, counted in Python calls, which no busy machine can change."""

import sys

import pytest

from tests.server import day
from tests.server.rig import Rig
from tests.server.trader import order_body
from ydproto import wire
from ydproto.enums import OrderStatus, OrderType
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.seat_pb2 import Report
from ydserver.seats.seat import SeatNews

BURST = 256
MOST_CALLS = 60


def calls_in(work):
    count = 0

    def profile(frame, event, argument):
        nonlocal count
        count += event == "call"

    before = sys.getprofile()
    sys.setprofile(profile)
    try:
        work()
    finally:
        sys.setprofile(before)
    return count


@pytest.mark.parametrize("send_first", [True, False])
@pytest.mark.parametrize("is_netted", [True, False])
@pytest.mark.parametrize(
    ("kind", "answer"),
    [(OrderType.FAK, OrderStatus.CANCELED), (OrderType.LIMIT, OrderStatus.QUEUING)],
)
def test_an_order_in_a_burst_costs_at_most_60_calls_from_its_frame_to_its_notification(
    send_first, is_netted, kind, answer
):
    instruments = [Instrument.FromString(it.SerializeToString()) for it in day.INSTRUMENTS]
    instruments[day.REBAR].single_side_margin = is_netted
    rig = Rig(trading={"send_first": send_first}, instruments=instruments, balance=10**15)
    ann, counter, link = rig.log_in(), rig.counter, rig.links["oms"]
    sent, told = [], bytearray()
    link.send, ann.transport.write = sent.extend, told.extend

    def commit():
        counter.take_messages(rig.now)
        while writes := rig.log.take_writes():
            rig.disk.write(writes)
            rig.log.synced()
            counter.on_commit(rig.now)
            counter.take_messages(rig.now)

    def burst(first):
        numbers = range(first, first + BURST)
        frames = b"".join(
            wire.up(wire.Up.ORDER, order_body(type=kind), n, ann.key) for n in numbers
        )
        reports = [
            Report(number=n, kind=Report.ORDER, local_id=n, sys_id=n, status=answer)
            for n in numbers
        ]

        def work():
            counter.connections.receive(ann.session, frames)
            counter.on_requests(rig.now)
            commit()
            counter.on_reports(link.session, SeatNews(reports=reports), rig.now)
            commit()

        return calls_in(work)

    burst(1)  # the account's first order in an instrument looks up its rates
    assert 0 < burst(1 + BURST) <= MOST_CALLS * BURST
    assert len(sent) == len(wire.take_frames(told)) == rig.state.day.last_accepted == 2 * BURST
    assert (rig.ledger().holding(day.REBAR, 1).sides is not None) == is_netted
