"""A seat for each of many accounts, and seats that are closed outside their venue's hours."""

from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from tests.server.rig import TIMING, seat
from tests.server.test_cost import calls_in
from tests.system.conftest import make_cluster, started  # noqa: F401
from tests.system.steps import audited, buy, until
from ydops.backoffice.tables.loading import Inputs, made_up_accounts
from ydops.backoffice.tables.samples import sample_instruments
from ydops.exchange import audit
from ydproto.enums import AccountFlag, SeatSelection, TradingStatus
from ydproto.generated.seat_pb2 import Segment
from ydproto.releases import is_compiled
from ydserver.seats.simulated import SimulatedKind


def seats(count):
    """The last is Ann's, and the rest are Bob's."""
    return [seat(f"s{n}", accounts=("ann" if n == count - 1 else "bob",)) for n in range(count)]


@pytest.fixture
def many(make_rig):
    return make_rig(seats=seats(64), flags=AccountFlag.SELECT_CONNECTION)


def test_an_account_uses_its_own_seat_among_64(many):
    ann = many.log_in()
    order = ann.buy()
    assert (order.real_seat, ann.cancel(order).error_no) == (63, 0)
    assert ann.buy(seat_selection=SeatSelection.FIXED, seat=62).error_no == 9
    known = [it for it in ann.talk.day.market.seats.values() if it.exchange == "SHFE"]
    assert [(it.up, it.usable) for it in known] == [(True, False)] * 63 + [(True, True)]
    many.exchange.cut("s5")
    assert not ann.talk.day.market.seats["SHFE", 5].up
    report = many.counter.report()
    assert report.seats_amiss == "down: it was cut (s5)" and report.seat.startswith("open (s0, s1,")


def test_over_16_seats_are_ranked_by_a_list(many):
    bob, backwards = many.log_in("bob"), list(reversed(range(64)))
    assert bob.ask(select_connections={"exchange": "SHFE", "seats": 2**64 - 1}).error_no == 57
    assert bob.ask(select_connections={"exchange": "SHFE", "connections": backwards}).error_no == 0
    assert bob.buy().real_seat == 62


@pytest.mark.slow
async def test_a_client_ranks_over_16_seats_of_a_real_cluster(make_cluster):  # noqa: F811
    inputs = Inputs(sample_instruments(), made_up_accounts(1, 10**9))
    inputs.accounts[0] = replace(inputs.accounts[0], flags=AccountFlag.SELECT_CONNECTION)
    cluster = make_cluster(inputs, single=True)
    address = {"address": str(cluster.config.exchange.address)}
    cluster.configure(seats={f"s{n}": address for n in range(64)})
    async with (await started(cluster)).connect(0) as client:
        await until(lambda: all(it.up for it in client.seats))
        await client.rank_seats("SHFE", list(reversed(range(64))))
        await buy(client)
    assert [order.seat for order in audited(cluster, audit.Order)] == ["s63"]


def test_idle_seats_add_no_calls_to_an_order(make_rig):
    def cost(count):
        rig = make_rig(seats=seats(count))
        ann = rig.log_in()
        ann.buy()
        for name in list(rig.links)[:-1]:
            rig.links[name].deliver = bool
        return calls_in(ann.buy)

    assert cost(50) == cost(2)


def test_a_product_s_status_is_found_for_each_seat_without_a_search(many):
    ann = many.log_in()
    many.exchange.say("s1", segments=[Segment(product="rb", status=TradingStatus.CLOSED)])
    assert list(ann.talk.day.market.segments)[-1] == ("SHFE", "rb", "")


def test_a_warning_shows_while_the_seat_is_open(rig):
    rig.exchange.say(warning="it has no fence")
    report = rig.counter.report()
    assert report.trading and report.seat == report.seats_amiss == "open, but it has no fence"


class Slow(SimulatedKind):
    reconnects_within = 5000


replaces_the_node = pytest.mark.skipif(is_compiled(), reason="compiled code takes no stand-in")


def beside_a_standby_that_reaches_the_exchange(rig):
    """Returns the list of times at which the primary tries to hand over."""
    node, asked = rig.counter.node, []
    heartbeat = SimpleNamespace(reaches_seat=True)
    peers = {"b": SimpleNamespace(heard=True, heartbeat=heartbeat)}
    seen = SimpleNamespace(role=node.role, is_paused=False, timing=node.timing, peers=peers)
    seen.name = "a"
    seen.hand_over = lambda reason, now: asked.append(now)

    def watch(ms):
        rig.counter.node = seen
        for now in range(0, ms, TIMING.heartbeat):
            rig.counter._hand_over_if_cut_off(now)
        rig.counter.node = node
        return seen.reaches_seat, asked[:1]

    return watch


@replaces_the_node
def test_outside_its_hours_a_seat_neither_hands_over_nor_invites_that(rig):
    rig.exchange.cut()
    session = rig.counter.router.sessions["oms"]
    session.connected(SimpleNamespace(log_on=lambda logon: None, committed=bool, close=bool))
    rig.exchange.say(off_hours=True, waiting_for="waiting for the morning")
    assert beside_a_standby_that_reaches_the_exchange(rig)(10_000) == (False, [])
    report = rig.counter.report()
    assert (report.seat, report.counts.off_hours) == (
        "closed as planned: waiting for the morning",
        ["oms"],
    )
    session.dropped("the hours begin")
    assert not rig.counts().off_hours
    assert beside_a_standby_that_reaches_the_exchange(rig)(10_000)[1]


@replaces_the_node
def test_a_kind_that_reconnects_slowly_is_given_the_time(make_rig):
    rig = make_rig(seats=[seat(kind=Slow)])
    rig.exchange.cut()
    _, [at] = beside_a_standby_that_reaches_the_exchange(rig)(10_000)
    assert at == 5000 + 2 * TIMING.timeout + TIMING.heartbeat
    rig.exchange.mend()
