"""What holds after any day, however the exchange interleaves its reports."""

import random
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from tests.trading.core import Core, notice_of, order_body, snapshot
from tests.trading.day import INSTRUMENTS, MEAL, REBAR, from_yesterday
from tests.trading.seeded import seeded
from ydapi.portfolio import Portfolio
from ydproto import wire
from ydproto.enums import FINAL_STATUSES, Offset, OrderStatus, OrderType, PositionDirection
from ydproto.generated.client_pb2 import StaticData
from ydproto.generated.flow_pb2 import Record
from ydproto.generated.seat_pb2 import Report
from ydproto.units import to_units
from ydserver.trading.apply import apply
from ydserver.trading.requests import decide_cancel
from ydserver.trading.state import State

CARRIED = [from_yesterday(REBAR, 6), from_yesterday(MEAL, 6, PositionDirection.SHORT)]
seeds = st.integers(0, 2**32)


def busy_day(seed):
    """Every order has ended by the close."""
    dice, core = random.Random(seed), Core(balance=200_000, positions=CARRIED)
    orders, owed = [], []
    for _ in range(120):
        roll = dice.random()
        if roll < 0.35 or not orders:
            account = dice.choice([0, 0, 0, 1])
            orders.append((core.send(any_order(dice), account), account))
            if not orders[-1][0].error_no:
                owed += filter(None, [reports_on(orders[-1][0], dice)])
        elif roll < 0.45:
            core.cancel(*dice.choice(orders[-6:]))
        elif roll < 0.48:
            core.report(dice.choice(orders[-6:])[0], Report.CANCEL_REFUSED, error_no=1026)
        elif roll < 0.52:
            core.tick(dice.randrange(4), dice.randint(3400, 3600))
        elif owed:
            order, told = (reports := dice.choice(owed)).pop(0)
            core.report(order, **told)
            owed = [each for each in owed if each is not reports or reports]
    for reports in owed:
        for order, told in reports:
            core.report(order, **told)
    return core


def any_order(dice):
    return order_body(
        dice.randint(34_000, 36_000) / 10,
        dice.randint(0, 5),
        instrument=dice.choice([REBAR, MEAL, dice.randrange(5)]),
        direction=dice.randrange(2),
        offset=dice.choice([Offset.OPEN, *Offset]),
        type=dice.choice([OrderType.LIMIT] * 3 + list(OrderType)),
    )


def reports_on(order, dice):
    """Order reports and trades each keep their own order, but either may run ahead."""
    if dice.random() < 0.1:
        return [(order, {"status": OrderStatus.REJECTED, "error_no": 1048, "sys_id": 0})]
    states, trades, traded = [], [], 0
    while traded < order.body.volume and dice.random() < 0.8:
        if dice.random() < 0.7:
            states.append({"status": OrderStatus.QUEUING, "volume": traded})
        volume = dice.randint(1, order.body.volume - traded)
        price = to_units(dice.randint(34_000, 36_000) / 10)
        trades.append({"kind": Report.TRADE, "price": price, "volume": volume})
        traded += volume
    last = OrderStatus.ALL_TRADED if traded == order.body.volume else OrderStatus.CANCELED
    states.append({"status": last, "volume": traded})
    turns = [states] * len(states) + [trades] * len(trades)
    dice.shuffle(turns)
    return [(order, turn.pop(0)) for turn in turns]


def notices_of(core, account):
    return [notice_of(frame) for to, frame in core.frames if to == account]


def replayed(core):
    state = State()
    frames = [notice for data in core.flow for notice in apply(state, Record.FromString(data))]
    return snapshot(state), frames


@seeded(30)
@given(seeds)
def test_replaying_the_flow_gives_the_primarys_state_and_notifications(seed):
    core = busy_day(seed)
    assert replayed(core) == (snapshot(core.state), core.frames)


@seeded(30)
@given(seeds)
def test_every_request_gets_exactly_one_answer(seed):
    core = busy_day(seed)
    for account, trader in enumerate(core.state.traders):
        answers = [getattr(notice, "answers", 0) for notice in notices_of(core, account)]
        assert sorted(filter(None, answers)) == list(range(1, trader.clients[1].last_request + 1))


