"""The conformance checks on the simulated seat and on broken ones; and a third party's kind."""

import asyncio
import os
from itertools import count

import pytest

from tests.server.seats.fix.script import SAMPLE
from tests.system.conftest import PATIENT, started
from tests.system.steps import buy, until
from ydapi import OrderStatus, Rejected
from ydcluster import config
from ydcluster.config import Address, SeatConfig
from ydops.backoffice.tables.samples import sample_instruments
from ydops.exchange import audit, folder, server
from ydops.lab.scratch import claim_ports
from ydproto.generated.seat_pb2 import Report
from ydserver.seats import conformance
from ydserver.seats.conformance import FakeCluster
from ydserver.seats.simulated import SimulatedKind


class SimulatedVenue:
    def __init__(self, path, address):
        self.other = None
        self.spoil = lambda seat: None
        self._path, self._address, self._ids = path, address, count(1)

    def kind(self, name="oms"):
        kind = SimulatedKind(SeatConfig(name, self._address))
        connect = kind.connect

        async def connect_and_spoil():
            self.spoil(seat := await connect())
            return seat

        kind.connect = connect_and_spoil if name == "oms" else connect
        return kind

    def order(self):
        return SAMPLE

    async def fill(self, order, lots):
        opposite = self.other.order(next(self._ids), lots)
        opposite.account, opposite.direction = "other", 1
        await self.other.hosts[0].place(opposite)

    def times_received(self, order):
        orders = [e for e in audit.read(self._path / folder.AUDIT) if isinstance(e, audit.Order)]
        return sum((e.seat, e.local_id) == ("oms", order.local_id) for e in orders)


@pytest.fixture
async def simulated(tmp_path, caplog):
    caplog.set_level("INFO")
    folder.create(tmp_path, sample_instruments())
    claim, port = claim_ports()
    venue = SimulatedVenue(tmp_path, Address("127.0.0.1", port))
    exchange = asyncio.create_task(server.serve(tmp_path, "127.0.0.1", port))
    with claim:
        async with FakeCluster(lambda: venue.kind("other"), SAMPLE) as venue.other:
            await until(lambda: "listening" in caplog.text)
            await venue.other.take_over()
            yield venue
        exchange.cancel()
        await asyncio.wait([exchange])


@pytest.mark.parametrize("check", conformance.CHECKS)
async def test_the_simulated_seat_conforms(simulated, check):
    await check(simulated)


def with_news(change):
    def spoil(seat):
        receive = seat.receive

        async def changed():
            return change(await receive())

        seat.receive = changed

    return spoil


def opens_early(seat):
    """It says `replayed` with its logon, and gives the reports after that."""
    receive, later = seat.receive, []

    async def hasty():
        news = later.pop() if later else await receive()
        if not news.logged_on:
            return news
        later.append(news._replace(logged_on=False))
        return news._replace(replayed=True, reports=())

    seat.receive = hasty


def invents_trade_ids(news):
    for report in news.reports:
        report.trade_id = int.from_bytes(os.urandom(7)) if report.kind == Report.TRADE else 0
    return news


def drops_tags(news):
    for report in news.reports:
        report.ClearField("tag")
    return news


def waits_for_none(news):
    return news._replace(waiting_for=None)


def sends_twice(seat):
    send = seat.send
    seat.send = lambda requests: send([*requests, *requests])


@pytest.mark.parametrize(
    ("spoil", "check", "complaint"),
    [
        (opens_early, "fills_during_a_failover_are_reported_before_the_seat_opens", "replayed as"),
        (opens_early, "an_order_in_doubt_is_reported_if_and_only_if_it_arrived", "not replayed"),
        (with_news(drops_tags), "an_order_in_doubt_is_reported_if_and_only_if_it_arrived", "tag"),
        (with_news(invents_trade_ids), "the_flow_may_end_after_any_report", "became"),
        (sends_twice, "an_order_rests_fills_and_is_cancelled", "exactly once|sys_id"),
        (with_news(waits_for_none), "an_order_rests_fills_and_is_cancelled", "is no str"),
    ],
)
async def test_a_broken_seat_fails(simulated, spoil, check, complaint):
    simulated.spoil = spoil
    with pytest.raises(AssertionError, match=complaint):
        await getattr(conformance, check)(simulated)


async def test_a_kind_that_ydserver_could_not_use_fails(simulated, monkeypatch):
    monkeypatch.delattr(SimulatedKind, "busts_trades")
    with pytest.raises(AssertionError, match="no bool busts_trades"):
        await conformance.CHECKS[0](simulated)


async def test_a_kind_that_a_compiled_ydserver_could_not_use_fails(simulated, monkeypatch):
    monkeypatch.setattr(SimulatedKind, "echoes_tags", None)
    with pytest.raises(AssertionError, match="echoes_tags is no bool"):
        await conformance.CHECKS[0](simulated)


PLUGIN = """
import asyncio

from ydproto.generated.seat_pb2 import Report
from ydserver.seats.seat import SeatNews


class PaperKind:
    wants_orders = busts_trades = False

    def __init__(self, config):
        self.most = config.options["most"]

    def refusal(self, order):
        return 69 if order.volume > self.most else 0

    async def connect(self):
        return PaperSeat()


class PaperSeat:
    def __init__(self):
        self.news = asyncio.Queue()
        self.news.put_nowait(SeatNews())
        self.receive = self.news.get

    def log_on(self, logon):
        self.number = logon.after_report
        self.news.put_nowait(SeatNews(logged_on=True, replayed=True))

    def send(self, requests):
        for request in requests:
            self.number += 1
            report = Report(number=self.number, kind=Report.ORDER, status=1, sys_id=77)
            report.local_id = request.order.local_id
            self.news.put_nowait(SeatNews(reports=[report]))

    def committed(self, report): ...

    def close(self): ...
"""


@pytest.mark.slow
async def test_a_third_partys_kind_is_found_by_its_entry_point(make_cluster, tmp_path, monkeypatch):
    (info := tmp_path / "site" / "paper-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: paper\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[ydserver.seats]\npaper = paper:PaperKind\n")
    (info.parent / "paper.py").write_text(PLUGIN)
    monkeypatch.setenv("PYTHONPATH", str(info.parent))
    cluster = make_cluster(single=True, **PATIENT)
    with cluster.config.path.open("a") as file:
        file.write('\n[seats.own]\nkind = "paper"\naddress = "127.0.0.1:1"\noptions.most = 2\n')
    cluster.config = config.load(cluster.config.path)
    async with (await started(cluster)).connect(0) as client:
        order = await buy(client, volume=2)
        assert (order.status, order.sys_id) == (OrderStatus.QUEUING, 77)
        with pytest.raises(Rejected) as refused:
            await buy(client, volume=3)
        assert refused.value.error_no == 69
