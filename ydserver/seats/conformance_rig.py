"""A stand-in for the cluster: a flow in a list, and hosts that use a seat as ydServer does."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Self

from ydproto.enums import FINAL_STATUSES, OrderStatus
from ydproto.generated.seat_pb2 import Report, SeatCancel, SeatOrder, SeatRequest, Segment, Tick
from ydserver.seats.seat import InFlight, Logon, Seat, SeatKind, SeatNews

MAX_MEMO_BYTES = 256
PATIENCE_SECONDS = 30.0


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise AssertionError(otherwise)


class Rig:
    def __init__(self, kind: Callable[[], SeatKind], sample: SeatOrder) -> None:
        self.flow: list[Report] = []
        self.committed = 0
        self.orders: list[SeatOrder] = []
        self.sample = sample
        self.hosts: list[Host] = []
        self._kind = kind

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for host in self.hosts:
            host.close()
        await asyncio.gather(*(host.task for host in self.hosts), return_exceptions=True)

    def order(self, local_id: int, volume: int = 2) -> SeatOrder:
        order = SeatOrder()
        order.CopyFrom(self.sample)
        order.local_id, order.volume = local_id, volume
        return order

    async def stand_by(self, kind: SeatKind | None = None) -> "Host":
        kind = kind or self._kind()
        for name in ("wants_orders", "busts_trades"):
            require(isinstance(getattr(kind, name, None), bool), f"the kind has no bool {name}")
        require(isinstance(getattr(kind, "echoes_tags", False), bool), "echoes_tags is no bool")
        self.hosts.append(host := Host(self, kind, await kind.connect(), len(self.hosts) + 1))
        await self.until(lambda: host.has_news, "the first news")
        return host

    async def take_over(self) -> "Host":
        host = await self.stand_by()
        host.log_on()
        await self.until(lambda: host.is_open or host.ended, "the seat to open")
        require(host.is_open, f"the seat ended before it opened: {host.ended}")
        return host

    async def until(self, condition: Callable[[], object], what: str) -> None:
        deadline = asyncio.get_running_loop().time() + PATIENCE_SECONDS
        while True:
            for host in self.hosts:
                if host.task.done() and not host.task.cancelled():
                    host.task.result()
            if condition():
                return
            says = self.hosts[-1].ended or self.hosts[-1].waiting_for
            in_time = asyncio.get_running_loop().time() < deadline
            require(in_time, f"waited in vain for {what}; the seat says {says!r}")
            await asyncio.sleep(0.002)

    def told(self, order: SeatOrder, kind: int) -> list[Report]:
        return [r for r in self.flow if (r.local_id, r.kind) == (order.local_id, kind)]

    def traded(self, order: SeatOrder) -> int:
        return sum(trade.volume for trade in self.told(order, Report.TRADE))

    def state(self, order: SeatOrder) -> tuple[int, int]:
        """Its status and its lots, by its latest ORDER report."""
        reports = self.told(order, Report.ORDER)
        return (reports[-1].status, reports[-1].volume) if reports else (OrderStatus.ACCEPTED, 0)

    def sys_id(self, order: SeatOrder) -> int:
        return max((r.sys_id for r in self.flow if r.local_id == order.local_id), default=0)

    def in_flight(self) -> list[InFlight]:
        return [
            InFlight(order, self.sys_id(order), self.traded(order), 0)
            for order in self.orders
            for status, lots in [self.state(order)]
            if status not in FINAL_STATUSES or self.traded(order) < lots
        ]

    def story(self) -> list[tuple[int, ...]]:
        """What the reports tell, without their memos, numbers and times."""
        return [
            (r.kind, r.local_id, r.sys_id, r.status, r.volume, r.trade_id, r.price, r.error_no)
            for r in self.flow
            if r.kind != Report.MEMO
        ]

    def lose_uncommitted(self, but: int = 0) -> None:
        del self.flow[self.committed + but :]

    def record(self, report: Report) -> None:
        if report.number <= len(self.flow):
            return
        require(report.number == len(self.flow) + 1, f"report {report.number} leaves a gap")
        require(len(report.memo) <= MAX_MEMO_BYTES, f"report {report.number} has too long a memo")
        if order := next((o for o in self.orders if o.local_id == report.local_id), None):
            self._check(order, report)
        self.flow.append(report)

    def _check(self, order: SeatOrder, report: Report) -> None:
        name = f"report {report.number}"
        require(report.trading_day in (0, order.trading_day), f"{name} has another trading day")
        if report.kind in (Report.ORDER, Report.TRADE) and report.status != OrderStatus.REJECTED:
            is_same = self.sys_id(order) in (0, report.sys_id)
            require(
                report.sys_id > 0 and is_same, f"{name} changes its order's sys_id, or has none"
            )
        if report.kind == Report.ORDER:
            status, lots = self.state(order)
            moves_on = status not in FINAL_STATUSES and lots <= report.volume <= order.volume
            require(moves_on, f"{name} takes its order backwards")
        if report.kind == Report.TRADE:
            known = [trade.trade_id for trade in self.told(order, Report.TRADE)]
            require(report.trade_id > 0, f"{name} has no trade_id")
            require(report.trade_id not in known, f"{name} repeats a trade")


class Host:
    def __init__(self, rig: Rig, kind: SeatKind, seat: Seat, epoch: int) -> None:
        self.kind, self.seat, self.epoch = kind, seat, epoch
        self.has_news = self.is_logged_on = self.is_open = False
        self.commits = True
        self.replayed_at = 0
        """The length of the flow when the seat opened."""
        self.waiting_for = self.ended = ""
        self.ticks: list[Tick] = []
        self.segments: list[Segment] = []
        self._rig = rig
        self._leads = False
        self.task = asyncio.create_task(self._listen())

    def log_on(self, instruments: Sequence[str] = ()) -> None:
        rig, self._leads = self._rig, True
        memo = next((report.memo for report in reversed(rig.flow) if report.memo), b"")
        orders = rig.in_flight() if self.kind.wants_orders else []
        node, day = "ab"[self.epoch % 2], rig.sample.trading_day
        instruments = instruments or [rig.sample.instrument]
        rig.committed = len(rig.flow)
        self.seat.log_on(Logon(len(rig.flow), memo, node, self.epoch, day, orders, instruments))

    def send(self, order: SeatOrder) -> None:
        if self._leads and order not in self._rig.orders:
            self._rig.orders.append(order)
        self.seat.send([SeatRequest(order=order)])

    async def place(self, order: SeatOrder) -> SeatOrder:
        self.send(order)
        await self._rig.until(lambda: self._rig.told(order, Report.ORDER), "the order's answer")
        return order

    def cancel(self, order: SeatOrder) -> None:
        cancel = SeatCancel(
            local_id=order.local_id,
            trading_day=order.trading_day,
            sys_id=self._rig.sys_id(order),
            order=order if self.kind.wants_orders else None,
        )
        self.seat.send([SeatRequest(cancel=cancel)])

    def depose(self) -> None:
        """Its seat stays connected, and nothing that it hears is recorded."""
        self._leads = False

    def close(self) -> None:
        self.depose()
        self.seat.close()
        self.task.cancel()

    def commit(self) -> None:
        self._rig.committed = len(self._rig.flow)
        self.seat.committed(self._rig.committed)

    async def _listen(self) -> None:
        try:
            while True:
                self._hear(await self.seat.receive())
        except OSError as error:
            self.ended = str(error) or "no reason"

    def _hear(self, news: SeatNews) -> None:
        for name, wanted in ("logged_on", bool), ("replayed", bool), ("waiting_for", str):
            require(isinstance(getattr(news, name), wanted), f"{name} is no {wanted.__name__}")
        self.has_news, self.waiting_for = True, news.waiting_for
        self.is_logged_on |= news.logged_on
        if not self._leads:
            return
        self.ticks += news.ticks
        self.segments += news.segments
        for report in news.reports:
            is_memo = report.kind == Report.MEMO
            require(self.is_logged_on or is_memo, "a report came before logged_on")
            self._rig.record(report)
            if self.commits:
                self.commit()
        if news.replayed and not self.is_open:
            require(self.is_logged_on, "replayed came before logged_on")
            self.is_open, self.replayed_at = True, len(self._rig.flow)
