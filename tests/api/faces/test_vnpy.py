"""YdGateway under vn.py's own MainEngine."""

import asyncio
from contextlib import ExitStack, asynccontextmanager
from datetime import datetime, timedelta

import pytest

from tests.api.faces.scripted import filled_and_busted, lost, scripted_server
from tests.api.venue import CALL, PASSWORD, next_event
from tests.system.steps import buy, roles, sell, until, ydctl
from ydapi import Direction, Offset, QuoteRequest
from ydops.exchange import control

pytestmark = pytest.mark.vnpy


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Starts a MainEngine and, given a venue, connects it."""
    (tmp_path / ".vntrader").mkdir()  # or importing vn.py makes one in the home folder
    monkeypatch.chdir(tmp_path)
    from tests.api.faces.vnpy_program import Program

    async def start(venue=None, account=None):
        stack.callback((started := Program()).close)
        if venue:
            started.connect(venue, account or await venue.account())
            await started.logs("Ready")
        return started

    with ExitStack() as stack:
        yield start


async def test_contracts_ticks_orders_trades_positions_and_the_account(venue, program):
    vn, other, account = await program(), await venue.trader(), await venue.account(balance=10**6)
    vn.subscribe("rb2505")
    vn.connect(venue, account)
    await vn.logs("Ready")
    rebar, call = vn.main.get_contract("rb2505.SHFE"), vn.main.get_contract(f"{CALL}.DCE")
    assert (rebar.size, rebar.pricetick, rebar.product.name) == (10, 1, "FUTURES")
    assert (call.option_type.name, call.option_strike) == ("CALL", 2900)
    assert len(vn.main.get_all_contracts()) == len(other.instruments)

    name = vn.order(3200, 3)
    await vn.until_status(name, "NOTTRADED")
    await sell(other)
    await vn.until_status(name, "PARTTRADED")
    vn.main.cancel_order(vn.main.get_order(name).create_cancel_request(), "YD")
    await vn.until_status(name, "CANCELLED")
    steps = [(order.status.name, order.traded, order.reference) for order in vn.told("Order")]
    assert steps == [
        *(("SUBMITTING", 0, "grid"), ("NOTTRADED", 0, "grid")),
        *(("PARTTRADED", 1, "grid"), ("CANCELLED", 1, "grid")),
    ]
    [fill] = vn.told("Trade")
    assert (fill.vt_orderid, fill.price, fill.volume) == (name, 3200, 1)
    assert abs(fill.datetime - datetime.now().astimezone()) < timedelta(minutes=5)
    await until(lambda: (tick := vn.main.get_tick("rb2505.SHFE")) and tick.last_price == 3200)
    await until(lambda: round(vn.main.get_account(f"YD.{account}").frozen, 2) == 3200)
    assert vn.main.get_account(f"YD.{account}").balance == 999_996.8
    [position] = await until(vn.main.get_all_positions)
    assert (position.direction.name, position.volume, position.price) == ("LONG", 1, 3200)

    await buy(other, 3190)
    await vn.until_status(vn.order(3190, side="SHORT", offset="CLOSETODAY"), "ALLTRADED")
    await until(lambda: vn.main.get_all_positions()[0].volume == 0)
    await vn.until_status(vn.order(3100, type="FAK"), "CANCELLED")


async def test_yesterdays_lots_are_told_apart(venue, program):
    [position] = (await program(venue, "veteran")).main.get_all_positions()
    assert (position.volume, position.yd_volume, position.frozen) == (2, 2, 0)


async def test_what_is_refused_ends_rejected_with_its_cause_in_the_log(venue, program):
    vn = await program(venue)
    for terms, cause in (
        ({"price": 9999}, "beyond the day's limits"),
        ({"price": 3200.5}, "multiple of the tick"),
        ({"price": 3200, "symbol": "{nothing}"}, "no such instrument"),
        ({"price": 3200, "volume": 1.5}, "a volume of 1.5"),
        ({"price": 3200, "type": "STOP"}, "STOP"),
        ({"price": 3200, "offset": "NONE"}, "NONE"),
    ):
        await vn.until_status(vn.order(**terms), "REJECTED")
        await vn.logs(cause)
    assert vn.main.get_all_active_orders() == []


async def test_a_wrong_setting_is_logged_and_can_be_put_right(venue, program):
    vn, account = await program(), await venue.account()
    assert vn.order(3200) == ""
    for changes, cause in (
        ({"password": ""}, "fill in password"),
        ({"config": "absent.ini"}, "absent.ini"),
        ({"password": "wrong"}, "the password is wrong"),
        ({}, "Ready"),
        ({}, "Already connected"),
    ):
        vn.connect(venue, account, **changes)
        await vn.logs(cause)


async def test_an_order_is_cancelled_before_the_exchange_has_answered(venue, program):
    vn = await program(venue)
    await control.swallow(venue.exchange, "oms")
    await vn.until_status(name := vn.order(3100), "SUBMITTING")
    vn.main.cancel_order(vn.main.get_order(name).create_cancel_request(), "YD")
    await vn.logs("has not answered")
    await control.release(venue.exchange, "oms", process=True)
    await vn.until_status(name, "CANCELLED")


async def test_a_quote_trades_and_is_cancelled(venue, program):
    taker = await venue.trader()
    vn = await program(venue, account := await venue.account())
    assert vn.order(0, symbol=CALL, type="RFQ") == ""
    assert (await next_event(taker, QuoteRequest)).instrument == CALL
    await vn.until_status(name := vn.quote(CALL, 55, 65), "NOTTRADED")
    await taker.insert_order(CALL, Direction.BUY, Offset.OPEN, 65)
    await vn.until_status(name, "PARTTRADED")
    vn.main.cancel_quote(vn.main.get_quote(name).create_cancel_request(), "YD")
    await vn.until_status(name, "CANCELLED")
    assert [vn.status(f"{name}_{side}") for side in ("bid", "ask")] == ["CANCELLED", "ALLTRADED"]
    await vn.until_status(crossed := vn.quote(CALL, 65, 55), "REJECTED")
    again = await program(venue, account)
    assert [again.status(name), again.status(crossed)] == ["CANCELLED", "REJECTED"]
    assert again.day() == vn.day()


async def test_a_restarted_program_sees_the_day_under_the_same_ids(venue, program):
    client, seller = await venue.trader(), await venue.trader()
    first = await program(venue, client.account.id)
    _, resting = first.order(3200), first.order(3100)
    await first.until_status(first.order(9999), "REJECTED")
    for _ in range(2):
        await buy(client, 3000, order_ref=1)
    await sell(seller)
    await until(lambda: first.told("Trade"))
    first.close()

    second = await program(venue, client.account.id)
    assert (second.day(), len(first.day()[0])) == (first.day(), 5)
    assert second.order(3101) not in first.day()[0]
    second.main.cancel_order(second.main.get_order(resting).create_cancel_request(), "YD")
    await second.until_status(resting, "CANCELLED")


async def test_a_failover_in_mid_trading_repeats_no_trade_and_strands_no_order(own_venue, program):
    venue = await own_venue()
    client, seller = await venue.trader(), await venue.trader()
    primary, _ = await roles(venue.cluster)
    vn = await program(venue, client.account.id)
    await sell(seller, volume=300)

    def buy_all():
        for count in range(300):
            if count == 100:
                venue.cluster.processes[primary].kill()
            yield vn.order(3200)

    names = await asyncio.to_thread(list, buy_all())
    await vn.logs("has switched")
    await until(lambda: {vn.status(name) for name in names} <= {"ALLTRADED", "REJECTED"})
    filled = [name for name in names if vn.status(name) == "ALLTRADED"]
    await until(lambda: [each.volume for each in vn.main.get_all_positions()] == [len(filled)])
    assert (len(set(names)), filled[-1]) == (300, names[-1])
    assert [each.vt_orderid for each in vn.told("Trade")] == filled
    assert len(venue.placed(client)) == len(filled)
    assert vn.main.get_all_active_orders() == []
    assert (await program(venue, client.account.id)).day()[1] == vn.day()[1]


async def test_the_gateway_goes_on_into_the_next_trading_day(own_venue, program):
    venue = await own_venue(single=True)
    vn = await program(venue)
    await vn.until_status(old := vn.order(3100), "NOTTRADED")
    for step in ("close", "open"):
        ran = await ydctl(venue.cluster, "day", step)
        assert ran.code == 0, ran
    await vn.logs("Ready", times=2)
    await vn.until_status(new := vn.order(3100), "NOTTRADED")
    assert (vn.status(old), new != old) == ("CANCELLED", True)


@asynccontextmanager
async def scripted(program, folder, answer):
    async with scripted_server(folder, answer) as config:
        vn = await program()
        vn.main.connect({"config": config, "account": "trader", "password": PASSWORD}, "YD")
        await vn.logs("Ready")
        yield vn
        await asyncio.to_thread(vn.close)


async def test_orders_that_a_failover_lost_end_rejected_under_their_own_ids(program, tmp_path):
    async with scripted(program, tmp_path, lost) as vn:
        names = [vn.order(price) for price in (3200, 3201)]
        for name in names:
            await vn.logs(f"{name.removeprefix('YD.')} for rb2505 was rejected: never placed")
    ends = [(o.vt_orderid, o.price) for o in vn.told("Order") if o.status.name == "REJECTED"]
    assert ends == list(zip(names, (3200, 3201), strict=True))


async def test_a_busted_trade_is_followed_by_its_opposite(program, tmp_path):
    async with scripted(program, tmp_path, filled_and_busted) as vn:
        name = vn.order(3200, 2)
        await until(lambda: len(vn.told("Trade")) == 2)
    told = [(each.vt_orderid, each.direction.name, each.volume) for each in vn.told("Trade")]
    assert told == [(name, "LONG", 2), (name, "SHORT", 2)]
    assert not any(position.volume for position in vn.main.get_all_positions())
