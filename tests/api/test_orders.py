"""Groups, batches, local checks, market data and replay modes, against a real server."""

import asyncio

import pytest

import ydapi
from tests.api.venue import CALL, SPREAD, error_of, next_event, trade
from tests.system.steps import buy, sell, until
from ydapi import (
    AccountFlag,
    Direction,
    ErrorNo,
    NewOrder,
    Offset,
    OrderStatus,
    OrderType,
    RefControl,
    TradingStatus,
)
from ydops.exchange import control
from ydproto.generated.seat_pb2 import SeatOrder
from ydproto.units import SCALE

pytestmark = pytest.mark.slow

BUY, SELL, OPEN = Direction.BUY, Direction.SELL, Offset.OPEN


async def test_a_group_refuses_a_wrong_reference_and_numbering_recovers(venue):
    client = await venue.trader()
    strict = {"group": 3, "group_control": RefControl.INCREASE_ONE}
    assert (await buy(client, **strict)).order_ref == 1
    with pytest.raises(ydapi.Rejected) as refusal:
        await buy(client, order_ref=9, **strict)
    error = refusal.value
    assert (error.error_no, error.name, error.order.max_order_ref) == (83, ErrorNo(83).name, 1)
    assert error.meaning in str(error)
    assert (await buy(client, **strict)).order_ref == 2
    assert [client.next_order_ref(3, update) for update in (False, True, True)] == [3, 3, 4]
    assert [await error_of(buy(client, group=group)) for group in (64, 256)] == [84, 84]


async def test_two_programs_on_one_account_keep_their_references_apart(venue, tmp_path):
    one = await venue.trader(f"LogDir={tmp_path}")
    two = await venue.log_in(one.account.id)
    one.set_order_ref_rule(8, 3)
    two.set_order_ref_rule(8, 4)
    first, second = await asyncio.gather(buy(one), buy(two))
    assert (first.order_ref, second.order_ref) == (259, 260)
    assert (first.session, second.session) == (one.session_id, two.session_id)
    assert (await one.cancel_all(session=two.session_id)).cancelled == 1
    assert (one.working_orders, one.max_order_refs[0]) == ([first], 260)
    assert (one.account.used_order_count, one.positions, len(one.all_positions)) == (2, [], 1)
    one.write_log("螺纹\nforged")
    assert next(tmp_path.iterdir()).read_text().endswith(" 螺纹 forged\n")


async def test_an_order_is_cancelled_by_its_reference_before_any_reply(venue):
    client = await venue.trader()
    calls = buy(client, group=1, order_ref=5), client.cancel_by_id("SHFE", order_ref=5, group=1)
    placed, cancelled = await asyncio.gather(*calls)
    assert (placed, placed.status) == (cancelled, OrderStatus.CANCELED)


@pytest.mark.parametrize("flags", [0, AccountFlag.NOTIFY_ORDER_ACCEPT])
async def test_an_order_that_the_exchange_sits_on_is_listed_missed_and_cancelled(venue, flags):
    client = await venue.trader(flags=flags)
    await control.swallow(venue.exchange, "oms")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(buy(client, order_ref=7), 0.01)
    [order] = client.orders
    assert (order.order_ref, order.status) == (7, OrderStatus.ACCEPTED)
    cancel = client.cancel_order(order)
    assert (await next_event(client, ydapi.MissingOrderEvent)).order.order_ref == 7
    await control.release(venue.exchange, "oms", process=True)
    assert [await cancel] == client.orders == [order]
    assert order.status == OrderStatus.CANCELED
    await venue.assert_server_agrees(client)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("steps", [0, 1, 2])
