"""Checks that every kind of seat must pass, for its author to run. See docs/developers/seats.md."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import count
from typing import Protocol

from ydproto.enums import OrderStatus
from ydproto.errors import ErrorNo
from ydproto.generated.seat_pb2 import Report, SeatOrder
from ydserver.seats.conformance_rig import Rig, require
from ydserver.seats.seat import SeatKind

__all__ = ["CHECKS", "Venue"]

_LOGON_SECONDS = 1.0
"""After this the exchange is taken to be one that refuses a second logon."""


class Venue(Protocol):
    """A test exchange that has seen nothing yet, and the means to work it."""

    def kind(self) -> SeatKind:
        """A new one for the same seat each time, as another host would make it."""

    def order(self) -> SeatOrder:
        """A limit order that will rest. The checks set its local_id and its volume."""

    async def fill(self, order: SeatOrder, lots: int) -> None:
        """In one trade at the order's price, whether or not the seat is logged on."""

    def times_received(self, order: SeatOrder) -> int:
        """By the exchange's own record."""


def _rig(venue: Venue) -> Rig:
    return Rig(venue.kind, venue.order())


async def an_order_rests_fills_and_is_cancelled(venue: Venue) -> None:
    async with _rig(venue) as rig:
        primary = await rig.take_over()
        require(primary.kind.refusal(rig.order(1)) == 0, "the kind refuses the venue's own order")
        order = await primary.place(rig.order(1, volume=5))
        await venue.fill(order, 2)
        await rig.until(lambda: rig.traded(order) == 2, "the trade")
        primary.cancel(order)
        await rig.until(lambda: rig.state(order) == (OrderStatus.CANCELED, 2), "the cancel")
        trades = [(trade.price, trade.volume) for trade in rig.told(order, Report.TRADE)]
        require(trades == [(order.price, 2)], f"one fill of 2 lots was reported as {trades}")
        require(venue.times_received(order) == 1, "the order did not arrive exactly once")


async def a_cancel_that_comes_too_late_is_refused(venue: Venue) -> None:
    async with _rig(venue) as rig:
        primary = await rig.take_over()
        order = await primary.place(rig.order(1, volume=1))
        await venue.fill(order, 1)
        await rig.until(lambda: rig.state(order) == (OrderStatus.ALL_TRADED, 1), "the fill")
        primary.cancel(order)
        await rig.until(lambda: rig.told(order, Report.CANCEL_REFUSED), "the cancel's refusal")
        error_no = rig.told(order, Report.CANCEL_REFUSED)[0].error_no
        too_late = ErrorNo.EXCHANGE_ORDER_FILLED, ErrorNo.EXCHANGE_ORDER_NOT_FOUND
        require(error_no in too_late, f"the refusal has error {error_no}, not 1028 or 1024")


async def a_standby_reaches_the_exchange_and_disturbs_nobody(venue: Venue) -> None:
    async with _rig(venue) as rig:
        primary = await rig.take_over()
        standby = await rig.stand_by()
        await primary.place(rig.order(1))
        standby.close()
        await primary.place(rig.order(2))
        require(not standby.is_logged_on, "a seat logged on without being told to")


async def fills_during_a_failover_are_reported_before_the_seat_opens(venue: Venue) -> None:
    async with _rig(venue) as rig:
        primary = await rig.take_over()
        order = await primary.place(rig.order(1, volume=3))
        primary.close()
        await venue.fill(order, 1)
        await venue.fill(order, 2)
        successor = await rig.take_over()
        del rig.flow[successor.replayed_at :]
        volumes = [trade.volume for trade in rig.told(order, Report.TRADE)]
        require(volumes == [1, 2], f"fills of 1 and 2 lots were replayed as {volumes}")
        require(rig.state(order) == (OrderStatus.ALL_TRADED, 3), "the order's end was not replayed")


async def the_flow_may_end_after_any_report(venue: Venue) -> None:
    async with _rig(venue) as rig:
        primary = await rig.take_over()
        for kept in count():
            order = await primary.place(rig.order(kept + 1, volume=3))
            primary.commits = False
            await venue.fill(order, 1)
            await venue.fill(order, 2)
            await rig.until(lambda: not rig.in_flight(), "the fills")
            primary.close()
            story, uncommitted = rig.story(), len(rig.flow) - rig.committed
            rig.lose_uncommitted(but=kept)
            primary = await rig.take_over()
            require(rig.story() == story, f"after a failover, {story} became {rig.story()}")
            if kept >= uncommitted:
                return


async def an_order_in_doubt_is_reported_if_and_only_if_it_arrived(venue: Venue) -> None:
    async with _rig(venue) as rig:
        primary = await rig.take_over()
        primary.commits = False
        arrived, unsent = rig.order(1), rig.order(2)
        if sends_first := getattr(primary.kind, "echoes_tags", False):
            arrived.tag = bytes(range(256))
        await primary.place(arrived)
        primary.close()
        rig.lose_uncommitted()
        if sends_first:
            rig.orders.remove(arrived)  # it left before its commit, which never came
        rig.orders.append(unsent)
        successor = await rig.take_over()
        replayed = {report.local_id for report in rig.flow[: successor.replayed_at]}
        require(arrived.local_id in replayed, "an order that arrived was not replayed")
        first = next(report for report in rig.flow if report.local_id == arrived.local_id)
        require(first.tag == arrived.tag, "the kind has echoes_tags, and the replay lacks the tag")
        require(unsent.local_id not in replayed, "an order that was never sent has a report")
        await successor.place(unsent)
        times = [venue.times_received(order) for order in (arrived, unsent)]
        require(times == [1, 1], f"the two orders arrived {times} times")


async def an_older_session_cannot_act_after_a_newer_logon(venue: Venue) -> None:
    """The exchange may end the older session, or make the newer one wait for that."""
    async with _rig(venue) as rig:
        old = await rig.take_over()
        old.depose()
        new = await rig.stand_by()
        new.log_on()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOGON_SECONDS):
                await rig.until(lambda: new.is_logged_on, "the logon")
        if not new.is_logged_on:
            await rig.until(lambda: new.waiting_for or new.is_logged_on, "waiting_for")
            old.close()
        await rig.until(lambda: new.is_open, "the seat to open")
        stale = rig.order(1)
        old.send(stale)
        await new.place(rig.order(2))
        await new.place(rig.order(3))
        require(venue.times_received(stale) == 0, "the older session placed an order")


async def a_closed_seat_says_so(venue: Venue) -> None:
    async with _rig(venue) as rig:
        primary = await rig.take_over()
        primary.seat.close()
        await rig.until(lambda: primary.ended, "receive to raise OSError")


CHECKS: tuple[Callable[[Venue], Awaitable[None]], ...] = (
    an_order_rests_fills_and_is_cancelled,
    a_cancel_that_comes_too_late_is_refused,
    a_standby_reaches_the_exchange_and_disturbs_nobody,
    fills_during_a_failover_are_reported_before_the_seat_opens,
    the_flow_may_end_after_any_report,
    an_order_in_doubt_is_reported_if_and_only_if_it_arrived,
    an_older_session_cannot_act_after_a_newer_logon,
    a_closed_seat_says_so,
)
"""Each needs a new Venue, and raises AssertionError with what went wrong."""
