"""Patches failpoints into the production code, from outside it. Only `daemons` uses this."""

import asyncio
import errno
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

from ydcluster.config import Config
from ydcluster.consensus.log import Log
from ydcluster.consensus.node import Node
from ydops.lab.chaos.failpoints import Effect, Failpoint, Point
from ydops.lab.processes import family_of
from ydproto.generated.flow_pb2 import Records
from ydproto.generated.seat_pb2 import Report
from ydstorage.store import Store

SLOW_SECONDS = 0.15

_JUMPS: dict[Effect | None, int] = {Effect.AHEAD: 86_400, Effect.BEHIND: -86_400}
_Call = Callable[..., Any]


def _around(owner: object, name: str) -> Callable[[_Call], None]:
    """Replaces a method with the decorated function, whose first argument is the original."""
    original = getattr(owner, name)

    def install(hook: _Call) -> None:
        setattr(owner, name, lambda *args, **named: hook(original, *args, **named))

    return install


def _around_seats(name: str) -> Callable[[_Call], None]:
    from ydserver.seats.ctp.seat import CtpSeat
    from ydserver.seats.fix.seat import FixSeat
    from ydserver.seats.simulated import SimulatedSeat

    def install(hook: _Call) -> None:
        for kind in (SimulatedSeat, FixSeat, CtpSeat):
            _around(kind, name)(hook)

    return install