async def test_orders_are_listed_however_early_their_task_is_cancelled(venue, steps):
    client = await venue.trader()
    batch = [NewOrder("rb2505", BUY, OPEN, price) for price in (3002, 3003)]
    tasks = [asyncio.create_task(call) for call in (buy(client, 3001), client.insert_orders(batch))]
    for _ in range(steps):
        await asyncio.sleep(0)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    left = list(client.orders)
    assert [order.price for order in left] == [3001, 3002, 3003]
    await until(lambda: all(order.status == OrderStatus.QUEUING for order in left))
    assert client.orders == left
    await venue.assert_server_agrees(client)


async def test_a_batch_has_an_outcome_for_each_and_a_limit(venue):
    client = await venue.trader()
    batch = [NewOrder("rb2505", BUY, OPEN, price) for price in (3100, 9999, 3101)]
    first, refused, last = await client.insert_orders(batch)
    assert (first.price, refused.error_no, last.price) == (3100, 40, 3101)
    assert await error_of(client.insert_orders(batch[:1] * 17)) == ErrorNo.TOO_MANY_IN_BATCH
    cancelled, again = await client.cancel_orders([first, first])
    assert (cancelled, again.error_no, client.working_orders) == (first, 33, [last])

    await sell(client, 3300)
    await client.insert_order("m2505", BUY, OPEN, 2800)
    assert (await client.cancel_all(product="rb", direction=BUY)).cancelled == 1
    assert [order.price for order in client.working_orders] == [3300, 2800]


async def test_local_checks_count_checked_orders_that_are_on_their_way(venue):
    client = await venue.trader(balance=5000)
    one = NewOrder("rb2505", BUY, OPEN, 3100)
    client.check_order(one)
    assert await error_of(client.insert_orders([one, one], check=True)) == 2
    assert client.account.available == 5000
    first, second = client.send_order(one, check=True), client.send_order(one, check=True)
    assert ((await first).order_ref, await error_of(second)) == (1, 2)
    assert len(client.orders) == 1
    await venue.assert_server_agrees(client)


async def test_spreads_minimum_volumes_and_triggers_that_the_exchange_holds(venue):
    client, other = await venue.trader(), await venue.trader()
    await other.insert_order("m2505", SELL, OPEN, 2900, 2)
    await other.insert_order("m2509", BUY, OPEN, 3000, 2)
    too_many = await client.insert_order(
        "m2505", BUY, OPEN, 2900, 3, type=OrderType.FAK, min_volume=3
    )
    assert (too_many.status, too_many.traded) == (OrderStatus.CANCELED, 0)
    stop = await client.insert_order(
        "m2505", BUY, OPEN, 2800, trigger_type=ydapi.TriggerType.STOP_LOSS, trigger_price=2950
    )
    spread = await client.insert_order(SPREAD, BUY, OPEN, -100, 2)
    legs = [(t.instrument, t.direction, t.price, t.local_id) for t in client.trades]
    assert legs == [("m2505", BUY, 2900, spread.local_id), ("m2509", SELL, 3000, spread.local_id)]
    assert not stop.triggered
    await trade(other, client, "m2505", 2950)
    await until(lambda: stop.triggered)
    await venue.assert_server_agrees(client)


async def test_an_order_from_another_system_is_booked_and_can_be_cancelled(venue):
    client, other = await venue.trader(), await venue.trader()
    order = SeatOrder(account=client.account.id, instrument="rb2505", hedge=1, volume=2)
    order.price = 3190 * SCALE
    await control.place_external(venue.exchange, "oms", order)
    await sell(other, 3190)
    await until(lambda: client.trades)
    [external] = client.orders
    await client.cancel_order(external)
    assert (external.local_id, external.order_ref, external.traded) == (-1, -1, 1)
    await venue.assert_server_agrees(client)