@seeded(30)
@given(seeds)
def test_once_all_orders_have_ended_only_their_trades_are_left_in_the_books(seed):
    core = busy_day(seed)
    assert not core.state.live and not core.state.unanswered
    positions = core.books.positions.values()
    assert {(p.open_frozen, p.close_frozen) for p in positions} == {(0, 0)}
    assert core.books.margin == sum(p.margin for p in positions if p.volume)
    trades = [n for n in notices_of(core, 0) if isinstance(n, wire.TradeNotice)]
    assert core.books.commission == sum(to_units(trade.commission) for trade in trades)
    # Whichever lots were closed, the two profits add up to every trade marked to one price.
    mark = 3456
    gains = [(mark - t.price) * t.volume * (-10 if t.direction else 10) for t in trades]
    floating = core.books.position_profit(dict.fromkeys(range(4), to_units(mark)))
    assert core.books.close_profit + floating == sum(map(to_units, gains))


@seeded(30)
@given(seeds)
def test_the_clients_portfolio_equals_the_servers_books(seed):
    core = busy_day(seed)
    account = core.state.traders[0].account
    day = Portfolio(StaticData(instruments=INSTRUMENTS, positions=CARRIED, account=account))
    for notice in notices_of(core, 0):
        if isinstance(notice, wire.OrderNotice):
            day.on_order(notice)
        elif isinstance(notice, wire.TradeNotice):
            day.on_trade(notice)
    assert held(day.books) == held(core.books)
    assert [order.local_id for order in day.orders] == sorted({o.local_id for o in day.orders})
    assert {order.status for order in day.orders} <= FINAL_STATUSES
    lots = Counter(trade.local_id for trade in day.trades for _ in range(trade.volume))
    assert all(order.traded == lots[order.local_id] for order in day.orders)


def held(books):
    # An order that the exchange rejects leaves an empty position on the server only.
    used = {key: snapshot(p) for key, p in books.positions.items() if p.volume or p.close_profit}
    return books.available, books.margin, books.commission, books.close_profit, used


def bodies(layout, sound):
    """Arbitrary bytes, and a sound body with a few bytes changed."""
    edits = st.dictionaries(st.integers(0, layout.size - 1), st.integers(0, 255), max_size=3)
    changed = edits.map(lambda at: bytes(at.get(*each) for each in enumerate(layout.pack(*sound))))
    return (changed | st.binary(min_size=layout.size, max_size=layout.size)).map(layout.unpack)


@seeded(150)
@given(
    bodies(wire.ORDER, order_body()) | bodies(wire.ORDER, order_body(instrument=3, type=2)),
    bodies(wire.CANCEL, (0, 0, 0, 0, 0, 0, 9001)),
)
def test_any_order_and_cancel_bytes_are_answered_or_passed_on(order, cancel):
    core = Core(positions=CARRIED)
    core.queue(core.buy())
    core.send(wire.OrderBody._make(order))
    core.record(decide_cancel(core.state, core.next_key(), wire.CancelBody._make(cancel)))
    waiting = [request for *_, request in core.state.unanswered]
    assert sorted([notice.answers for notice in core.notices()] + waiting) == [1, 2, 3]
    assert replayed(core) == (snapshot(core.state), core.frames)


def around(*usual, bits):
    return st.sampled_from([*usual, -1, 2 ** (bits - 1) - 1, -(2 ** (bits - 1))])


reports = st.fixed_dictionaries(
    {
        "kind": st.integers(0, 4),
        "status": st.integers(0, 5),
        "volume": around(0, 1, 1, 2, 2, bits=32),
        "price": around(0, to_units(3500), to_units(10**9), bits=64),
        "sys_id": around(9001, 9001, 9001, bits=64),
        "trade_id": around(1, bits=64),
        "time": around(0, bits=32),
    }
)


@seeded(150)
@given(st.sampled_from(Offset), st.lists(reports, min_size=1, max_size=4))
def test_any_report_is_booked_or_skipped_and_the_client_can_follow(offset, told):
    core = Core(positions=CARRIED)
    order = core.buy(3500, 2, instrument=MEAL, offset=offset)
    for report in told:
        core.report(order, **report)
    assert core.state.last_report == len(told)
    account = core.state.traders[0].account
    day = Portfolio(StaticData(instruments=INSTRUMENTS, positions=CARRIED, account=account))
    for notice in (notices := core.notices()):
        (day.on_order if isinstance(notice, wire.OrderNotice) else day.on_trade)(notice)
    assert not notices or held(day.books) == held(core.books)