class Hooks:
    def __init__(self, config: Config, node: str) -> None:
        self._failpoints = {point: Failpoint(config, node, point) for point in Point}
        self._withholds_records = False
        """While this is true, no more records reach the other hosts."""

    def reach(self, point: Point) -> None:
        failpoint = self._failpoints[point]
        if (effect := failpoint.effect()) is None:
            return
        failpoint.clear()
        failpoint.mark_triggered()
        if effect is Effect.HANG:
            threading.Event().wait()
        number = signal.SIGSTOP if effect is Effect.FREEZE else signal.SIGKILL
        if effect is not Effect.KILL:
            os.kill(os.getppid(), number)
        if effect is Effect.FREEZE:  # the whole host, or a CTP library would keep its session
            for pid in family_of(os.getpid())[1:]:
                with suppress(ProcessLookupError):
                    os.kill(pid, number)
        os.kill(os.getpid(), number)

    def reach_once_sent(self, point: Point) -> None:
        """Reaches the point at the end of the loop's turn, when a transport's writes have left."""
        if self._failpoints[point].effect():
            asyncio.get_running_loop().call_soon(self.reach, point)

    def patch_clock(self) -> None:
        """Lets the wall clock jump for this process's Python only. The machine's is never set."""
        failpoint = self._failpoints[Point.CLOCK]

        @_around(time, "time")
        def seconds(original: _Call) -> Any:
            return original() + _JUMPS.get(failpoint.effect(), 0)

        @_around(time, "time_ns")
        def nanoseconds(original: _Call) -> Any:
            return original() + _JUMPS.get(failpoint.effect(), 0) * 10**9

    def look_at_clock(self) -> None:
        if abs(time.time() - time.clock_gettime(time.CLOCK_REALTIME)) > 3600:
            self._failpoints[Point.CLOCK].mark_triggered()

    def patch_disk(self) -> None:
        failpoint = self._failpoints[Point.WRITE]

        @_around(Store, "write")
        def write(original: _Call, *args: Any) -> None:
            effect = failpoint.effect()
            if effect is Effect.HANG:
                self.reach(Point.WRITE)
            if effect is Effect.SLOW:
                failpoint.mark_triggered()
                time.sleep(SLOW_SECONDS)
            if effect is not Effect.DISK_FULL:
                original(*args)
            if effect in (Effect.DISK_FULL, Effect.SYNC_FAILS):
                failpoint.mark_triggered()
                number = errno.ENOSPC if effect is Effect.DISK_FULL else errno.EIO
                raise OSError(number, os.strerror(number))

    def patch_node(self) -> None:
        withholding = False

        @_around(Node, "append")
        def append(original: _Call, node: Node, records: int, payload: bytes) -> None:
            nonlocal withholding
            original(node, records, payload)
            if self._failpoints[Point.WRITTEN].effect():
                batch = Records.FromString(payload).records
                withholding |= any(record.HasField("order_entered") for record in batch)

        @_around(Node, "step")
        def step(original: _Call, node: Node, now: int) -> Any:
            self.reach(Point.LOOP)
            messages = original(node, now)
            if withholding or self._withholds_records:
                return [message for message in messages if not message.HasField("append")]
            return messages

        @_around(Log, "synced")
        def synced(original: _Call, log: Log) -> None:
            nonlocal withholding
            promised = log.synced_promise
            original(log)
            if log.synced_promise > promised:
                self.reach(Point.PROMISED)
            if withholding and log.synced_seq == log.last.seq:
                self.reach(Point.WRITTEN)
                withholding = False

    def patch_order_path(self) -> None:
        from ydserver.flow.writer import Flow
        from ydserver.seats import send_first

        fired: set[int] = set()

        @_around(Flow, "record")
        def record(original: _Call, flow: Flow, record: Any) -> Any:
            if record.HasField("order_entered"):
                self.reach(Point.RECEIVED)
            if record.held_changed.HasField("order"):
                self.reach(Point.FIRING)
                fired.add(record.held_changed.order.local_id)
            return original(flow, record)

        @_around(Flow, "record_order")
        def record_order(original: _Call, flow: Flow, *args: Any) -> None:
            self.reach(Point.RECEIVED)
            original(flow, *args)
            may_leave = args[-1].waiting and send_first.may_send(flow, flow.state.to_send[-1])
            if may_leave and self._failpoints[Point.SENT_FIRST].effect():
                self._withholds_records = True

        def stop_withholding() -> None:
            self.reach(Point.SENT_FIRST)
            self._withholds_records = False

        @_around_seats("send")
        def send(original: _Call, seat: object, requests: Any) -> None:
            orders = [request.order for request in requests if request.HasField("order")]
            if orders:
                self.reach(Point.LEAVING)
                self.reach_once_sent(Point.SENT)
            if any(order.local_id in fired for order in orders):
                self.reach(Point.FIRED)
                self.reach_once_sent(Point.FIRED_AND_SENT)
            if self._withholds_records and any(order.tag for order in orders):
                asyncio.get_running_loop().call_soon(stop_withholding)
            original(seat, requests)

        @_around(Flow, "publish")
        def publish(original: _Call, flow: Flow) -> Any:
            if accounts := original(flow):
                self.reach(Point.BOOKED)
                self.reach_once_sent(Point.NOTIFIED)
            return accounts

    def patch_seat(self) -> None:
        failpoint = self._failpoints[Point.REPORTS]

        @_around_seats("log_on")
        def log_on(original: _Call, *args: Any) -> None:
            self.reach(Point.LOGGING_ON)
            original(*args)

        @_around_seats("receive")
        async def receive(original: _Call, seat: object) -> Any:
            news = await original(seat)
            if news.logged_on:
                self.reach(Point.LOGGED_ON)
            if not news.reports:
                return news
            self.reach(Point.ANSWERED)
            effect = failpoint.effect()
            if effect is Effect.DISCONNECT:
                failpoint.clear()
                failpoint.mark_triggered()
                raise ConnectionError("ydctl chaos has dropped the link")
            if effect is Effect.REPEAT:
                failpoint.mark_triggered()
                return news._replace(reports=[*news.reports, *news.reports])
            if effect is Effect.TRADE_FIRST and _put_a_trade_first(news.reports):
                failpoint.mark_triggered()
            return news


def hash_each_password_once() -> None:
    """Caches password checks, or logging in 500 clients would take longer than their scenario."""
    from ydserver.clients import passwords

    passwords.is_right = cache(passwords.is_right)


def _put_a_trade_first(reports: Sequence[Report]) -> bool:
    for first, second in pairwise(reports):
        kinds = first.kind, second.kind
        if kinds == (Report.ORDER, Report.TRADE) and first.local_id == second.local_id:
            order = first.SerializeToString()
            first.CopyFrom(second)
            second.ParseFromString(order)
            first.number, second.number = second.number, first.number
            return True
    return False