async def test_ticks_statuses_and_seats_follow_the_market_and_a_reconnection(venue):
    client, other, third = [await venue.trader() for _ in range(3)]
    await trade(other, third, "SR505", 5901)
    assert client.tick("SR505") is None
    await client.subscribe("SR505")
    await next_event(client, ydapi.Tick, lambda tick: tick.last == 5901)
    client.disconnect()
    await trade(other, third, "SR505", 5902)
    await next_event(client, ydapi.Tick, lambda tick: tick.last == 5902)
    await client.unsubscribe("SR505")
    await trade(other, third, "SR505", 5903)
    await until(lambda: (tick := other.tick("SR505")) and tick.last == 5903)

    await venue.set_status(TradingStatus.AUCTION, product="SR")
    await next_event(client, ydapi.Segment, lambda segment: segment.product == "SR")
    assert client.tick("SR505").last == 5902
    assert [client.trading_status(name) for name in ("SR505", "rb2505")] == [2, 1]
    assert {(seat.name, seat.up) for seat in client.seats} == {("oms", True)}
    assert await error_of(client.subscribe("nothing")) == ErrorNo.INVALID_INSTRUMENT


async def test_every_replay_mode_has_the_same_books_and_its_own_events(venue, tmp_path):
    other, name = await venue.trader(), await venue.account()
    async with venue.connect(name, replay="resume", resume_dir=tmp_path) as first:
        await trade(first, other, "rb2505", 3200)
        resting = await buy(first, 3100, 2)
        await first.insert_quote(CALL, 50, 1, 70, 1)
        await first.insert_conditional_order(
            "rb2505", BUY, OPEN, 3000, trigger=ydapi.Trigger("last", "<", 2900)
        )
        first.confirm(await next_event(first, ydapi.Event))
        first.confirm(await next_event(first, ydapi.Event))
        await until(lambda: first.tick("rb2505") and first.tick("rb2505").last == 3200)

    told = {}
    for replay in ("restart", "resume", "quick"):
        async with venue.connect(name, replay=replay, resume_dir=tmp_path) as again:
            assert (repr(again.account), again.positions) == (repr(first.account), first.positions)
            for books in ("working_orders", "quotes", "held_orders"):
                assert repr(getattr(again, books)) == repr(getattr(first, books))
        told[replay] = [(event.number, event.replayed) async for event in again.events()]
    assert told["restart"][:2] == [(1, True), (2, True)]
    assert (told["resume"], told["quick"]) == (told["restart"][2:], [])

    quick = await venue.log_in(name, replay="quick")
    quick.disconnect()
    await quick.cancel_quote(quick.quotes[0])
    await sell(other, 3100)
    event = await next_event(quick, ydapi.TradeEvent)
    assert (event.trade.local_id, event.replayed) == (resting.local_id, False)
    await venue.assert_server_agrees(quick)


async def test_a_position_from_another_history_is_refused_and_a_damaged_one_repeats(
    venue, tmp_path
):
    name, options = await venue.account(), {"replay": "resume", "resume_dir": tmp_path}
    async with venue.connect(name, **options) as client:
        await buy(client)
        client.confirm(await next_event(client, ydapi.Event))
    [path] = tmp_path.iterdir()
    for wrong in ("1 1", "99 1"):
        path.write_text(wrong)
        with pytest.raises(ydapi.ServerRestarted, match=f"delete {path}"):
            await venue.log_in(name, **options)
    path.write_text("")
    assert (await next_event(await venue.log_in(name, **options), ydapi.Event)).number == 1


async def test_a_hurried_client_trades_before_a_long_replay_has_ended(venue):
    client = await venue.trader()
    await asyncio.gather(*(error_of(buy(client, 9999)) for _ in range(5000)))
    hurried = await venue.log_in(client.account.id, until="ready")
    assert not hurried.is_caught_up
    assert (await buy(hurried)).order_ref == len(hurried.orders) == 5001


async def test_a_client_that_leaves_has_its_own_orders_cancelled_if_it_asked(venue):
    stays = await venue.trader()
    kept = await buy(stays)
    async with venue.connect(stays.account.id, cancel_on_disconnect=0.05) as leaves:
        await buy(leaves)
    await until(lambda: len(stays.orders) == 2 and stays.orders[1].finished)
    assert stays.working_orders == [kept]
